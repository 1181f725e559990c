"""Bounds the attention sums that the workers hold, which lie outside vLLM's pool.

Requests that share a long cached prefix take few blocks, but a column of sums for every token.
"""

from enum import Enum, auto

from vllm.v1.request import Request, RequestStatus

from probkv_vllm.evictions import Eviction

LANE_COLUMNS = 1 << 15


class _Lane(Enum):
    """Prefills have one of their own, since a window of decode steps lasts many times longer."""

    PREFILL = auto()
    DECODE = auto()

    @classmethod
    def of(cls, request: Request, eviction: Eviction) -> "_Lane":
        return cls.PREFILL if eviction.point <= request.num_tokens else cls.DECODE


def most_columns(max_model_len: int) -> int:
    """Full lanes, and in each the one request that went over; twice, for a step's own sums."""
    return 2 * len(_Lane) * (LANE_COLUMNS + max_model_len)


class ScoringBudget:
    def __init__(self) -> None:
        self.lane_columns = LANE_COLUMNS
        self._booked: dict[str, tuple[_Lane, int]] = {}
        self._queued: dict[str, _Lane] = {}

    def __len__(self) -> int:
        return len(self._booked) + len(self._queued)

    def admits(self, request: Request, eviction: Eviction) -> bool:
        """A request of any length may enter a lane that is not full, in its turn, so none starves.

        Only running requests queue. One that is waiting may need the blocks of those behind it.
        """
        name, lane = request.request_id, _Lane.of(request, eviction)
        if name in self._booked:
            return True
        first = next((other for other, its in self._queued.items() if its is lane), name)
        taken = sum(columns for its, columns in self._booked.values() if its is lane)
        if first == name and taken < self.lane_columns:
            return True
        if request.status == RequestStatus.RUNNING:
            self._queued[name] = lane
        return False

    def book(self, request: Request, eviction: Eviction, columns: int) -> None:
        self._queued.pop(request.request_id, None)
        self._booked.setdefault(request.request_id, (_Lane.of(request, eviction), columns))

    def release(self, request_id: str) -> None:
        self._queued.pop(request_id, None)
        self._booked.pop(request_id, None)
