"""Decode and prefill: each program attends along its stretch of a `Division`.

Decode's grids are constants, and its rows are only counted, so a CUDA graph can replay it.
"""

from functools import cache
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.addressing import Step, context_of, step_of
from probkv_vllm.kernels.gpu.division import (
    Division,
    divide,
    head_at,
    new_division,
    query_tiles,
    rows_of,
    stretch_length,
)
from probkv_vllm.kernels.gpu.merging import (
    Pieces,
    Results,
    merge,
    pieces_of,
    slot_of,
    store_piece,
    store_result,
)
from probkv_vllm.kernels.gpu.queries import softmax_numbers
from probkv_vllm.kernels.gpu.rotating import join, rotate_queries
from probkv_vllm.kernels.gpu.rows import attend_bundle, attend_row
from probkv_vllm.kernels.gpu.spec import Spec, spec_of
from probkv_vllm.kernels.layout import Batch, Logits, Pool
from probkv_vllm.planning.geometry import ceil_div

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
    asked = len(rows) * spec.decode_queries or len(query)
    # Triton would compile anew for arrays that are not aligned.
    log_masses, runs_log_masses, centred = query.new_empty(
        3, 4 * ceil_div(asked, 4), query.shape[1], dtype=torch.float32
    )
    rest = Results(out, out.stride(0), log_masses)
    rotated = query.new_empty(asked, *query.shape[1:])
    runs = Results(rotated, rotated.stride(0), runs_log_masses)
    quantised = batch.may_be_quantised and not spec.window
    if quantised:
        rotate_queries(pool, layer, query, division, runs, centred, spec)
    parts = Part(query, query.stride(0), centred, rest), Part(rotated, runs.stride, centred, runs)
    operands = step_of(pool, batch, logits), *parts, division, pieces, layer
    heads = rows.start, len(rows) * kv_heads, whole
    # Decode saves a launch by taking both walks in one. Prefill has not the registers for that.
    both = bool(spec.decode_queries and not spec.window)
    _attend[(programs,)](*operands, *heads, True, both, spec, **spec.options)
    if quantised and not both:
        _attend[(programs,)](*operands, *heads, False, True, spec, **spec.options)
    if not whole:
        merge(pieces, rest, runs, spec)
    if quantised:
        join(pool, division, runs, rest, spec)


class Part(NamedTuple):
    """The queries for one part of each softmax, and where its results go."""

    query: tl.tensor
    stride: tl.tensor
    centred: tl.tensor  # [tokens, query heads], for quantised runs
    results: Results


@triton.jit(do_not_specialize=["layer", "first_row", "heads"])
def _attend(
    step: Step,
    rest: Part,
    runs: Part,
    division: Division,
    pieces: Pieces,
    layer: tl.tensor,
    first_row: tl.tensor,
    heads: tl.tensor,
    whole: tl.tensor,
    walks_rest: tl.constexpr,
    walks_runs: tl.constexpr,
    spec: tl.constexpr,
) -> None:
    """Quantised runs take a second walk. In one loop with the rest, registers would spill."""
    if walks_rest:
        _walk(step, rest, division, pieces, layer, first_row, heads, whole, False, spec)
    if walks_runs and tl.load(division.quantised) != 0:
        _walk(step, runs, division, pieces, layer, first_row, heads, whole, True, spec)
    else:
        tl.store(pieces.counts + slot_of(True, spec), 0, ~whole)


@triton.jit
def _walk(
    step: Step,
    part: Part,
    division: Division,
    pieces: Pieces,
    layer: tl.tensor,
    first_row: tl.tensor,
    heads: tl.tensor,
    whole: tl.tensor,
    quantised: tl.constexpr,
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
        is_own = (done == 0) | ~whole
        if quantised:  # Rows that share an arena have one format.
            is_own &= context_of(step, row, layer, kv_head, spec.shape).quantised
        if is_own:
            start = done * spec.tiles.entries
            end = tl.where(ends_here, UNBOUNDED, (done + left) * spec.tiles.entries)
            count = tl.where((done == 0) & ~ends_here, (place - 1) // stretch + 1 - program, 0)
            _attend_tile(
                step, part, division, pieces, layer, row, kv_head, tile, start, end, quantised, spec
            )
    tl.store(pieces.counts + slot_of(quantised, spec), count, ~whole)


@triton.jit
def _attend_tile(
    step: Step,
    part: Part,
    division: Division,
    pieces: Pieces,
    layer: tl.tensor,
    row: tl.tensor,
    kv_head: tl.tensor,
    tile: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    quantised: tl.constexpr,
    spec: tl.constexpr,
) -> None:
    query, stride, centred, results = part
    if spec.bundle > 1:
        softmax, first_token, pairs, live = attend_bundle(
            step, query, stride, centred, layer, row, kv_head, division.bundles, start, end,
            quantised, spec,
        )  # fmt: skip
    else:
        softmax, first_token, pairs, live = attend_row(
            step, query, stride, centred, layer, row, kv_head, tile, start, end, quantised, spec
        )
    peak, mass, weighted = softmax
    # A padding row has no entries, and neither may a piece.
    factor = 1 / tl.where(mass > 0, mass, 1.0)
    if spec.shape.fp8:
        factor *= tl.load(step.scales + 2 * layer + 1)
    output, log_mass = weighted * factor[:, None], peak + tl.log2(mass)
    numbers = softmax_numbers(first_token, kv_head, pairs, spec)
    if (start == 0) & (end == UNBOUNDED):
        store_result(results, numbers, output, log_mass, live, spec)
    else:
        slot = slot_of(quantised, spec)
        store_piece(pieces, slot, start == 0, output, log_mass, numbers, live, spec)
