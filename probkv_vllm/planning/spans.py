"""Sets of positions, as disjoint ranges in order."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from operator import itemgetter

from probkv_vllm.options.ask import Spans


def meeting(spans: Spans, first: int, end: int) -> Spans:
    """Those that reach in between `first` and `end`, found without a look at the others."""
    return spans[bisect_right(spans, first, key=itemgetter(1)) : bisect_left(spans, (end,))]


def within(spans: Spans, first: int, end: int) -> Spans:
    cut = ((max(left, first), min(right, end)) for left, right in meeting(spans, first, end))
    return tuple((left, right) for left, right in cut if left < right)


def merged(spans: Iterable[tuple[int, int]]) -> Spans:
    joined: list[tuple[int, int]] = []
    for left, right in sorted(spans):
        if joined and left <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], right)
        elif left < right:
            joined.append((left, right))
    return tuple(joined)


def count(spans: Spans) -> int:
    return sum(right - left for left, right in spans)
