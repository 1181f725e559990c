"""What `score` and `probe` share: reducing attention over queries, to a column for each entry.

A query's attention is known only once it has seen every entry. So a first pass keeps each tile's
weights, and a second one scales and reduces them: one product with the keys, where prefill has two.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from probkv_vllm.kernels.cpu.codegen.maths import exp, fold_four
from probkv_vllm.kernels.cpu.codegen.operands import copy_operands
from probkv_vllm.kernels.cpu.codegen.runtime import jit, scratch
from probkv_vllm.kernels.cpu.codegen.simd import Int, Pointer, Vector, cases, emitted, loop
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.heads import Head, locate
from probkv_vllm.kernels.cpu.panels import vectors
from probkv_vllm.kernels.cpu.query_tiles import TILE, QueryTile, new_query_tile, visible, weigh
from probkv_vllm.kernels.cpu.views import Step
from probkv_vllm.planning.geometry import ceil_div

QUERIES = 96  # queries that share the cost of copying a tile: whole panels at every vector width
KEPT_TILES = 256  # 6 MiB a thread. Later tiles are computed twice instead.
SUM, SQUARES, MAXIMUM = REDUCTIONS = range(3)
_SMALLEST_SQUARED = 1e-18  # The square of less could be subnormal, and so slow.


@contextmanager
def shared_out(sums: Tensor, heads: int, queries: int, reduction: int) -> Iterator[Tensor]:
    """[shares, *sums.shape], for a kernel to reduce into.

    With too few heads to go round, threads share out a head's queries, and reduce them apart.
    """
    shares = min(ceil_div(queries, QUERIES), ceil_div(2 * torch.get_num_threads(), heads))
    if shares <= 1:
        yield sums[None]
    elif reduction == MAXIMUM:
        yield (apart := sums.repeat(shares, 1, 1))
        torch.amax(apart, 0, out=sums)
    else:
        yield (apart := sums.new_zeros(shares, *sums.shape))
        sums += apart.sum(0)


class Weights(NamedTuple):
    """A thread's scratch, beside its queries."""

    queries: QueryTile
    # [kept + 1, panels, TILE + 1, panel]. The last tile is for weights that are not kept, and the
    # last row of each has the peaks that its weights are relative to.
    tiles: NDArray[np.float32]
    factors: NDArray[np.float32]  # [panels, panel]: from a query's weights to its terms
    reduced: NDArray[np.float32]  # [TILE]


@jit
def new_weights(spec: Spec, kept: int) -> Weights:
    panels = QUERIES // spec.panel
    return Weights(
        new_query_tile(spec, panels),
        scratch((kept + 1, panels, TILE + 1, spec.panel), np.float32),
        scratch((panels, spec.panel), np.float32),
        scratch((TILE,), np.float32),
    )


@jit
def weigh_entries(
    spec: Spec,
    step: Step,
    head: Head,
    queries: QueryTile,
    panels: int,
    entries: range,
    tiles: NDArray[np.float32],
) -> None:
    """The first pass: add `entries` to the softmax of the queries that reach them, and keep the
    weights that `tiles` has room for."""
    for index, first in enumerate(range(entries.start, entries.stop, TILE)):
        tile = tiles[min(index, len(tiles) - 1)]
        locate(spec, step, head, first, entries.stop, queries.located)
        for i in range(TILE):
            copy_operands(spec, queries.located.addresses[i], queries.keys, i * spec.operands)
        for p in range(panels):
            if visible(queries, p, first) > 0:
                weigh(spec, step, queries, p, first, tile[p])
                for lane in range(spec.panel):
                    tile[p, TILE, lane] = queries.peaks[p, lane]


@jit
def reduce_tile(
    spec: Spec,
    step: Step,
    head: Head,
    weights: Weights,
    panels: int,
    start: int,
    first: int,
    reduction: int,
) -> None:
    """The second pass: fill `weights.reduced` for the tile from entry `first`, after a first pass
    from entry `start`."""
    queries, tiles, factors, reduced = weights
    kept = len(tiles) - 1
    index = min((first - start) // TILE, kept)
    if index == kept:
        entries = range(first, min(first + TILE, head.length))
        weigh_entries(spec, step, head, queries, panels, entries, tiles[kept:])
    reduced.fill(0)
    for p in range(panels):
        count = visible(queries, p, first)
        if count > 0:
            _reduce(spec, tiles[index, p], count, queries.peaks[p], factors[p], reduction, reduced)


@emitted
def _reduce(
    spec: Spec,
    tile: Pointer,
    count: Int,
    peaks: Pointer,
    factors: Pointer,
    reduction: Int,
    out: Pointer,
) -> None:
    """Reduce factors[lane] · tile[i, lane] into out[i], with the tile at the final peaks."""
    lanes = spec.lanes
    scales = {
        lane: factors.load(lane, lanes)
        * exp(tile.load(TILE * spec.panel + lane, lanes) - peaks.load(lane, lanes))
        for lane in vectors(spec)
    }
    for kind in cases(reduction, REDUCTIONS):
        combine = Vector.max if kind == MAXIMUM else Vector.__add__
        for i in loop(count, 4):
            rows = []
            for r in range(4):
                row = tile + (i + r) * spec.panel
                terms = [row.load(lane, lanes) * scale for lane, scale in scales.items()]
                if kind == SQUARES:
                    terms = [p.if_below(_SMALLEST_SQUARED, 0.0, p) for p in terms]
                    terms = [p * p for p in terms]
                rows.append(reduce(combine, terms))
            out.store(i, combine(out.load(i, 4), fold_four(rows, combine)))
