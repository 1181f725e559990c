"""What a request will cost, known before it runs.

The frontend and the scheduler call the same pure `plan`, so the scheduler never waits for the
worker to learn a size, and eviction points never depend on batching.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

from probkv_vllm.options import FIELD, Ask, OptionError, Options
from probkv_vllm.options.reasons import ReasonCode
from probkv_vllm.options.schema import AUTO, AUTO_TAIL, LEAST_EVICTED
from probkv_vllm.planning.evictions import Eviction, Evictions, place
from probkv_vllm.planning.geometry import Geometry, ceil_div
from probkv_vllm.planning.protection import Spans, count, fit_protection, merged, within
from probkv_vllm.planning.segments import Segments
from probkv_vllm.planning.stops import Stops
from probkv_vllm.proposals import Reads


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    options: Options
    prompt_tokens: int
    start: int = 0
    """Positions before this one are never evicted."""
    evictions: Evictions = field(default_factory=Evictions)
    at_point: Eviction | None = None
    """The last eviction at or before the eviction point, where later questions would go on."""
    covered: int = 0
    """The tokens to which `ratio` or `budget` applies, if either does."""
    protected: Spans = ()
    """Beside `keep_first` and `keep_last`."""
    segments: Segments | None = None
    stops: Stops = field(default_factory=Stops)
    reason: str | None = None
    """Why there are no evictions, if there are none."""
    reason_code: ReasonCode | None = None

    @cached_property
    def reportable(self) -> range:
        """The numbers of the evictions that may turn out to be the last, and so be reported."""
        return range(max(self.evictions.up_to(self.prompt_tokens - 1) - 1, 0), len(self.evictions))

    @property
    def listed_entries(self) -> int:
        """The engine lists them again for each eviction that may be the last."""
        if self.options.report != "entries":
            return 0
        first = 0 if self.segments else self.reportable.start
        kept = sum(
            series.first.keep * len(range(max(series.numbers.start, first), series.numbers.stop))
            for series in self.evictions.series
        )
        return kept * self.geometry.layers * self.geometry.model_kv_heads

    def lists_entries(self, eviction: Eviction) -> bool:
        return self.options.report == "entries" and eviction.number in self.reportable

    def options_of(self, eviction: Eviction) -> Options:
        """The values in effect for one eviction."""
        if self.segments is None:
            return self.options
        return self.segments.options_of(eviction.tail_start, eviction.point)

    def protected_in(self, eviction: Eviction) -> Spans:
        return within(self.protected, eviction.first, eviction.point)

    def computed_from(self, eviction: Eviction) -> int:
        """A cached token has no query, and an eviction needs a step that ends at its point."""
        if Reads.ECHO in self.options.reads:
            return eviction.tail_start
        return min(eviction.scored_from, eviction.point - 1)

    def echo_step(self, eviction: Eviction) -> range:
        """The positions that one step must hold, for this segment's echo."""
        return range(self.stops.outside(eviction.tail_start), eviction.point)

    def blocks_after(self, eviction: Eviction) -> int:
        """The block that holds the eviction point stays, as the start of the tail."""
        return eviction.held_blocks + self.geometry.paged_blocks(eviction.point, eviction.point)

    def longest_run(self, eviction: Eviction) -> int:
        """The most entries that one head can bring to an eviction from the one before."""
        before = self.evictions.get(eviction.number - 1)
        if before is None or eviction.chained:
            return 0
        # At worst, one head takes the whole of a budget that it shares.
        most, scope = before.capacity, self.options.scope
        if self.options.sampler != "multinomial" and scope != "global":
            most = before.keep * (self.geometry.model_kv_heads if scope == "layer" else 1)
        return min(most, before.point - before.start)

    def peak_blocks(self, tokens: int, done: int = 0) -> int:
        """The most blocks held at once on the way to `tokens` positions, after `done` evictions."""
        last, size = max(self.evictions.up_to(tokens), done), self.geometry.block_size
        stages = [last]
        for series in self.evictions.series:
            # After its first, a series' evictions differ only in how their tails meet the blocks.
            ahead = range(max(series.numbers.start, done), min(series.numbers.stop, last))
            stages += ahead[: 1 + size // math.gcd(series.period, size)]
        return max(self._most_blocks(tokens, stage) for stage in stages)

    def _most_blocks(self, tokens: int, done: int) -> int:
        """Between one eviction and the next."""
        paged = self.geometry.paged_blocks
        before, coming = self.evictions.get(done - 1), self.evictions.get(done)
        end = min(coming.point, tokens) if coming else tokens
        reserved = self.reserved_blocks(coming, tokens) if coming else 0
        if before is None:
            return paged(0, end) + reserved
        return paged(0, self.start) + before.held_blocks + paged(before.point, end) + reserved

    def reserved_blocks(self, eviction: Eviction, tokens: int) -> int:
        """What a request of `tokens` positions already holds for its next eviction.

        A request that asked for it only at the eviction point could preempt itself for ever. But
        a short request under a high `max_entries` should not hold an arena larger than itself.
        """
        if tokens <= self.start + eviction.keep:
            return 0
        return eviction.blocks + eviction.scratch_blocks


class _Skip(Exception):
    """The `ratio` or `budget` does not apply to this prompt."""

    def __init__(self, code: ReasonCode, reason: str) -> None:
        self.code, self.reason = code, reason


def plan(
    ask: Ask,
    prompt_tokens: int,
    max_tokens: int,
    geometry: Geometry,
    most_segments: float = math.inf,
) -> Plan:
    """Raises `OptionError` if the options do not suit this prompt."""
    options = ask.options
    nothing = Plan(geometry, options, prompt_tokens)
    if ask.reason:
        return replace(nothing, reason=ask.reason, reason_code=ask.reason_code)
    if ask.unprotectable:
        code = ReasonCode.UNSUPPORTED_REQUEST
        return replace(nothing, reason=ask.unprotectable, reason_code=code)
    stops = Stops(ask.unbroken, geometry.block_size if ask.whole_blocks else 1)
    point = stops.before(_eviction_point(ask, prompt_tokens))
    whole = max(options.evict_from, ask.system_tokens if options.keep_system else 0)
    start = ceil_div(whole, geometry.block_size) * geometry.block_size
    nothing = replace(nothing, start=start)
    try:
        keep = _share(ask, start, point, prompt_tokens)
    except _Skip as skip:
        keep, nothing = None, replace(nothing, reason=skip.reason, reason_code=skip.code)
    if not (keep or options.max_entries):
        return nothing
    if not keep and ask.guarded and (options.ratio or options.budget):
        # So that the report's options, which carry no guard, still give this result.
        least = max(options.min_prompt_tokens, prompt_tokens + LEAST_EVICTED - (point - start))
        ask = ask.model_copy(
            update={"options": options.model_copy(update={"min_prompt_tokens": least})}
        )
        nothing = replace(nothing, options=ask.options)

    protected = within(_role_spans(ask), start, prompt_tokens if options.max_entries else point)
    budget = min(each for each in (keep, options.evict_to) if each)
    if not keep:
        protected = _with_instruction(ask, protected, start, prompt_tokens)
    # The last output token is never fed to the model, so nothing is evicted for its sake.
    last_point = prompt_tokens + max_tokens - 2
    if not keep and last_point < start + (options.max_entries or 0):
        return replace(nothing, reason=under_cap(nothing), reason_code=ReasonCode.UNDER_CAP)
    options, segments = fit_protection(ask, budget, count(protected)), None
    if keep and (options.segment or options.probes):
        segments = Segments(
            options, start, point, protected, ask.instruction, stops, ask.window_groups
        )
        if (pieces := len(segments.borders) + 1) > most_segments:
            raise OptionError(
                f"{FIELD}.segment of {options.segment} cuts this prompt into {pieces} segments, "
                f"and this server takes {most_segments}. Use a longer one."
            )
        evictions = segments.evictions(keep, geometry)
    else:
        evictions = place(options, geometry, start, point, keep, last_point, stops)
    at_point, covered = evictions.get(evictions.up_to(point) - 1), point - start if keep else 0
    planned = Plan(
        geometry,
        options,
        prompt_tokens,
        start,
        evictions,
        at_point,
        covered,
        protected,
        segments,
        stops,
    )
    return _if_it_frees_blocks(planned, nothing) if ask.must_free_blocks else planned


def under_cap(planned: Plan) -> str:
    whole = f", beside the first {planned.start} that stay whole," if planned.start else ""
    return f"The request's tokens{whole} did not pass max_entries ({planned.options.max_entries})."


def _if_it_frees_blocks(planned: Plan, nothing: Plan) -> Plan:
    last = planned.evictions[len(planned.evictions) - 1]
    before = planned.geometry.paged_blocks(planned.start, last.point)
    if (after := planned.blocks_after(last)) < before:
        return planned
    reason = f"The eviction would free no block: it would leave {after} in place of {before}."
    return replace(nothing, reason=reason, reason_code=ReasonCode.FREES_NO_BLOCK)


def _role_spans(ask: Ask) -> Spans:
    if not ask.options.keep_roles:
        return ask.marked_spans
    if ask.role_spans is None:
        not_chat = f"{FIELD}.keep_roles needs a chat request; here, use evict_from."
        raise OptionError(ask.unlocated.get("keep_roles", not_chat))
    return merged([*ask.role_spans, *ask.marked_spans])


def _with_instruction(ask: Ask, protected: Spans, start: int, prompt_tokens: int) -> Spans:
    """So that a short prompt outlives the evictions of a long answer.

    Of one that takes over half of the cap, the end stays: a template may have padded its start.
    """
    options, cap = ask.options, ask.options.max_entries or 0
    if not options.keep_prompt or prompt_tokens - start > cap:
        return protected
    both = merged([*protected, (max(prompt_tokens - cap // 2, start), prompt_tokens)])
    room = (options.evict_to or 0) - sum(getattr(options, name) for name in ask.pinned)
    return both if count(both) < room else protected


def _eviction_point(ask: Ask, prompt_tokens: int) -> int:
    options = ask.options
    if options.evict_after_message is not None:
        if ask.message_end is None:
            not_chat = f"{FIELD}.evict_after_message needs a chat request; here, use evict_at."
            raise OptionError(ask.unlocated.get("evict_after_message", not_chat))
        return min(ask.message_end, prompt_tokens - 1)
    if options.evict_at == "auto":
        return max(prompt_tokens - AUTO_TAIL, 0) // options.segment * options.segment
    if not -prompt_tokens <= options.evict_at < prompt_tokens:
        raise OptionError(
            f"{FIELD}.evict_at must lie inside the prompt, from {-prompt_tokens} to "
            f"{prompt_tokens - 1}; got {options.evict_at}."
        )
    if 0 < options.evict_at <= options.evict_from:
        raise OptionError(
            f"{FIELD}.evict_from must be below evict_at ({options.evict_at}); "
            f"got {options.evict_from}."
        )
    return options.evict_at % prompt_tokens


def _share(ask: Ask, start: int, point: int, prompt_tokens: int) -> int:
    """What a head keeps at the eviction point."""
    options, covered = ask.options, point - start
    if prompt_tokens < options.min_prompt_tokens:
        raise _Skip(
            ReasonCode.SHORT_PROMPT,
            f"The prompt has {prompt_tokens} tokens, "
            f"fewer than min_prompt_tokens ({options.min_prompt_tokens}).",
        )
    kept = f", as evict_from or keep_system keeps the first {start} whole" if start else ""
    if options.evict_at == AUTO and point < LEAST_EVICTED:
        raise _Skip(
            ReasonCode.SHORT_PROMPT,
            f'The prompt has {prompt_tokens} tokens, too few for evict_at "auto", which needs a '
            f"segment of {options.segment} and {AUTO_TAIL} more.",
        )
    if covered <= 0:
        raise _Skip(
            ReasonCode.NOTHING_TO_EVICT,
            f"No tokens before the eviction point ({point}) can be evicted{kept}.",
        )
    if covered < LEAST_EVICTED and (ask.guarded or options.evict_at == AUTO):
        raise _Skip(
            ReasonCode.SHORT_PROMPT,
            f"Only {covered} tokens could be evicted{kept}; that is done from {LEAST_EVICTED}.",
        )
    keep = options.budget or max(1, round((1 - (options.ratio or 0)) * covered))
    if keep >= covered:
        raise _Skip(
            ReasonCode.WITHIN_BUDGET,
            f"A budget of {keep} entries per head already holds all {covered}.",
        )
    return keep
