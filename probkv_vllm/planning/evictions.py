"""Where a request's evictions fall, and how much each keeps.

Under `max_entries` there may be thousands. They repeat evenly, so they are held as a few series,
and a plan costs the same to make and to consult however long its request may run.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from probkv_vllm.options import Options
from probkv_vllm.options.ask import Spans
from probkv_vllm.options.schema import LEAST_ROLLING_GAP, EvictionSpec
from probkv_vllm.planning.geometry import Geometry, ceil_div
from probkv_vllm.proposals import Reads


@dataclass(frozen=True)
class Eviction:
    """One eviction, of positions `tail_start` to `point`.

    A segment's arena joins the earlier ones in a *chain*. Any other eviction also covers what the
    last one kept, and its arena replaces that one's.
    """

    number: int
    start: int
    tail_start: int
    point: int
    scored_from: int
    """The first position whose query is scored."""
    keep: int
    """Entries per KV head, on average."""
    capacity: int
    """The most entries that the sampler may keep, over one tensor-parallel rank's heads. The ranks
    of a pipeline have shares of it, by their layers."""
    blocks: int
    """The arena that holds them."""
    spec: EvictionSpec
    protected: Spans = ()
    """Beside the spec's ends. Under a cap, some may lie past the point."""
    chained: bool = False
    earlier_blocks: int = 0
    """The arenas before it in the chain."""
    scratch_blocks: int = 0
    """For the entries of a replay, which last one step."""
    instruction: tuple[int, ...] = ()
    replayed_from: int = 0
    """A replay is the instruction, and then the request's tokens from here up to the point."""

    @property
    def first(self) -> int:
        """The first position that it covers."""
        return self.tail_start if self.chained else self.start

    @property
    def held_blocks(self) -> int:
        """All of the request's arenas, once it is done."""
        return self.earlier_blocks + self.blocks

    @property
    def computed_from(self) -> int:
        """Scoring needs queries, which are not cached, and a step that ends at the point."""
        if Reads.ECHO in self.spec.reads:
            return self.tail_start
        return min(self.scored_from, self.point - 1)

    def columns(self, longest_run: int) -> int:
        """The most entries that it covers in one head, given the last eviction's longest run."""
        return (0 if self.chained else longest_run) + self.point - self.tail_start


@dataclass(frozen=True)
class Series:
    """Evictions that differ only in their place."""

    first: Eviction
    count: int

    @property
    def period(self) -> int:
        return self.first.point - self.first.tail_start

    @property
    def numbers(self) -> range:
        return range(self.first.number, self.first.number + self.count)

    @property
    def last(self) -> Eviction:
        return self.numbered(self.numbers[-1])

    def numbered(self, number: int) -> Eviction:
        first, shift = self.first, (number - self.first.number) * self.period
        if not shift:
            return first
        return replace(
            first,
            number=number,
            tail_start=first.tail_start + shift,
            point=first.point + shift,
            scored_from=first.scored_from + shift,
        )

    def up_to(self, position: int) -> int:
        return min(max(position - self.first.tail_start, 0) // self.period, self.count)


@dataclass(frozen=True)
class Evictions:
    """All of a request's, by number."""

    series: tuple[Series, ...] = ()

    def __len__(self) -> int:
        return self.series[-1].numbers.stop if self.series else 0

    def __iter__(self) -> Iterator[Eviction]:
        return (series.numbered(number) for series in self.series for number in series.numbers)

    def __getitem__(self, number: int) -> Eviction:
        if eviction := self.get(number):
            return eviction
        raise IndexError(number)

    def get(self, number: int) -> Eviction | None:
        if not 0 <= number < len(self):
            return None
        index = bisect_right(self.series, number, key=lambda series: series.first.number)
        return self.series[index - 1].numbered(number)

    def up_to(self, position: int) -> int:
        """How many have their point at or before `position`."""
        begun = bisect_right(self.series, position, key=lambda series: series.first.point)
        if not begun:
            return 0
        series = self.series[begun - 1]
        return series.first.number + series.up_to(position)


def sized(
    options: Options, geometry: Geometry, tail_start: int, point: int, keep: int, covered: int
) -> dict[str, Any]:
    """The fields of an eviction that keeps so many of a head's `covered` entries."""
    queries = options.scored_queries
    capacity = max(
        ceil_div(_capacity(options, part, keep, covered) * geometry.layers, part.layers)
        for part in geometry.parts
    )
    scored_from = tail_start if queries is None else max(tail_start, point - queries)
    place = {"tail_start": tail_start, "point": point, "scored_from": scored_from}
    blocks = geometry.arena_blocks(capacity, options.bits)
    return place | {"keep": keep, "capacity": capacity, "blocks": blocks}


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
