"""How many tokens a request may compute in this step.

Clipping takes no blocks, since a preemption may yet undo the step's scheduling.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from vllm.v1.request import Request, RequestStatus

from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.budget import StepBudget
from probkv_vllm.engine.scheduler.request import CompressedRequest
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.proposals import Reads

_RUNNING = RequestStatus.RUNNING


@dataclass(frozen=True)
class Chunks:
    blocks: ArenaManager
    budget: StepBudget
    alignment: int
    """Only an arena that ends at a multiple of this is sure to serve another request."""
    limit: Callable[[Request], int]
    """Where a request must stop, because its plan may change."""

    def clip(self, request: Request, start: int, wanted: int) -> int:
        """Only a segment for echo comes back longer than vLLM wanted it."""
        if start >= (limit := self.limit(request)):
            return 0
        end, room = start + wanted, self.budget.room(request)
        state, runs = self.blocks.compressed.get(request.request_id), request.status is _RUNNING
        is_clear = not state or (runs and end <= state.clear_until)
        if is_clear and 0 < wanted <= room and end <= limit:
            return wanted  # Most steps of a decode need nothing more.
        chunk = range(start, start + min(wanted, room))
        if not runs and end > request.num_tokens:
            # vLLM has padded a newcomer's one token with empty drafts, and takes all or none.
            may_start = len(chunk) == wanted and (not state or self._clip(state, chunk[:1]))
            return wanted if may_start else 0
        chunk = chunk[: limit - start]
        return len(self._clip(state, chunk) if state else chunk)

    def _clip(self, state: CompressedRequest, chunk: range) -> range:
        request, eviction, plan = state.request, state.upcoming, state.plan
        must_wait = request.status is not _RUNNING and not self._may_start(state)
        if eviction is None or must_wait:
            self.blocks.scoring.leave_line(request.request_id)
            return range(0) if must_wait else chunk
        chunk = _without_drafts(request, eviction, chunk)
        if chunk.stop < eviction.point and self.blocks.scoring.has_turn(request.request_id):
            return chunk
        chunk, columns = chunk[: eviction.point - chunk.start], state.columns(eviction)
        if Reads.ECHO in eviction.spec.reads:
            last_step = plan.echo_step(eviction)
            chunk = self._all_or_none(request, last_step, chunk)
        else:
            last_step = range(eviction.point - 1, eviction.point)
            chunk = self.blocks.scoring.clip(request, _from_a_stop(state, eviction), columns, chunk)
        replayed = columns if Reads.REPLAY in eviction.spec.reads else 0
        if chunk.stop < eviction.point or self.budget.may_evict(request, columns, replayed):
            return chunk
        return range(chunk.start, last_step.start)

    def _all_or_none(self, request: Request, segment: range, chunk: range) -> range:
        """Echo's probes need all of a segment's keys, and its queries are too large to hold."""
        if chunk.stop == segment.stop:
            return chunk
        if chunk.start < segment.start:
            return chunk[: segment.start - chunk.start]
        rest = range(chunk.start, segment.stop)
        return rest if self.budget.fits_whole(request, len(rest)) else range(0)

    def _may_start(self, state: CompressedRequest) -> bool:
        first = state.done if state.follows is None else state.follows
        return not self.follows(state, first) and self._may_attach(state)

    def _may_attach(self, state: CompressedRequest) -> bool:
        """Listing a hit's entries for the report costs about as much as evicting as many."""
        hit = state.hit or state.arenas
        if not hit or not state.plan.lists_entries(state.plan.evictions[state.done - 1]):
            return True
        listed = sum(len(arena.blocks) for arena in hit) * self.blocks.block_size
        return self.budget.may_evict(state.request, listed, 0)

    def follows(self, state: CompressedRequest, first: int) -> bool:
        """Whether to wait for another request's arenas, from this number on, instead of computing
        the same ones. The search goes on from `state.follows`, so a long wait stays cheap."""
        has_begun = state.request.status is _RUNNING or state.request.num_computed_tokens
        state.follows = None if has_begun else self.next_coming(state, first)
        return state.follows is not None

    def next_coming(self, state: CompressedRequest, first: int) -> int | None:
        """The first of its arenas from this number on that another request is on its way to."""
        arenas, evictions = self.blocks.arenas, state.plan.evictions
        coming = (
            number
            for number, key in enumerate(state.attachable(first), first)
            if arenas.is_coming(key) and evictions[number].point % self.alignment == 0
        )
        return next(coming, None)


def _without_drafts(request: Request, eviction: Eviction, chunk: range) -> range:
    """vLLM counts a draft as computed until it is rejected, but no score or eviction is undone."""
    if request.num_output_placeholders > request.num_output_placeholder_steps:
        # Drafts are in flight, so the chunk's start is not yet known.
        return chunk if chunk.stop <= eviction.computed_from else range(0)
    if chunk.stop <= (sampled := request.num_tokens + request.num_output_placeholders):
        return chunk
    return chunk[: max(eviction.computed_from, sampled) - chunk.start]


def _from_a_stop(state: CompressedRequest, eviction: Eviction) -> Eviction:
    """A window that begins inside an image needs its turn at scoring from the image's start."""
    first = state.plan.stops.outside(eviction.scored_from)
    return eviction if first == eviction.scored_from else replace(eviction, scored_from=first)
