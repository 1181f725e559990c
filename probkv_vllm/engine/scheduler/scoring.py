"""Bounds the attention sums that the workers hold, which lie outside vLLM's pool.

Requests that share a long cached prefix take few blocks, but a column of sums for every token.
"""

from enum import Enum, auto

from vllm.v1.request import Request, RequestStatus

from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.scratch import LANE_COLUMNS


class _Lane(Enum):
    """Prefills have one of their own, since a window of decode steps lasts many times longer."""

    PREFILL = auto()
    DECODE = auto()

    @classmethod
    def of(cls, request: Request, eviction: Eviction) -> "_Lane":
        return cls.PREFILL if eviction.point <= request.num_tokens else cls.DECODE


class ScoringBudget:
    def __init__(self) -> None:
        self.lane_columns = LANE_COLUMNS
        self._booked: dict[str, tuple[_Lane, int]] = {}
        self._queued: dict[str, _Lane] = {}
        self._kept_waiting: dict[str, _Lane] = {}

    def __len__(self) -> int:
        return len(self._booked) + len(self._queued) + len(self._kept_waiting)

    def clip(self, request: Request, eviction: Eviction, chunk: range) -> range:
        """What the request may compute of these positions, so that none starves for its turn.

        Only running requests queue, as one that is waiting may need the blocks of those behind it.
        If it cannot start without a turn, it keeps newcomers out until the queue has drained.
        """
        name, lane = request.request_id, _Lane.of(request, eviction)
        running = request.status == RequestStatus.RUNNING
        if running:
            self._kept_waiting.pop(name, None)
        elif name not in self._kept_waiting and lane in self._kept_waiting.values():
            return range(0)
        if chunk.stop <= eviction.scored_from or name in self._booked or self._is_next(name, lane):
            return chunk
        unscored = range(chunk.start, eviction.scored_from)
        if running:
            self._queued[name] = lane
        elif not unscored:
            self._kept_waiting[name] = lane
        return unscored

    def book(self, request: Request, eviction: Eviction, columns: int) -> None:
        self._leave_line(request.request_id)
        self._booked.setdefault(request.request_id, (_Lane.of(request, eviction), columns))

    def release(self, request_id: str) -> None:
        self._leave_line(request_id)
        self._booked.pop(request_id, None)

    def _is_next(self, request_id: str, lane: _Lane) -> bool:
        """A request of any length may enter a lane that is not full."""
        first = next((other for other, its in self._queued.items() if its is lane), request_id)
        taken = sum(columns for its, columns in self._booked.values() if its is lane)
        return first == request_id and taken < self.lane_columns

    def _leave_line(self, request_id: str) -> None:
        self._queued.pop(request_id, None)
        self._kept_waiting.pop(request_id, None)
