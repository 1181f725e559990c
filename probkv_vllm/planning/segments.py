"""Cuts the range into segments, each of which is evicted once, by itself."""

from functools import cache
from itertools import accumulate, pairwise

from probkv_vllm.options import FIELD, OptionError
from probkv_vllm.planning.evictions import Eviction, Evictions, Series, sized
from probkv_vllm.planning.extent import Extent
from probkv_vllm.planning.geometry import ceil_div
from probkv_vllm.planning.protection import Budget, ends
from probkv_vllm.planning.spans import count, merged, within
from probkv_vllm.proposals import Reads

QUOTED_TOKENS = 8


def in_segments(extent: Extent, budget: Budget) -> Evictions:
    options, geometry, start, point = budget.options, extent.geometry, extent.start, extent.point
    ranges, size, whole = _ranges(extent), geometry.block_size, options.spec

    @cache
    def method(head: int, tail: int, is_last: bool) -> tuple:
        """The ends and the window are the whole range's."""
        own = {"keep_first": head, "keep_last": tail, "window_mix": whole.window_mix * is_last}
        return options.model_copy(update=own), whole.model_copy(update=own)

    placed: list[Series] = []
    earlier, edges = 0, ends(options, start, point)
    for (first, end), keep in zip(ranges, _shares(extent, budget, ranges), strict=True):
        head, tail = (count(within((span,), first, end)) for span in edges)
        own, spec = method(head, tail, end == point)
        words: tuple[int, ...] = ()
        quoted_from = scratch = 0
        if Reads.REPLAY in spec.reads:
            opening, later = extent.ask.instruction.first, extent.ask.instruction.later
            words, quoted_from = (later, first - QUOTED_TOKENS) if placed else (opening, first)
            scratch = ceil_div(2 * end + len(words) - quoted_from, size) - ceil_div(end, size)
        eviction = Eviction(
            number=len(placed),
            start=start,
            **sized(own, geometry, first, end, keep, end - first),
            spec=spec,
            protected=within(budget.protected, first, end),
            chained=True,
            earlier_blocks=earlier,
            scratch_blocks=scratch * (1 + extent.engine.window_groups),
            instruction=words,
            replayed_from=quoted_from,
        )
        placed.append(Series(eviction, 1))
        earlier = eviction.held_blocks
    return Evictions(tuple(placed))


def _ranges(extent: Extent) -> list[tuple[int, int]]:
    """Borders lie at the multiples of `segment`, or before the images that they would break."""
    start, point, most = extent.start, extent.point, extent.engine.most_segments
    size = extent.ask.options.segment or point
    borders = range((start // size + 1) * size, point, size)
    if len(borders) >= most:
        raise OptionError(
            f"{FIELD}.segment of {size} cuts this text into {len(borders) + 1} segments, "
            f"and this server takes {most}. Use a longer one."
        )
    moved = {max(extent.stops.before(border), start) for border in borders}
    return list(pairwise(sorted({start, *moved, point})))


def _shares(extent: Extent, budget: Budget, ranges: list[tuple[int, int]]) -> list[int]:
    """A segment keeps at least what it protects, and at least one entry a head."""
    options = budget.options
    with_ends = merged([*budget.protected, *ends(options, extent.start, extent.point)])
    beside, by_span, protected = (
        [count(within(spans, *each)) for each in ranges]
        for spans in (budget.beside, budget.protected, with_ends)
    )
    lengths = [end - first - own for (first, end), own in zip(ranges, beside, strict=True)]
    floors = [max(least, 1) - own for least, own in zip(protected, beside, strict=True)]
    shares = [round((1 - (options.ratio or 0)) * length) for length in lengths]
    # Under a ratio, other segments do not pay for the protected ends, so they can still be shared.
    overflows = any(a > b + c for a, b, c in zip(by_span, shares, beside, strict=True))
    if options.budget or overflows:
        shares = _divide(budget.share, lengths, floors)
    return [own + max(*rest) for own, *rest in zip(beside, shares, floors, strict=True)]


def _divide(total: int, lengths: list[int], floors: list[int]) -> list[int]:
    """Shares of `total` in proportion to `lengths`. Those below their floors take from the rest."""
    shares, free, room, tokens = list(floors), [*range(len(lengths))], total, sum(lengths)
    while below := {i for i in free if room * lengths[i] < floors[i] * tokens}:
        free = [i for i in free if i not in below]
        room -= sum(floors[i] for i in below)
        tokens -= sum(lengths[i] for i in below)
    edges = accumulate((lengths[i] for i in free), initial=0)
    for i, (low, high) in zip(free, pairwise(edges), strict=True):
        shares[i] = room * high // max(tokens, 1) - room * low // max(tokens, 1)
    return shares
