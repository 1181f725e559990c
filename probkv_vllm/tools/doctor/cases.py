"""Seeded steps that are as awkward as the layout allows, each with a dense copy of its entries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from probkv_vllm.kernels.layout import ArenaTables, Batch, Logits, Pool, Probing, Scoring
from probkv_vllm.planning.geometry import Geometry, ceil_div

LAYERS, LAYER = 3, 1  # Only the middle layer is filled, so a stray read finds NaN on either side.
STALE_BLOCK = 0  # Nobody owns it, and every table entry that must not be read names it.
HUGE_LOG_WEIGHT = 1e4


@dataclass(frozen=True)
class Shape:
    kv_heads: int
    group: int
    head_size: int
    block_size: int = 16
    softcap: float = 0.0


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

    @property
    def tail_start(self) -> int:
        return self.hole[1] or self.unscored_prefix


@dataclass(frozen=True)
class Head:
    """One KV head of one request, in order of position and on the CPU."""

    keys: Tensor  # [entries, head_size]
    values: Tensor  # [entries, head_size]
    log_weights: Tensor  # [entries]
    runs: list[int]  # how many of the entries each arena holds

    @property
    def packed(self) -> int:
        return sum(self.runs)


@dataclass(frozen=True)
class Case:
    shape: Shape
    rows: Sequence[Row]
    heads: list[list[Head]]  # [rows][kv_heads]
    pool: Pool
    layer: int
    query: Tensor
    batch: Batch
    logits: Logits
    scoring: Scoring
    probes: Tensor
    probing: Probing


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


def build(
    shape: Shape,
    dtype: torch.dtype,
    device: torch.device | str = "cpu",
    rows: Sequence[Row] | None = None,
    seed: int = 0,
) -> Case:
    """Lay `rows` out in shuffled blocks of a pool that is otherwise NaN."""
    rows = awkward_rows(shape.block_size) if rows is None else rows
    random = torch.Generator().manual_seed(seed)
    kv_heads, size = shape.kv_heads, shape.head_size
    geometry = Geometry(LAYERS, kv_heads, size, shape.block_size, dtype.itemsize, kv_heads)
    heads = [[_head(row, h, size, dtype, random) for h in range(kv_heads)] for row in rows]

    width = max(ceil_div(row.length, shape.block_size) for row in rows)
    chains = [_chain(own, geometry) for own in heads]
    arena_width = max(sum(_blocks(lengths, geometry) for lengths in chain) for chain in chains)
    arena_blocks = sum(_blocks(lengths, geometry) for chain in chains for lengths in chain)
    blocks = 1 + len(rows) * width + arena_blocks
    free = iter((1 + torch.randperm(blocks - 1, generator=random)).tolist())
    pool = blank_pool(geometry, blocks, dtype, "cpu")
    table = torch.full((len(rows), width + 3), STALE_BLOCK, dtype=torch.int32)
    segments = max(row.segments for row in rows)
    packed = ArenaTables.empty(len(rows) + 1, arena_width, geometry, torch.device(device), segments)
    states = [len(rows) - r if row.hole[1] else 0 for r, row in enumerate(rows)]
    for r, row in enumerate(rows):
        _store_paged(pool, table[r], row, heads[r], free)
        if states[r]:
            arenas = _store_packed(pool, chains[r], row, heads[r], free)
            on_device = [(own.to(device), lengths.to(device)) for own, lengths in arenas]
            packed.publish(states[r], row.hole, on_device, geometry)

    def integers(values: Sequence[int]) -> Tensor:
        return torch.tensor(values, dtype=torch.int32, device=device)

    starts = [0, *accumulate(row.queries for row in rows)]
    batch = Batch(
        query_starts=integers(starts),
        seq_lens=integers([row.length for row in rows]),
        block_table=table.to(device)[:, :width],
        states=integers(states),
        packed=packed,
        decodes=next((r for r, row in enumerate(rows) if row.queries > 1), len(rows)),
        max_query_len=max(row.queries for row in rows),
    )
    # As in vLLM, the queries are a slice of the fused projection.
    tokens = max(starts[-1], batch.decodes)
    fused = 2 * torch.randn(tokens, kv_heads * (shape.group + 2), size, generator=random)
    query = fused.to(device, dtype)[:, : kv_heads * shape.group]
    pool = Pool.over(pool.entries.to(device), geometry)
    logits = Logits(size**-0.5, shape.softcap)
    scoring = _scoring(rows, starts, kv_heads, device, random)
    probes = (2 * torch.randn(query.shape, generator=random)).to(device, dtype)
    probing = _probing(rows, starts, kv_heads, device, random)
    return Case(shape, rows, heads, pool, LAYER, query, batch, logits, scoring, probes, probing)


def blank_pool(
    geometry: Geometry, blocks: int, dtype: torch.dtype, device: torch.device | str
) -> Pool:
    """A pool with every bit set, which is NaN as an entry and as a log-weight."""
    size = (blocks, geometry.slots_per_block, geometry.entry_bytes)
    return Pool.over(torch.full(size, 0xFF, dtype=torch.uint8, device=device).view(dtype), geometry)


def _head(row: Row, head: int, size: int, dtype: torch.dtype, random: torch.Generator) -> Head:
    run = row.runs[head % len(row.runs)]
    start, end = row.hole
    keys, values = torch.randn(2, row.length - (end - start) + run, size, generator=random)
    log_weights = torch.zeros(len(keys))
    log_weights[start : start + run] = 3 * torch.rand(run, generator=random)
    if row.huge_weights and run:
        # At most one weight is huge and positive: float32 could not rank two to full precision.
        log_weights[start : start + run - run // 8] = -HUGE_LOG_WEIGHT
        if head % 2:
            log_weights[start + run // 2] = HUGE_LOG_WEIGHT
    return Head(keys.to(dtype), values.to(dtype), log_weights, _divide(run, row.segments, random))


def _divide(entries: int, segments: int, random: torch.Generator) -> list[int]:
    """Very uneven runs: a few are long, and many have one entry or none."""
    if segments == 1:
        return [entries]
    shares = (2 * torch.randn(segments, generator=random, dtype=torch.float64)).softmax(0)
    ends = (entries * shares.cumsum(0)).round().long()
    return ends.diff(prepend=ends.new_zeros(1)).tolist()


def _chain(heads: list[Head], geometry: Geometry) -> Tensor:  # [segments, layers, kv_heads]
    """The lengths of all runs. Those of the other layers are never filled."""
    lengths = torch.ones(len(heads[0].runs), LAYERS, len(heads), dtype=torch.int64)
    lengths[:, LAYER] = torch.tensor([head.runs for head in heads]).T
    # The layer starts near a block's end, so that even short runs cross a border.
    lengths[:, 0, 0] += geometry.packed_per_block - 2 - LAYER * len(heads)
    return lengths


def _blocks(lengths: Tensor, geometry: Geometry) -> int:
    """An arena is allocated before its lengths are known, so it may have a block to spare."""
    entries = int(lengths.sum())
    return geometry.packed_blocks(entries) + entries % 2


def _store_paged(
    pool: Pool, table: Tensor, row: Row, heads: list[Head], free: Iterator[int]
) -> None:
    block_size, (start, end) = pool.geometry.block_size, row.hole
    positions = torch.cat([torch.arange(start), torch.arange(end, row.length)])
    for page in (positions // block_size).unique().tolist():
        table[page] = next(free)
    for h, head in enumerate(heads):
        entries = torch.cat([head.keys, head.values], dim=1)
        slots = (LAYER * len(heads) + h) * block_size + positions % block_size
        paged = torch.cat([entries[:start], entries[start + head.packed :]])
        pool.entries[table[positions // block_size], slots] = paged


def _store_packed(
    pool: Pool, chain: Tensor, row: Row, heads: list[Head], free: Iterator[int]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Fill each arena, and yield its blocks and lengths."""
    per_block = pool.geometry.packed_per_block
    for segment, lengths in enumerate(chain):
        blocks = torch.tensor([next(free) for _ in range(_blocks(lengths, pool.geometry))])
        for h, head in enumerate(heads):
            in_run = torch.arange(head.runs[segment])
            indices = lengths[:LAYER].sum() + lengths[LAYER, :h].sum() + in_run
            where = blocks[indices // per_block], indices % per_block
            run = row.hole[0] + sum(head.runs[:segment]) + in_run
            pool.entries[where] = torch.cat([head.keys[run], head.values[run]], dim=1)
            pool.log_weights[where] = head.log_weights[run]
        yield blocks, lengths


def _scoring(
    rows: Sequence[Row],
    starts: list[int],
    kv_heads: int,
    device: torch.device | str,
    random: torch.Generator,
) -> Scoring:
    tasks, widths = [], []
    column = 1  # A spare column on either side of each task shows a write out of bounds.
    for r, row in enumerate(rows):
        if row.scored:
            tasks.append([r, starts[r + 1] - row.scored, row.tail_start, column + max(row.runs)])
            widths.append(max(row.runs) + row.length - row.tail_start)
            column += widths[-1] + 1
    return Scoring(
        tasks=torch.tensor(tasks, dtype=torch.int64, device=device).view(-1, 4),
        query_weights=(0.1 + torch.rand(starts[-1], generator=random)).to(device),
        sums=torch.zeros(LAYERS, kv_heads, column, device=device),
        max_queries=max(row.scored for row in rows),
        max_columns=max(widths, default=0),
    )


def _probing(
    rows: Sequence[Row],
    starts: list[int],
    kv_heads: int,
    device: torch.device | str,
    random: torch.Generator,
) -> Probing:
    probed = {r: row.probed for r, row in enumerate(rows) if row.probed}
    widths = [end - start for _, start, end, _ in probed.values()]
    *firsts, columns = accumulate((width + 1 for width in widths), initial=1)
    tasks = [
        [r, starts[r + 1] - probes, *positions, first]
        for (r, (probes, *positions)), first in zip(probed.items(), firsts, strict=True)
    ]
    # As if from an earlier call: most are tiny, and some are more than this one will find.
    sums = torch.rand(LAYERS, kv_heads, columns, generator=random) ** 16
    return Probing(
        tasks=torch.tensor(tasks, dtype=torch.int64, device=device).view(-1, 6),
        sums=sums.to(device),
        max_queries=max((each.probes for each in probed.values()), default=0),
        max_columns=max(widths, default=0),
    )
