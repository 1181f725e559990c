"""Seeded steps that are as awkward as the layout allows, each with a dense copy of its entries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from probkv_vllm.checks.heads import (
    STALE_BLOCK,
    Head,
    basis_of,
    blank_pool,
    blocks_of,
    chain_of,
    filled_layer,
    paged_positions,
    pool_of,
    random_head,
    sharing,
    store_packed,
    store_paged,
    with_codes,
)
from probkv_vllm.checks.rows import Row, Shape, adapted, awkward_rows
from probkv_vllm.kernels.layout import ArenaTables, Batch, Logits, Pool, Probing, Scoring
from probkv_vllm.kernels.rotary import Rotary
from probkv_vllm.planning.geometry import Geometry, ceil_div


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
    probing: Probing
    rotary: Rotary | None = None


def build(
    shape: Shape,
    dtype: torch.dtype,
    device: torch.device | str = "cpu",
    rows: Sequence[Row] | None = None,
    seed: int = 0,
) -> Case:
    """Lay `rows` out in shuffled blocks of a pool that is otherwise NaN."""
    rows = awkward_rows(shape.block_size) if rows is None else rows
    decodes = next((r for r, row in enumerate(rows) if row.queries > 1), len(rows))
    rows = [adapted(row, shape, r < decodes) for r, row in enumerate(rows)]
    random = torch.Generator().manual_seed(seed)
    kv_heads, size, stored = shape.kv_heads, shape.head_size, shape.fp8 or dtype
    geometry = Geometry(
        shape.layers, kv_heads, size, shape.block_size, stored.itemsize, kv_heads, shape.spare_slots
    )
    heads = [[random_head(row, h, size, stored, random) for h in range(kv_heads)] for row in rows]
    for r, row in enumerate(rows):
        if row.shares:
            pairs, count = zip(heads[r], heads[row.shares[0]], strict=True), row.shares[1]
            prefix = (count, row.hole[0]) if row.hole[1] else (0, count * shape.block_size)
            heads[r] = [sharing(own, other, *prefix) for own, other in pairs]
    for r, row in enumerate(rows):
        if row.bits:
            bases = basis_of(geometry)[filled_layer(geometry)]
            heads[r] = [with_codes(head, row.hole[0], bases[h]) for h, head in enumerate(heads[r])]

    width = max(ceil_div(row.length, shape.block_size) for row in rows)
    chains = [chain_of(heads[r], geometry, row.bits) for r, row in enumerate(rows)]
    sizes = [
        sum(blocks_of(lengths, geometry, row.bits) for lengths in chains[r])
        for r, row in enumerate(rows)
    ]
    paged = (paged_positions(row, shape.block_size, shape.window) for row in rows)
    pages = sum(len((positions[seen] // shape.block_size).unique()) for positions, seen in paged)
    blocks = 1 + pages + sum(sizes)
    free = iter((1 + torch.randperm(blocks - 1, generator=random)).tolist())
    pool = blank_pool(geometry, blocks, stored, "cpu")
    table = torch.full((len(rows), width + 3), STALE_BLOCK, dtype=torch.int32)
    segments = max(map(len, chains))
    packed = ArenaTables.empty(len(rows) + 1, max(sizes), geometry, torch.device(device), segments)
    states = [len(rows) - r if row.hole[1] else 0 for r, row in enumerate(rows)]
    arenas = {}
    for r, row in enumerate(rows):
        store_paged(pool, table[r], row, heads[r], free, shape.window)
        if states[r]:
            arenas[r] = list(store_packed(pool, chains[r], row, heads[r], free))
            if row.shares:
                other, count = row.shares
                arenas[r][:count] = arenas[other][:count]
            on_device = [(own.to(device), lengths.to(device)) for own, lengths in arenas[r]]
            packed.publish(states[r], row.hole, on_device, geometry, row.bits)
        elif row.shares:
            other, count = row.shares
            table[r, :count] = table[other, :count]

    def integers(values: Sequence[object]) -> Tensor:
        return torch.tensor(values, dtype=torch.int32, device=device)

    starts = [0, *accumulate(row.queries for row in rows)]
    spans = [row.span_of(p) for row in rows for p in range(row.length - row.queries, row.length)]
    batch = Batch(
        query_starts=integers(starts),
        seq_lens=integers([row.length for row in rows]),
        block_table=table.to(device)[:, :width],
        states=integers(states),
        packed=packed,
        decodes=decodes,
        max_query_len=max(row.queries for row in rows),
        spans=integers(spans) if shape.images else None,
        decode_queries=1 + shape.drafts,
    )
    # As in vLLM, the queries are a slice of the fused projection.
    tokens = max(starts[-1], decodes * batch.decode_queries)
    fused = 2 * torch.randn(tokens, kv_heads * (shape.group + 2), size, generator=random)
    scale = shape.scale or size**-0.5
    fused *= size**-0.5 / scale  # Whatever the scale, the logits are a few units apart.
    query = fused.to(device, dtype)[:, : kv_heads * shape.group]
    pool = pool_of(pool.entries.to(device), geometry)
    # From most of a query's attention to next to none, and in the model's type.
    sinks = torch.linspace(7, -2, kv_heads * shape.group).to(device, dtype).float()
    logits = Logits(scale, shape.softcap, shape.window, sinks if shape.sinks else None)
    sums = (
        _scoring(rows, starts, geometry, device, random),
        _probing(rows, starts, geometry, device, random),
    )
    case = Case(shape, rows, heads, pool, filled_layer(geometry), query, batch, logits, *sums)
    return with_rotary(case, size, neox=True)


def with_rotary(case: Case, rotary_dim: int, neox: bool) -> Case:
    """Cosines and sines are eighths. Their products with 16 bits are exact in float32, so that
    every kernel rounds a probe just as the reference does."""
    random = torch.Generator().manual_seed(0)
    angles = torch.randint(-8, 9, (len(case.query), rotary_dim), generator=random) / 8
    return replace(case, rotary=Rotary(angles.to(case.query.device), neox))


def magnified(case: Case) -> Case:
    """Heavier queries, since one query's attention on a long row is below any tolerance."""
    weights = 1000 * case.scoring.query_weights
    return replace(case, scoring=replace(case.scoring, query_weights=weights))


def _scoring(
    rows: Sequence[Row],
    starts: list[int],
    geometry: Geometry,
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
        sums=torch.zeros(geometry.layers, geometry.kv_heads, column, device=device),
        max_queries=max(row.scored for row in rows),
        max_columns=max(widths, default=0),
    )


def _probing(
    rows: Sequence[Row],
    starts: list[int],
    geometry: Geometry,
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
    sums = torch.rand(geometry.layers, geometry.kv_heads, columns, generator=random) ** 16
    return Probing(
        tasks=torch.tensor(tasks, dtype=torch.int64, device=device).view(-1, 6),
        sums=sums.to(device),
        max_queries=max((each.probes for each in probed.values()), default=0),
        max_columns=max(widths, default=0),
    )
