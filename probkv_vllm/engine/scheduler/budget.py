"""What one step may do: its tokens, of which a segment needs many at once, and its evictions."""

from typing import NamedTuple

from vllm.v1.request import Request, RequestStatus

# Evicting this many tokens takes about as long as computing one.
EVICTED_PER_COMPUTED = 8


class _Claim(NamedTuple):
    request: Request
    tokens: int


class StepBudget:
    """A request that is turned away has first call on the next step, so none starves."""

    def __init__(self, tokens: int) -> None:
        self._tokens = self._left = tokens
        self._claim: _Claim | None = None
        self._next_claim: _Claim | None = None
        self._evicting: dict[str, int] = {}
        self._deferred: dict[str, int] = {}
        self.admitting = True
        """False once a waiting request has been turned away, so that no newer one passes it."""

    def begin_step(self) -> None:
        self._left, self.admitting = self._tokens, True
        self._claim, self._next_claim, self._evicting = self._next_claim, None, {}
        while self._deferred and self._has_room_to_evict:
            oldest = next(iter(self._deferred))
            self._evicting[oldest] = self._deferred.pop(oldest)

    def forget(self, request_id: str) -> None:
        if self._next_claim and self._next_claim.request.request_id == request_id:
            self._next_claim = None
        self._deferred.pop(request_id, None)

    def room(self, request: Request) -> int:
        """The tokens that this request may have."""
        if self._claim and self._claim.request is request:
            self._claim = None
        room = self._left - self._claim.tokens if self._claim else self._left
        return room if room > 0 else 0

    def take(self, tokens: int) -> None:
        self._left -= tokens

    def fits_whole(self, request: Request, tokens: int) -> bool:
        # A waiting request's claim holds back decodes, but not the segments of those ahead of it.
        goes_first = self._claim and not _runs(self._claim.request)
        if tokens <= (self._left if goes_first else self.room(request)):
            return True
        self._next_claim = self._next_claim or _Claim(request, tokens)
        return self._turn_away(request)

    def may_evict(self, request: Request, columns: int, replayed_tokens: int) -> bool:
        """The first of a step always may, however large."""
        name, cost = request.request_id, columns + EVICTED_PER_COMPUTED * replayed_tokens
        if name in self._evicting or self._has_room_to_evict:
            self._evicting[name] = cost
            return True
        self._deferred[name] = cost
        return self._turn_away(request)

    @property
    def _has_room_to_evict(self) -> bool:
        return sum(self._evicting.values()) < EVICTED_PER_COMPUTED * self._tokens

    def _turn_away(self, request: Request) -> bool:
        self.admitting &= _runs(request)
        return False


def _runs(request: Request) -> bool:
    return request.status == RequestStatus.RUNNING
