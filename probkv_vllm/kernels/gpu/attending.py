"""Decode and prefill: each program attends along its stretch of a `Division`.

Decode's grids are constants, and its rows are only counted, so a CUDA graph can replay it.
"""

from functools import cache
from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.addressing import Step, step_of
from probkv_vllm.kernels.gpu.division import (
    Division,
    divide,
    head_at,
    new_division,
    query_tiles,
    rows_of,
    stretch_length,
)
from probkv_vllm.kernels.gpu.merging import Pieces, merge, pieces_of, store_piece
from probkv_vllm.kernels.gpu.queries import query_offsets
from probkv_vllm.kernels.gpu.rows import attend_bundle, attend_row
from probkv_vllm.kernels.gpu.slots import vectors
from probkv_vllm.kernels.gpu.spec import Spec, spec_of
from probkv_vllm.kernels.layout import Batch, Logits, Pool

UNBOUNDED = tl.constexpr(2**30)
_kept_division = cache(new_division)  # Never freed, since captured graphs hold their address.


def decode(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
) -> None:
    spec = spec_of("decode", pool.geometry, query, logits, batch.decode_queries)
    _divide_and_attend(pool, layer, query, batch, logits, out, spec)


def prefill(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
) -> None:
    spec = spec_of("prefill", pool.geometry, query, logits)
    _divide_and_attend(pool, layer, query, batch, logits, out, spec)


def _divide_and_attend(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor, spec: Spec
) -> None:
    if rows := rows_of(batch, spec):
        division = _kept_division(1, triton.next_power_of_2(len(rows)), spec, query.device)
        divide(pool, batch, spec, division, layer)
        attend_divided(pool, layer, query, batch, logits, out, spec, division)


def attend_divided(
    pool: Pool,
    layer: int,
    query: Tensor,
    batch: Batch,
    logits: Logits,
    out: Tensor,
    spec: Spec,
    division: Division,
) -> None:
    rows, kv_heads, programs = rows_of(batch, spec), spec.shape.kv_heads, spec.programs
    pieces = pieces_of(programs, spec.tiles.queries, spec.shape.head_size, query.device)
    whole = False
    if not spec.decode_queries:
        # Many tiles of queries balance by themselves. Left whole, neighbours read the same entries
        # at the same time, and so find them in the cache.
        tokens = query.shape[0] - batch.decodes * batch.decode_queries
        tiles = (max(tokens, 0) * spec.group // spec.tiles.queries + len(rows)) * kv_heads
        if whole := tiles > spec.cut_below * programs:
            programs = tiles
    tensors = Tensors(query, query.stride(0), out, out.stride(0))
    heads = rows.start, len(rows) * kv_heads
    _attend[(programs,)](
        step_of(pool, batch, logits), tensors, division, pieces, layer, *heads, whole, spec,
        **spec.options,
    )  # fmt: skip
    if not whole:
        merge(pieces, out, spec)


class Tensors(NamedTuple):
    query: tl.tensor
    query_stride: tl.tensor
    out: tl.tensor
    out_stride: tl.tensor


@triton.jit(do_not_specialize=["layer", "first_row", "heads"])
def _attend(
    step: Step,
    tensors: Tensors,
    division: Division,
    pieces: Pieces,
    layer: tl.tensor,
    first_row: tl.tensor,
    heads: tl.tensor,
    whole: tl.tensor,
    spec: tl.constexpr,
) -> None:
    """If `whole`, a tile of queries is not cut, but falls to the program in which it begins."""
    program, starts = tl.program_id(0), division.starts + layer * division.layer_stride
    total = tl.load(starts + heads)
    stretch = stretch_length(total)
    place, stop = program * stretch, tl.minimum((program + 1) * stretch, total)
    head, count = 0, 0
    while place < stop:
        head = head_at(starts, heads, head, place)
        row, kv_head = first_row + head // spec.shape.kv_heads, head % spec.shape.kv_heads
        tiles, head_start = query_tiles(step, row, spec), tl.load(starts + head)
        cost = (tl.load(starts + head + 1) - head_start) // tiles
        turn, done = (place - head_start) // cost, (place - head_start) % cost
        # A row's last tiles see the most. They go first, or else alternate with its first.
        tile = tl.where(turn % 2 == 0, tiles - 1 - turn // 2, turn // 2)
        tile = tl.where(whole, tiles - 1 - turn, tile)
        left, place = stop - place, place - done + cost
        ends_here = whole | (place <= stop)
        if (done == 0) | ~whole:
            start = done * spec.tiles.entries
            end = tl.where(ends_here, UNBOUNDED, (done + left) * spec.tiles.entries)
            count = tl.where((done == 0) & ~ends_here, (place - 1) // stretch + 1 - program, 0)
            _attend_tile(
                step, tensors, division, pieces, layer, row, kv_head, tile, start, end, spec
            )
    tl.store(pieces.counts + program, count, ~whole)


@triton.jit
def _attend_tile(
    step: Step,
    tensors: Tensors,
    division: Division,
    pieces: Pieces,
    layer: tl.tensor,
    row: tl.tensor,
    kv_head: tl.tensor,
    tile: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    spec: tl.constexpr,
) -> None:
    query, stride, out, out_stride = tensors
    if spec.bundle > 1:
        softmax, first_token, pairs, live = attend_bundle(
            step, query, stride, layer, row, kv_head, division.bundles, start, end, spec
        )
    else:
        softmax, first_token, pairs, live = attend_row(
            step, query, stride, layer, row, kv_head, tile, start, end, spec
        )
    peak, mass, weighted = softmax
    # A padding row has no entries, and neither may a piece.
    factor = 1 / tl.where(mass > 0, mass, 1.0)
    if spec.shape.fp8:
        factor *= tl.load(step.scales + 2 * layer + 1)
    output = weighted * factor[:, None]
    targets = query_offsets(out_stride, first_token, kv_head, pairs, spec)
    if (start == 0) & (end == UNBOUNDED):
        outputs, mask = vectors(out + targets, live, spec.shape)
        tl.store(outputs, output, mask)
    else:
        store_piece(pieces, start == 0, output, peak + tl.log2(mass), targets, live, spec)
