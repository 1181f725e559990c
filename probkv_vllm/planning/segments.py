"""Cuts a range of the prompt into segments, each of which is evicted once, by itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from probkv_vllm.options import Options
from probkv_vllm.options.ask import Instruction
from probkv_vllm.planning.evictions import Eviction, Evictions, Series, capacity_for, window_start
from probkv_vllm.planning.geometry import Geometry, ceil_div
from probkv_vllm.planning.protection import Spans, count, within
from probkv_vllm.planning.stops import Stops
from probkv_vllm.proposals import Reads

QUOTED_TOKENS = 8


@dataclass(frozen=True)
class Segments:
    """Positions `start` up to `point`, with borders at the multiples of `options.segment`."""

    options: Options
    start: int
    point: int
    by_role: Spans
    instruction: Instruction
    stops: Stops
    window_groups: int

    @property
    def borders(self) -> range:
        """Those that lie inside, before any is moved back to the start of an image."""
        size = self.options.segment or self.point
        return range((self.start // size + 1) * size, self.point, size)

    def evictions(self, keep: int, geometry: Geometry) -> Evictions:
        """`keep` is a head's budget for the whole range."""
        moved = {max(self.stops.before(border), self.start) for border in self.borders}
        ranges = list(pairwise(sorted({self.start, *moved, self.point})))
        placed, earlier, size = [], 0, geometry.block_size
        for number, ((first, end), kept) in enumerate(
            zip(ranges, self._shares(ranges, keep), strict=True)
        ):
            options = self.options_of(first, end)
            capacity = capacity_for(options, geometry, kept, end - first)
            replayed = (
                len(self.replay(range(end), first, end)) if Reads.REPLAY in options.reads else 0
            )
            scratch = ceil_div(end + replayed, size) - ceil_div(end, size)
            eviction = Eviction(
                number,
                self.start,
                first,
                end,
                window_start(options, first, end),
                kept,
                capacity,
                geometry.packed_blocks(capacity),
                chained=True,
                earlier_blocks=earlier,
                scratch_blocks=scratch * (1 + self.window_groups),
            )
            placed.append(Series(eviction, 1))
            earlier = eviction.held_blocks
        return Evictions(tuple(placed))

    def options_of(self, first: int, end: int) -> Options:
        """The values in effect for one segment. The ends and the window are the whole range's."""
        head, tail = (count(within([span], first, end)) for span in self._ends)
        window_mix = self.options.window_mix if end == self.point else 0.0
        return self.options.model_copy(
            update={"keep_first": head, "keep_last": tail, "window_mix": window_mix}
        )

    def replay(self, tokens: Sequence[int], first: int, end: int) -> list[int]:
        """What makes the model repeat the segment of `tokens` that it has just read."""
        if first == self.start:
            return [*self.instruction.first, *tokens[first:end]]
        return [*self.instruction.later, *tokens[first - QUOTED_TOKENS : end]]

    @property
    def _ends(self) -> Spans:
        first, last = self.options.keep_first, self.options.keep_last
        return (self.start, self.start + first), (self.point - last, self.point)

    def _shares(self, ranges: list[tuple[int, int]], keep: int) -> list[int]:
        """A segment keeps at least what it protects, and at least one entry a head."""
        lengths = [end - first for first, end in ranges]
        floors = [max(count(within((*self._ends, *self.by_role), *each)), 1) for each in ranges]
        if self.options.ratio is not None:
            shares = [round((1 - self.options.ratio) * length) for length in lengths]
            by_role = (count(within(self.by_role, *each)) for each in ranges)
            # Other segments do not pay for the protected ends, so that they can still be shared.
            if all(protected <= share for protected, share in zip(by_role, shares, strict=True)):
                return list(map(max, shares, floors))
        return _divide(keep, lengths, floors)


def _divide(total: int, lengths: list[int], floors: list[int]) -> list[int]:
    """Shares of `total` in proportion to `lengths`. Those below their floors take from the rest."""
    shares, free = list(floors), list(range(len(lengths)))
    while free:
        room = total - sum(floors) + sum(floors[i] for i in free)
        tokens = sum(lengths[i] for i in free)
        above = [i for i in free if room * lengths[i] >= floors[i] * tokens]
        if above == free:
            edges = (
                room * each // tokens for each in accumulate((lengths[i] for i in free), initial=0)
            )
            for i, (low, high) in zip(free, pairwise(edges), strict=True):
                shares[i] = high - low
            break
        free = above
    return shares
