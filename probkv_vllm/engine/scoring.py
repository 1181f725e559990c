"""Bounds the attention sums that the workers hold, which lie outside vLLM's pool.

Requests that share a long cached prefix take few blocks, but a column of sums for every token.
"""

from vllm.v1.request import Request

from probkv_vllm.plan import Eviction

LANE_COLUMNS = 1 << 15


def most_columns(max_model_len: int) -> int:
    """Two full lanes, and in each the one request that went over."""
    return 2 * (LANE_COLUMNS + max_model_len)


class ScoringBudget:
    """Prefills have a lane of their own, since a window of decode steps can last for minutes."""

    def __init__(self) -> None:
        self.lane_columns = LANE_COLUMNS
        self._prefilling: dict[str, int] = {}
        self._decoding: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self._prefilling) + len(self._decoding)

    def admits(self, request: Request, eviction: Eviction) -> bool:
        """A request of any length may enter a lane that is not full, so none starves."""
        lane = self._lane(request, eviction)
        return self._holds(request) or sum(lane.values()) < self.lane_columns

    def book(self, request: Request, eviction: Eviction, columns: int) -> None:
        if not self._holds(request):
            self._lane(request, eviction)[request.request_id] = columns

    def release(self, request_id: str) -> None:
        self._prefilling.pop(request_id, None)
        self._decoding.pop(request_id, None)

    def _holds(self, request: Request) -> bool:
        return request.request_id in self._prefilling or request.request_id in self._decoding

    def _lane(self, request: Request, eviction: Eviction) -> dict[str, int]:
        return self._prefilling if eviction.point <= request.num_tokens else self._decoding
