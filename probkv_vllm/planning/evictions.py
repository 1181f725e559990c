"""Where a request's evictions fall, and how much each keeps.

Under `max_entries` there may be thousands. They repeat evenly, so they are held as a few series,
and a plan costs the same to make and to consult however long its request may run.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace

from probkv_vllm.options import Options
from probkv_vllm.options.schema import LEAST_ROLLING_GAP
from probkv_vllm.planning.geometry import Geometry, ceil_div
from probkv_vllm.planning.stops import Stops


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
    """The most entries that the sampler may keep, over one rank's heads."""
    blocks: int
    """The arena that holds them."""
    chained: bool = False
    earlier_blocks: int = 0
    """The arenas before it in the chain."""
    scratch_blocks: int = 0
    """For the entries of a replay, which last one step."""

    @property
    def first(self) -> int:
        """The first position that it covers."""
        return self.tail_start if self.chained else self.start

    @property
    def held_blocks(self) -> int:
        """All of the request's arenas, once it is done."""
        return self.earlier_blocks + self.blocks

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


def place(
    options: Options,
    geometry: Geometry,
    start: int,
    point: int,
    keep: int | None,
    last_point: int,
    stops: Stops,
) -> Evictions:
    """The eviction at `point`, if there is a `keep`, among those that `max_entries` forces."""
    placed: list[Series] = []
    number, tail_start, packed = 0, start, 0  # `packed` bounds a head's packed entries, on average.
    while True:
        due = tail_start + (options.max_entries or 0) - packed
        full_at = stops.after(due) if options.max_entries else math.inf
        if keep and point <= full_at:
            at, until, kept, keep = point, point, keep, None
            if at == full_at:
                kept = min(kept, options.evict_to or kept)
            if kept >= packed + at - tail_start:
                continue  # Rolling evictions have already left less.
        elif options.evict_to and full_at <= last_point:
            at, until, kept = int(full_at), point - 1 if keep else last_point, options.evict_to
        else:
            return Evictions(tuple(placed))
        capacity = capacity_for(options, geometry, kept, packed + at - tail_start)
        scored_from = window_start(options, tail_start, at)
        blocks = geometry.packed_blocks(capacity)
        first = Eviction(number, start, tail_start, at, scored_from, kept, capacity, blocks)
        # One that leaves as much as it found is followed by its like.
        left = ceil_div(capacity, geometry.heads)
        repeats = left == packed and at == due
        count = (stops.free_until(at, until) - tail_start) // (at - tail_start) if repeats else 1
        placed.append(Series(first, count))
        number, tail_start, packed = number + count, placed[-1].last.point, left


def window_start(options: Options, tail_start: int, point: int) -> int:
    queries = options.scored_queries
    return tail_start if queries is None else max(tail_start, point - queries)


def capacity_for(options: Options, geometry: Geometry, keep: int, covered: int) -> int:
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
