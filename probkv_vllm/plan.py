"""What a request will cost, known before it runs.

The frontend and the scheduler call the same pure `plan`, so the scheduler never waits for the
worker to learn a size, and eviction points never depend on batching.
"""

import math
from dataclasses import dataclass

from probkv_vllm.geometry import Geometry, ceil_div
from probkv_vllm.options import FIELD, Ask, OptionError, Options
from probkv_vllm.options.schema import LEAST_ROLLING_GAP


@dataclass(frozen=True)
class Eviction:
    """One eviction. It covers what the last one kept, and positions `tail_start` to `point`."""

    number: int
    start: int
    tail_start: int
    point: int
    scored_from: int
    """The first position whose query is scored."""
    keep: int
    """Entries per KV head, on average."""
    capacity: int
    """The most entries that the sampler may keep, over one rank's heads."""
    blocks: int
    """The arena that holds them."""

    def columns(self, longest_run: int) -> int:
        """The most entries that it covers in one head, given the last eviction's longest run."""
        return longest_run + self.point - self.tail_start


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    options: Options
    start: int = 0
    """Positions before this one are never evicted."""
    evictions: tuple[Eviction, ...] = ()
    shared: Eviction | None = None
    """The eviction whose arena may serve other requests with the same prefix."""
    covered: int = 0
    """The tokens to which `ratio` or `budget` applies, if either does."""
    reason: str | None = None
    """Why there are no evictions, if there are none."""

    def peak_blocks(self, tokens: int, done: int = 0) -> int:
        """The most blocks held at once on the way to `tokens` positions, after `done` evictions."""
        paged = self.geometry.paged_blocks
        head, arena, tail_start, peak = 0, 0, 0, 0
        for eviction in self.evictions[max(done - 1, 0) :]:
            if eviction.number >= done:
                if not self.reserves(eviction, tokens):
                    break
                tail = paged(tail_start, min(eviction.point, tokens))
                peak = max(peak, head + arena + tail + eviction.blocks)
                if eviction.point > tokens:
                    return peak
            head, arena, tail_start = paged(0, self.start), eviction.blocks, eviction.point
        return max(peak, head + arena + paged(tail_start, tokens))

    def reserves(self, eviction: Eviction, tokens: int) -> bool:
        """Whether a request of `tokens` positions holds the arena for its next eviction yet.

        A request that asked for it only at the eviction point could preempt itself for ever. But
        a short request under a high `max_entries` should not hold an arena larger than itself.
        """
        return tokens > self.start + eviction.keep


def plan(ask: Ask, prompt_tokens: int, max_tokens: int, geometry: Geometry) -> Plan:
    """Raises `OptionError` if the options do not suit this prompt."""
    options = ask.options
    if ask.reason:
        return Plan(geometry, options, reason=ask.reason)
    point = _eviction_point(ask, prompt_tokens)
    whole = max(options.evict_from, ask.system_tokens if options.keep_system else 0)
    start = ceil_div(whole, geometry.block_size) * geometry.block_size
    keep, reason = _share(options, start, point, prompt_tokens)
    budgets = [budget for budget in (keep, options.evict_to) if budget]
    if budgets:
        options = _fit_protection(ask, min(budgets))
    # The last output token is never fed to the model, so nothing is evicted for its sake.
    last_point = prompt_tokens + max_tokens - 2
    evictions = _evictions(options, geometry, start, point, keep, last_point)
    if not evictions:
        if options.max_entries:
            reason = f"The request does not pass max_entries ({options.max_entries})."
        return Plan(geometry, options, start, reason=reason)
    shared = max((e for e in evictions if e.point <= point), key=lambda e: e.point, default=None)
    return Plan(geometry, options, start, evictions, shared, point - start if keep else 0)


def _eviction_point(ask: Ask, prompt_tokens: int) -> int:
    options = ask.options
    if options.evict_after_message is not None:
        if ask.message_end is None:
            raise OptionError(
                f"{FIELD}.evict_after_message needs a chat request; here, use evict_at."
            )
        return min(ask.message_end, prompt_tokens - 1)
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


def _share(
    options: Options, start: int, point: int, prompt_tokens: int
) -> tuple[int, None] | tuple[None, str]:
    """What a head keeps at the eviction point, or why nothing is evicted there."""
    covered = point - start
    if prompt_tokens < options.min_prompt_tokens:
        return None, (
            f"The prompt has {prompt_tokens} tokens, "
            f"fewer than min_prompt_tokens ({options.min_prompt_tokens})."
        )
    if covered <= 0:
        kept = f", as evict_from or keep_system keeps the first {start} whole" if start else ""
        return None, f"No tokens before the eviction point ({point}) can be evicted{kept}."
    keep = options.budget or max(1, round((1 - (options.ratio or 0)) * covered))
    if keep >= covered:
        return None, f"A budget of {keep} entries per head already holds all {covered}."
    return keep, None


def _fit_protection(ask: Ask, keep: int) -> Options:
    """Shrink a preset's protection to the budget, `keep_last` first."""
    protection = {"keep_first": ask.options.keep_first, "keep_last": ask.options.keep_last}
    pinned = {name: protection.pop(name) for name in ask.pinned}
    if sum(pinned.values()) > keep:
        asked = " + ".join(f"{name} ({count})" for name, count in pinned.items())
        raise OptionError(
            f"{FIELD}: {asked} is more than the budget of {keep} entries per head. "
            "Protect fewer entries, or keep more."
        )
    room = max((keep if ask.fills_budget else keep // 2) - sum(pinned.values()), 0)
    for name, count in protection.items():
        protection[name] = min(count, room)
        room -= protection[name]
    return ask.options.model_copy(update=protection)


def _evictions(
    options: Options, geometry: Geometry, start: int, point: int, keep: int | None, last_point: int
) -> tuple[Eviction, ...]:
    """The eviction at `point`, if there is a `keep`, among those that `max_entries` forces."""
    evictions: list[Eviction] = []
    tail_start, packed = start, 0  # `packed` bounds a head's packed entries, on average.
    while True:
        full_at = tail_start + options.max_entries - packed if options.max_entries else math.inf
        if keep and point <= full_at:
            at, kept, keep = point, keep, None
            if at == full_at:
                kept = min(kept, options.evict_to or kept)
            if kept >= packed + at - tail_start:
                continue  # Rolling evictions have already left less.
        elif options.evict_to and full_at <= last_point:
            at, kept = int(full_at), options.evict_to
        else:
            return tuple(evictions)
        capacity = _capacity(options, geometry, kept, packed + at - tail_start)
        queries = options.scored_queries
        scored_from = tail_start if queries is None else max(tail_start, at - queries)
        blocks = geometry.packed_blocks(capacity)
        evictions.append(
            Eviction(len(evictions), start, tail_start, at, scored_from, kept, capacity, blocks)
        )
        tail_start, packed = at, ceil_div(capacity, geometry.heads)


def _capacity(options: Options, geometry: Geometry, keep: int, covered: int) -> int:
    budget = keep * geometry.heads
    if options.sampler != "multinomial":
        return budget
    # Each pool's expected count is within 0.5 of its budget, and six standard deviations cover
    # the draw. A draw that overflows all the same is redrawn.
    pools = {"global": 1, "layer": geometry.layers, "head": geometry.heads}[options.scope]
    spread = 6 * math.sqrt(budget * (1 - keep / covered))
    most = covered
    if options.max_entries:
        most = min(most, max(options.max_entries - LEAST_ROLLING_GAP // 2, keep + 1))
    return min(math.ceil(budget + pools / 2 + spread), most * geometry.heads)
