"""Where a request's evictions fall, and how much each keeps.

Under `max_entries` there may be thousands. They repeat evenly, so they are held as a few series,
and a plan costs the same to make and to consult however long its request may run.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from probkv_vllm.options import Options
from probkv_vllm.options.schema import LEAST_ROLLING_GAP
from probkv_vllm.planning.geometry import Geometry, ceil_div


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
        return sum(series.count for series in self.series)

    def __iter__(self) -> Iterator[Eviction]:
        return (series.numbered(number) for series in self.series for number in series.numbers)

    def __getitem__(self, number: int) -> Eviction:
        if eviction := self.get(number):
            return eviction
        raise IndexError(number)

    def get(self, number: int) -> Eviction | None:
        return next((s.numbered(number) for s in self.series if number in s.numbers), None)

    def up_to(self, position: int) -> int:
        """How many have their point at or before `position`."""
        return sum(series.up_to(position) for series in self.series)


def place(
    options: Options, geometry: Geometry, start: int, point: int, keep: int | None, last_point: int
) -> Evictions:
    """The eviction at `point`, if there is a `keep`, among those that `max_entries` forces."""
    placed: list[Series] = []
    number, tail_start, packed = 0, start, 0  # `packed` bounds a head's packed entries, on average.
    while True:
        full_at = tail_start + options.max_entries - packed if options.max_entries else math.inf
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
        capacity = _capacity(options, geometry, kept, packed + at - tail_start)
        queries = options.scored_queries
        scored_from = tail_start if queries is None else max(tail_start, at - queries)
        blocks = geometry.packed_blocks(capacity)
        first = Eviction(number, start, tail_start, at, scored_from, kept, capacity, blocks)
        # One that leaves as much as it found is followed by its like.
        left = ceil_div(capacity, geometry.heads)
        count = (until - tail_start) // (at - tail_start) if left == packed else 1
        placed.append(Series(first, count))
        number, tail_start, packed = number + count, placed[-1].last.point, left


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
