"""What a request will cost, known before it runs.

The frontend and the scheduler call the same pure `plan`, so the scheduler never waits for the
worker to learn a size, and eviction points never depend on batching.
"""

import math
from dataclasses import dataclass, field

from probkv_vllm.options import FIELD, Ask, OptionError, Options
from probkv_vllm.planning.evictions import Eviction, Evictions, place
from probkv_vllm.planning.geometry import Geometry, ceil_div


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    options: Options
    prompt_tokens: int
    start: int = 0
    """Positions before this one are never evicted."""
    evictions: Evictions = field(default_factory=Evictions)
    shared: Eviction | None = None
    """The eviction whose arena may serve other requests with the same prefix."""
    covered: int = 0
    """The tokens to which `ratio` or `budget` applies, if either does."""
    reason: str | None = None
    """Why there are no evictions, if there are none."""

    @property
    def reportable(self) -> range:
        """The numbers of the evictions that may turn out to be the last, and so be reported."""
        return range(max(self.evictions.up_to(self.prompt_tokens - 1) - 1, 0), len(self.evictions))

    def lists_entries(self, eviction: Eviction) -> bool:
        return self.options.report == "entries" and eviction.number in self.reportable

    def longest_run(self, eviction: Eviction) -> int:
        """The most entries that one head can bring to an eviction from the one before."""
        before = self.evictions.get(eviction.number - 1)
        if before is None:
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
        reserved = coming.blocks if coming and self.reserves(coming, tokens) else 0
        if before is None:
            return paged(0, end) + reserved
        return paged(0, self.start) + before.blocks + paged(before.point, end) + reserved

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
        return Plan(geometry, options, prompt_tokens, reason=ask.reason)
    point = _eviction_point(ask, prompt_tokens)
    whole = max(options.evict_from, ask.system_tokens if options.keep_system else 0)
    start = ceil_div(whole, geometry.block_size) * geometry.block_size
    keep, reason = _share(options, start, point, prompt_tokens)
    budgets = [budget for budget in (keep, options.evict_to) if budget]
    if budgets:
        options = _fit_protection(ask, min(budgets))
    # The last output token is never fed to the model, so nothing is evicted for its sake.
    last_point = prompt_tokens + max_tokens - 2
    evictions = place(options, geometry, start, point, keep, last_point)
    if not evictions:
        if options.max_entries:
            reason = f"The request does not pass max_entries ({options.max_entries})."
        return Plan(geometry, options, prompt_tokens, start, reason=reason)
    shared, covered = evictions.get(evictions.up_to(point) - 1), point - start if keep else 0
    return Plan(geometry, options, prompt_tokens, start, evictions, shared, covered)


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
