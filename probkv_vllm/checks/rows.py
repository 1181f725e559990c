"""What a case asks of the kernels: a layer's shape, and the rows of a step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch


@dataclass(frozen=True)
class Shape:
    kv_heads: int
    group: int
    head_size: int
    block_size: int = 16
    softcap: float = 0.0
    window: int = 0
    sinks: bool = False
    fp8: torch.dtype | None = None
    images: bool = False  # whether prefills have bidirectional spans
    drafts: int = 0  # in each decode row
    layers: int = 3
    spare_slots: int = 0
    scale: float | None = None  # by default, 1 / sqrt(head_size)


class Probed(NamedTuple):
    """The last `probes` queries of a row probe its positions from `start` up to `end`."""

    probes: int
    start: int
    end: int
    copy_start: int


def echo(start: int, end: int) -> Probed:
    return Probed(end - start, start, end, start)


def replay(start: int, end: int, probes: int) -> Probed:
    return Probed(probes, start, end, end)


@dataclass(frozen=True)
class Row:
    """One request of a step."""

    queries: int
    length: int
    hole: tuple[int, int] = (0, 0)
    runs: tuple[int, ...] = (0,)  # the heads' packed entries, repeated as needed
    huge_weights: bool = False
    scored: int = 0  # how many of the last queries are scored
    unscored_prefix: int = 0  # positions without a column, in a row without a hole
    segments: int = 1  # the arenas among which each head's packed entries are shared
    probed: Probed | None = None
    # An earlier row, and how many of its arenas come before these. Without a hole, of its blocks.
    shares: tuple[int, int] | None = None
    spans: tuple[tuple[int, int], ...] = ()
    bits: int | None = None

    @property
    def tail_start(self) -> int:
        return self.hole[1] or self.unscored_prefix

    def span_of(self, position: int) -> tuple[int, int]:
        return next((span for span in self.spans if position in range(*span)), (0, 0))

    def first_seen(self, window: int) -> int:
        """The first position that any of its queries sees."""
        if not window:
            return 0
        return max(0, min([self.length - self.queries + 1 - window, *(s for s, _ in self.spans)]))


# Decodes, one of them packed, and then prefills that mostly end within a page.
PLAIN_ROWS = (Row(1, 40, (0, 33), (5,)), Row(1, 7), Row(21, 21), Row(1, 70), Row(9, 48), Row(5, 99))
# Long enough for decode to split them, unevenly, and then padding.
LONG_ROWS = (
    Row(1, 1660, (192, 1363), (700, 0, 130), scored=1),
    Row(1, 3),
    Row(1, 600, scored=1),
    Row(1, 1400, (0, 1390), (60, 900), scored=1, segments=45),
    Row(0, 0),
)
# More rows on one document than a bundle holds, and between them others that share less or nothing.
SHARING_ROWS = (
    Row(1, 70, (0, 64), (700, 0, 90), segments=9),
    Row(1, 9),
    Row(1, 65, (0, 64), segments=0, shares=(0, 9)),
    Row(1, 70, (0, 64), (20, 3), segments=6, shares=(0, 1)),
    Row(1, 380, (0, 70), (140, 7), segments=2, shares=(0, 7)),
    Row(1, 50, (0, 45), (30,)),
    *(Row(1, 70 + n, (0, 67), (n, 1), shares=(0, 8)) for n in range(4)),
    Row(1, 47, (0, 45), segments=0, shares=(5, 1)),
    Row(0, 0),
)
# Few queries over long caches, which prefill cuts among programs.
SHORT_PREFILLS = (Row(4, 1500, (0, 1390), (1100, 60), segments=5), Row(37, 900))
# Segments of several tiles, with probes enough for threads to share, after long chains.
PROBED_ROWS = (
    Row(150, 1151, (0, 1001), (300, 3), segments=40, probed=echo(1001, 1151)),
    Row(60, 700, (192, 400), (90, 0), segments=3, probed=replay(403, 610, 53)),
)


def awkward_rows(block: int) -> list[Row]:
    """Decodes, padding and then prefills, over every kind of hole and chain.

    The probes' sinks are absent, too few, in the paged head, in runs, and in runs and the tail.
    """
    b = block
    return [
        Row(1, 1, scored=1, probed=echo(0, 1)),
        Row(1, 2 * b + 5, probed=replay(2, b + 3, 1)),
        Row(1, 9 * b + 1, (0, 9 * b), (70, 0, 1), scored=1),
        Row(1, 11 * b + 7, (2 * b, 10 * b + 3), (3, 131, 32), scored=1),
        Row(1, 5 * b, (b, 4 * b - 1), (40, 75), huge_weights=True),
        Row(1, 7 * b + 2, (b, 7 * b), (150, 9, 0), scored=1, segments=70),
        Row(0, 0),
        Row(70, 70, scored=70, probed=echo(0, 70)),
        Row(21, 3 * b + 30, scored=5, unscored_prefix=b, probed=replay(b + 1, 3 * b + 2, 17)),
        Row(1, 3 * b + 2, (0, 3 * b + 1), (0, 9), probed=echo(3 * b + 1, 3 * b + 2)),
        Row(19, 8 * b + 24, (b, 8 * b + 5), (67, 0, 17), scored=19,
            probed=echo(8 * b + 5, 8 * b + 24)),
        Row(3, 6 * b + 9, (0, 6 * b), (75, 40), huge_weights=True, scored=2,
            probed=replay(6 * b, 6 * b + 5, 3)),
        Row(5, 8 * b, (0, 7 * b + 1), (140, 2), scored=3, segments=37,
            probed=replay(7 * b + 4, 7 * b + 11, 5)),
    ]  # fmt: skip


def quantised(rows: Sequence[Row], block_size: int = 16) -> list[Row]:
    """With every arena quantised, and so with a block before it that stays whole."""
    return [_after_a_block(row, block_size) if row.hole[1] else row for row in rows]


def _after_a_block(row: Row, size: int) -> Row:
    probed = row.probed and Probed(row.probed.probes, *(each + size for each in row.probed[1:]))
    hole = row.hole[0] + size, row.hole[1] + size
    return replace(row, length=row.length + size, hole=hole, probed=probed, bits=4)


def adapted(row: Row, shape: Shape, decoding: bool) -> Row:
    """The row as a layer of this shape could meet it."""
    start, end = row.hole
    row = replace(row, hole=(start - start % shape.block_size, end))
    if shape.window:
        row = replace(row, hole=(0, 0), runs=(0,), segments=1, probed=None, shares=None)
        row = replace(row, bits=None)
    if decoding and row.queries:
        return replace(row, queries=1 + shape.drafts, length=row.length + shape.drafts)
    if shape.images and row.queries > 1:
        # The first image began in an earlier step, and the second is followed by text, if any.
        first, quarter = row.length - row.queries, row.queries // 4
        early = max(first - 20, row.hole[1]), first + quarter + 1
        return replace(row, spans=(early, (first + row.queries // 2, row.length - quarter // 2)))
    return row
