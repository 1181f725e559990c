"""Bounds the attention sums that the workers hold, which lie outside vLLM's pool.

Requests that share a long cached prefix take few blocks, but a column of sums for every token.
"""

from enum import Enum, auto

from vllm.v1.request import Request, RequestStatus

from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.protocol.scratch import DECODE_LANES, LANE_COLUMNS, LANE_REQUESTS, OVERTAKING


class _Lane(Enum):
    PREFILL = auto()
    DECODE = auto()
    """Apart from prefills, since a window of decode steps lasts many times longer."""
    OVERTAKING = auto()
    """For decodes of at most half the size of one that would keep them waiting."""
    LONG = auto()

    @classmethod
    def of(cls, request: Request, eviction: Eviction, columns: int) -> "_Lane":
        if columns > LANE_COLUMNS:
            return cls.LONG
        return cls.PREFILL if eviction.point <= request.num_tokens else cls.DECODE


class ScoringBudget:
    def __init__(self) -> None:
        self.lane_columns = LANE_COLUMNS
        self._booked: dict[str, _Lane] = {}
        self._columns: dict[_Lane, dict[str, int]] = {lane: {} for lane in _Lane}
        self._queued: dict[str, _Lane] = {}
        self._kept_waiting: dict[str, _Lane] = {}

    def __len__(self) -> int:
        return len(self._booked) + len(self._queued) + len(self._kept_waiting)

    def clip(self, request: Request, eviction: Eviction, columns: int, chunk: range) -> range:
        """What the request may compute of these positions, so that none starves for its turn.

        Only running requests queue, as one that is waiting may need the blocks of those behind it.
        While a waiting request needs a lane to start, no newer request for that lane is admitted.
        """
        name, lane = request.request_id, _Lane.of(request, eviction, columns)
        running = request.status == RequestStatus.RUNNING
        was_kept = self._kept_waiting.pop(name, None)
        is_new = not (running or was_kept or request.num_computed_tokens)  # Or a load has begun it.
        if is_new and lane in self._kept_waiting.values():
            return range(0)
        if chunk.stop <= eviction.scored_from or name in self._booked:
            return chunk
        if self._open_lane(name, lane, columns):
            if was_kept:  # It may yet lack the blocks.
                self._kept_waiting[name] = lane
            return chunk
        unscored = range(chunk.start, eviction.scored_from)
        if running:
            self._queued[name] = lane
        elif not unscored:
            self._kept_waiting[name] = lane
        return unscored

    def has_turn(self, request_id: str) -> bool:
        return request_id in self._booked

    def book(self, request: Request, eviction: Eviction, columns: int) -> None:
        """For one that has no turn yet."""
        name, lane = request.request_id, _Lane.of(request, eviction, columns)
        lane = self._booked[name] = self._open_lane(name, lane, columns) or lane
        self._columns[lane][name] = columns
        self.leave_line(name)

    def release(self, request_id: str) -> None:
        self.leave_line(request_id)
        if lane := self._booked.pop(request_id, None):
            del self._columns[lane][request_id]

    def leave_line(self, request_id: str) -> None:
        self._queued.pop(request_id, None)
        self._kept_waiting.pop(request_id, None)

    def _open_lane(self, request_id: str, lane: _Lane, columns: int) -> _Lane | None:
        first = next((other for other, its in self._queued.items() if its is lane), request_id)
        held = self._columns[lane].values()
        if first == request_id and (not held or self._fits(lane, columns)):
            return lane
        if lane is _Lane.PREFILL or lane is _Lane.LONG or 2 * columns > max(held, default=0):
            return None
        return _Lane.OVERTAKING if self._fits(_Lane.OVERTAKING, columns) else None

    def _fits(self, lane: _Lane, columns: int) -> bool:
        held = [*self._columns[lane].values(), columns]
        if lane is _Lane.PREFILL or lane is _Lane.LONG:
            return sum(held) <= self.lane_columns
        taken = max(sum(held) / (DECODE_LANES * self.lane_columns), len(held) / LANE_REQUESTS)
        return taken <= (1 if lane is _Lane.DECODE else 1 / OVERTAKING)
