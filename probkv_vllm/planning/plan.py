"""What a request will cost, known before it runs."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile

from probkv_vllm.options import Options
from probkv_vllm.options.reasons import Reason
from probkv_vllm.planning.evictions import Eviction, Evictions
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.stops import Stops


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    options: Options
    """For the report. An eviction has all that the scheduler and the workers need."""
    prompt_tokens: int
    start: int = 0
    """Positions before this one are never evicted."""
    evictions: Evictions = field(default_factory=Evictions)
    at_point: Eviction | None = None
    """The last eviction at or before the eviction point, where later questions would go on."""
    covered: int = 0
    """The tokens to which `ratio` or `budget` applies, if either does."""
    lasting: range = range(0)
    """The evictions whose arenas a later request is likelier to want than the blocks they cover."""
    rolls: bool = False
    stops: Stops = field(default_factory=Stops)
    skipped: Reason | None = None
    """Why nothing has been evicted, for as long as that is so."""
    notes: tuple[Reason, ...] = ()
    """How it differs from what was configured."""

    @cached_property
    def chained(self) -> bool:
        return bool(self.evictions) and self.evictions[0].chained

    @property
    def point(self) -> int:
        """Of its last eviction, or 0."""
        return self.evictions.series[-1].last.point if self.evictions else 0

    def shared_with(self, other: "Plan") -> int:
        """How many arenas their chains begin with alike."""
        pairs = zip(self.evictions, other.evictions, strict=False) if self.chained else ()
        return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))

    def held_after(self, done: int) -> list[Eviction]:
        """The evictions whose arenas a request holds after so many."""
        first = 0 if self.chained else max(done - 1, 0)
        return [self.evictions[number] for number in range(first, done)]

    def skipped_for(self, reason: Reason) -> "Plan":
        return Plan(self.geometry, self.options, self.prompt_tokens, skipped=reason)

    @cached_property
    def reportable(self) -> range:
        """The numbers of the evictions that may turn out to be the last, and so be reported."""
        return range(max(self.evictions.up_to(self.prompt_tokens - 1) - 1, 0), len(self.evictions))

    @property
    def listed_entries(self) -> int:
        """The engine lists them again for each eviction that may be the last."""
        if self.options.report != "entries":
            return 0
        first = 0 if self.chained else self.reportable.start
        kept = sum(
            series.first.keep * len(range(max(series.numbers.start, first), series.numbers.stop))
            for series in self.evictions.series
        )
        return kept * self.geometry.layers * self.geometry.model_kv_heads

    def lists_entries(self, eviction: Eviction) -> bool:
        return self.options.report == "entries" and eviction.number in self.reportable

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
        most, scope = before.capacity, before.spec.scope
        if before.spec.sampler != "multinomial" and scope != "global":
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
