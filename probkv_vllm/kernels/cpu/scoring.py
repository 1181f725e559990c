"""Sum attention over queries, for an eviction.

A query's attention is known only once it has seen every entry. So a first pass keeps each tile's
weights, and a second one scales and sums them: one product with the keys, where prefill has two.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from probkv_vllm.kernels.cpu.codegen.maths import exp, four_sums
from probkv_vllm.kernels.cpu.codegen.operands import copy_operands
from probkv_vllm.kernels.cpu.codegen.runtime import Floats, Int64s, Kernel, increment, jit, scratch
from probkv_vllm.kernels.cpu.codegen.simd import Int, Pointer, Vector, emitted, loop
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.heads import Head, find_head, locate
from probkv_vllm.kernels.cpu.panels import vectors
from probkv_vllm.kernels.cpu.query_tiles import (
    TILE,
    QueryTile,
    load_queries,
    new_query_tile,
    visible,
    weigh,
)
from probkv_vllm.kernels.cpu.views import Step, address, group_of, spec_of, step_view
from probkv_vllm.kernels.layout import Batch, Logits, Pool, Scoring
from probkv_vllm.planning.geometry import ceil_div

QUERIES = 96  # queries that share the cost of copying a tile: whole panels at every vector width
KEPT_TILES = 256  # 6 MiB a thread. Later tiles are computed twice instead.


def score(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, scoring: Scoring
) -> None:
    tasks, threads = scoring.tasks.contiguous(), torch.get_num_threads()
    heads = len(tasks) * pool.geometry.kv_heads
    if not heads:
        return
    # With too few heads to go round, threads share out a head's queries, and sum them apart.
    query_tiles = ceil_div(scoring.max_queries * group_of(pool, query), QUERIES)
    shares = max(1, min(query_tiles, ceil_div(2 * threads, heads)))
    sums = scoring.sums[layer]
    shared = sums if shares == 1 else sums.new_zeros(shares, *sums.shape)
    _score(
        spec_of(pool),
        threads,
        *step_view(pool, layer, query, batch, logits),
        address(tasks, torch.int64),
        heads,
        shares,
        address(scoring.query_weights, torch.float32),
        address(shared, torch.float32),
        sums.shape[1],
        KEPT_TILES,
    )
    if shares > 1:
        sums += shared.sum(0)


@Kernel
def _score(
    spec: Spec,
    tickets: Int64s,
    step: Step,
    tasks: Int64s,
    heads: int,
    shares: int,
    query_weights: Floats,
    sums: Floats,  # [shares, kv_heads, columns]
    columns: int,
    kept: int,
) -> None:
    panel, kv_heads = spec.panel, step.pool.kv_heads
    queries = new_query_tile(spec, QUERIES // panel)
    factors = scratch((QUERIES // panel, panel), np.float32)
    tile_sums = scratch((TILE,), np.float32)
    # A tile's weights, and in one more row the peaks that they are relative to.
    tiles = scratch((kept + 1, QUERIES // panel, TILE + 1, panel), np.float32)

    ticket = increment(tickets, 0)
    while ticket < heads * shares:
        share, task = ticket % shares, 4 * (ticket // shares // kv_heads)
        head = find_head(step, tasks[task], ticket // shares % kv_heads)
        end = step.batch.query_starts[head.row + 1] * step.group
        origin = (share * kv_heads + head.kv_head) * columns
        for start in range(tasks[task + 1] * step.group + share * QUERIES, end, shares * QUERIES):
            panels = load_queries(spec, step, head, start, queries)
            seen = queries.reach[panels - 1, -1]
            for first in range(0, seen, TILE):
                _weigh_tile(
                    spec, step, head, queries, panels, first, tiles[min(first // TILE, kept)]
                )

            for q in range(panels * panel):
                p, lane = q // panel, q % panel
                weight = query_weights[(start + q) // step.group] if start + q < end else 0
                factors[p, lane] = weight / (step.group * queries.totals[p, lane])

            for first in range(0, seen, TILE):
                tile = tiles[min(first // TILE, kept)]
                if first // TILE >= kept:
                    _weigh_tile(spec, step, head, queries, panels, first, tile)
                tile_sums.fill(0)
                for p in range(panels):
                    count = visible(queries, p, first)
                    if count > 0:
                        _sum_lanes(spec, tile[p], count, queries.peaks[p], factors[p], tile_sums)
                for i in range(min(TILE, seen - first)):
                    column = _column(head, first + i, tasks[task + 2], tasks[task + 3])
                    if column >= 0:
                        sums[origin + column] += tile_sums[i]
        ticket = increment(tickets, 0)


@jit
def _weigh_tile(
    spec: Spec,
    step: Step,
    head: Head,
    queries: QueryTile,
    panels: int,
    first: int,
    tile: NDArray[np.float32],  # [panels, TILE + 1, panel]
) -> None:
    locate(spec, step, head, first, head.length, queries.addresses, queries.log_weights)
    for i in range(TILE):
        copy_operands(spec, queries.addresses[i], queries.keys, i * spec.operands)
    for p in range(panels):
        if visible(queries, p, first) > 0:
            weigh(spec, step, queries, p, first, tile[p])
            for lane in range(spec.panel):
                tile[p, TILE, lane] = queries.peaks[p, lane]


@jit
def _column(head: Head, entry: int, tail_start: int, tail_column: int) -> int:
    """Negative for an entry that has none."""
    if head.packed_start <= entry < head.packed_end:
        return tail_column + entry - head.packed_end
    position = entry if entry < head.packed_start else entry + head.tail_shift
    return tail_column + position - tail_start if position >= tail_start else -1


@emitted
def _sum_lanes(
    spec: Spec, tile: Pointer, count: Int, peaks: Pointer, factors: Pointer, sums: Pointer
) -> None:
    """sums[i] += Σ_lane factors[lane] · tile[i, lane], with the tile brought to the final peaks."""
    lanes = spec.lanes
    scales = {
        lane: factors.load(lane, lanes)
        * exp(tile.load(TILE * spec.panel + lane, lanes) - peaks.load(lane, lanes))
        for lane in vectors(spec)
    }
    for i in loop(count, 4):
        rows = [Vector.full(lanes, -0.0)] * 4
        for r in range(4):
            for lane, scale in scales.items():
                rows[r] += tile.load((i + r) * spec.panel + lane, lanes) * scale
        sums.store(i, sums.load(i, 4) + four_sums(rows))
