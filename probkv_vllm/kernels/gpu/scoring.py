"""Scoring in two passes: each query's softmax denominator, then each entry's sum over queries.

No attention map is stored. One program owns each sum, so there are no atomics, and a seed keeps
the same entries every time.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.addressing import (
    Context,
    Step,
    context_of,
    keys_at,
    packed_slots,
    paged_slots,
    shifts_of,
    step_of,
)
from probkv_vllm.kernels.gpu.codes import keys_of, load_codes
from probkv_vllm.kernels.gpu.queries import queries_at, query_heads, sight_of
from probkv_vllm.kernels.gpu.slots import arena_places
from probkv_vllm.kernels.gpu.softmax import FLOOR, LOG2_E, fused, logits_of, new_softmax
from probkv_vllm.kernels.gpu.spec import spec_of
from probkv_vllm.kernels.gpu.sweeps import mass_over
from probkv_vllm.kernels.layout import Batch, Logits, Pool, Scoring
from probkv_vllm.kernels.scratch import SPLITS
from probkv_vllm.planning.geometry import ceil_div

SHORTEST_SPLIT = tl.constexpr(256)
_SPLITS, _JOINED = tl.constexpr(SPLITS), tl.constexpr(256)


class Task(NamedTuple):
    """One KV head of one of `Scoring.tasks`."""

    context: Context
    first_token: tl.tensor
    tokens: tl.tensor
    tail_start: tl.tensor  # as a paged index
    tail_column: tl.tensor


def score(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, scoring: Scoring
) -> None:
    tasks, kv_heads = len(scoring.tasks), pool.geometry.kv_heads
    weights, sums = scoring.query_weights, scoring.sums[layer]
    if not (tasks and scoring.max_queries):
        return
    spec = spec_of("score", pool.geometry, query, logits)
    query_tiles = ceil_div(scoring.max_queries * spec.group, spec.tiles.queries)
    step, step_pairs = step_of(pool, batch, logits), len(query) * spec.group
    scratch = sums.new_empty(kv_heads, SPLITS, 2, step_pairs)
    common = (step, scoring.tasks, layer, query, query.stride(0), scratch, step_pairs)
    longest = batch.block_table.shape[1] * pool.geometry.block_size
    splits = min(SPLITS, ceil_div(longest, SHORTEST_SPLIT.value))
    _denominators[query_tiles, splits, tasks * kv_heads](*common, spec, **spec.options)
    joined = ceil_div(scoring.max_queries * spec.group, _JOINED.value), tasks * kv_heads
    _join_splits[joined](
        scoring.tasks, batch.query_starts, scratch, step_pairs, splits, kv_heads, spec.group
    )
    # The runs and the tail each end in a partial tile.
    tiles = ceil_div(scoring.max_columns, spec.tiles.queries) + 1
    results = sums, sums.stride(0), int(scoring.packed_columns)
    _sums[tiles, tasks * kv_heads](*common, weights, *results, spec, **spec.options)


@triton.jit
def _peaks_and_masses(
    scratch: tl.tensor,  # [kv_heads, splits, 2, step_pairs]
    step_pairs: tl.tensor,
    kv_head: tl.tensor,
    split: tl.tensor,
    first_pair: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    peaks = scratch + (kv_head * _SPLITS + split).to(tl.int64) * 2 * step_pairs + first_pair
    return peaks, peaks + step_pairs


@triton.jit
def _task_of(
    step: Step, tasks: tl.tensor, head: tl.tensor, layer: tl.tensor, shape: tl.constexpr
) -> Task:
    fields = tasks + 4 * (head // shape.kv_heads)
    row, first_token = tl.load(fields), tl.load(fields + 1).to(tl.int32)
    context = context_of(step, row, layer, head % shape.kv_heads, shape)
    tokens = tl.load(step.query_starts + row + 1) - first_token
    tail_start = tl.load(fields + 2).to(tl.int32) - context.hole_length
    return Task(context, first_token, tokens, tail_start, tl.load(fields + 3))


@triton.jit
def column_tiles(
    context: Context, tail_start: tl.tensor, packed_columns: tl.tensor, size: tl.constexpr
) -> tl.tensor:
    """Those of the runs come first, and then those of the tail."""
    packed, paged = packed_columns * context.packed_length, context.paged_length - tail_start
    return (packed + size - 1) // size + (paged + size - 1) // size


@triton.jit
def columns_of(
    step: Step,
    context: Context,
    tail_start: tl.tensor,
    packed_columns: tl.tensor,
    tile: tl.tensor,
    size: tl.constexpr,
    like: tl.constexpr,
    shape: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """A tile's keys, log-weights, paged indices and columns, and which of them are live. Columns
    count from the tail's first."""
    tail_tile = tile - (packed_columns * context.packed_length + size - 1) // size
    if tail_tile < 0:
        indices = tile * size + tl.arange(0, size)
        live = indices < context.packed_length
        places = indices + shifts_of(context, indices)
        if context.quantised:
            blocks, offsets = arena_places(context.chain, places, live, shape.quantised_per_block)
            loaded = load_codes(step.entries, blocks, offsets, live, shape)
            keys = keys_of(loaded, step.basis, step.signs, context.head, like, shape)
            log_weights = loaded.log_weights
        else:
            slots, log_weights = packed_slots(step, context, places, live, shape)
            keys = keys_at(step, slots, live, shape).to(like)
        columns = indices - context.packed_length
        indices = tl.full([size], -1, tl.int32)  # in everyone's sight
    else:
        indices = tail_start + tail_tile * size + tl.arange(0, size)
        live = indices < context.paged_length
        keys = keys_at(step, paged_slots(context, indices, live, shape), live, shape).to(like)
        log_weights = tl.where(live, 0.0, -float("inf"))
        columns = indices - tail_start
    return keys, log_weights, indices, columns, live


@triton.jit(do_not_specialize=["tasks", "layer", "step_pairs"])
def _denominators(
    step: Step,
    tasks: tl.tensor,
    layer: tl.tensor,
    query: tl.tensor,
    stride: tl.tensor,
    scratch: tl.tensor,
    step_pairs: tl.tensor,
    spec: tl.constexpr,
) -> None:
    tile, split, head = tl.program_id(0), tl.program_id(1), tl.program_id(2)
    context, first_token, tokens, _, _ = _task_of(step, tasks, head, layer, spec.shape)
    entries = context.packed_length + context.paged_length
    length = ((entries - 1) // (tl.num_programs(1) * SHORTEST_SPLIT) + 1) * SHORTEST_SPLIT
    start, first_pair = split * length, tile * spec.tiles.queries
    if first_pair >= tokens * spec.group:
        return

    pairs = first_pair + tl.arange(0, spec.tiles.queries)
    live, kv_head = pairs < tokens * spec.group, head % spec.shape.kv_heads
    peaks, masses = _peaks_and_masses(scratch, step_pairs, kv_head, split, first_token * spec.group)
    if start >= entries:
        tl.store(peaks + pairs, FLOOR, live)
        tl.store(masses + pairs, 0.0, live)
        return

    queries = queries_at(query, stride, first_token, kv_head, pairs, live, spec)
    sight = sight_of(step, context, first_token, tokens, pairs, spec)
    end = tl.minimum(start + length, context.packed_length + tl.max(sight.last, 0) + 1)
    if spec.window:
        start = tl.maximum(start, tl.min(sight.first, 0))
    softmax = new_softmax(step, query_heads(kv_head, pairs, spec), split == 0, spec)
    softmax = mass_over(softmax, queries, sight, step, context, start, end, spec)
    tl.store(peaks + pairs, softmax.peak, live)
    tl.store(masses + pairs, softmax.mass, live)


@triton.jit(do_not_specialize=["tasks", "step_pairs", "used_splits"])
def _join_splits(
    tasks: tl.tensor,
    query_starts: tl.tensor,
    scratch: tl.tensor,
    step_pairs: tl.tensor,
    used_splits: tl.tensor,
    kv_heads: tl.constexpr,
    group: tl.constexpr,
) -> None:
    """Leaves each query's whole softmax in the place of its first split."""
    fields, kv_head = tasks + 4 * (tl.program_id(1) // kv_heads), tl.program_id(1) % kv_heads
    end = tl.load(query_starts + tl.load(fields) + 1) * group
    pairs = tl.load(fields + 1) * group + tl.program_id(0) * _JOINED + tl.arange(0, _JOINED)
    splits = tl.arange(0, _SPLITS)[:, None]
    peaks, masses = _peaks_and_masses(scratch, step_pairs, kv_head, splits, pairs[None, :])
    live = (pairs < end)[None, :] & (splits < used_splits)
    own_peaks, own_masses = tl.load(peaks, live, other=FLOOR), tl.load(masses, live, other=0.0)
    peak = tl.max(own_peaks, 0)[None, :]
    mass = tl.sum(own_masses * tl.exp2(own_peaks - peak), 0)[None, :]
    tl.debug_barrier()
    tl.store(peaks, peak, live & (splits == 0))
    tl.store(masses, mass, live & (splits == 0))


@triton.jit(
    do_not_specialize=[
        "tasks", "layer", "step_pairs", "query_weights", "sums", "sums_stride", "packed_columns"
    ]
)  # fmt: skip
def _sums(
    step: Step,
    tasks: tl.tensor,
    layer: tl.tensor,
    query: tl.tensor,
    stride: tl.tensor,
    scratch: tl.tensor,
    step_pairs: tl.tensor,
    query_weights: tl.tensor,
    sums: tl.tensor,  # [kv_heads, columns]
    sums_stride: tl.tensor,
    packed_columns: tl.tensor,
    spec: tl.constexpr,
) -> None:
    # Keys stay and queries stream by, so the two sides trade tile sizes.
    held: tl.constexpr = spec.tiles.queries
    streamed: tl.constexpr = spec.tiles.entries
    tile, head = tl.program_id(0), tl.program_id(1)
    context, first_token, tokens, tail_start, tail_column = _task_of(
        step, tasks, head, layer, spec.shape
    )
    first_query = context.paged_length - tokens  # as a paged index
    if tile >= column_tiles(context, tail_start, packed_columns, held):
        return
    keys, log_weights, indices, columns, live = columns_of(
        step, context, tail_start, packed_columns, tile, held, query.dtype.element_ty, spec.shape
    )

    kv_head = head % spec.shape.kv_heads
    peaks, masses = _peaks_and_masses(scratch, step_pairs, kv_head, 0, first_token * spec.group)
    total = tl.full([held], 0, tl.float32)
    blind = tl.where(step.has_spans, 0, tl.maximum(tl.min(indices, 0) - first_query, 0))
    first = blind * spec.group // streamed * streamed
    for passed in tl.range(0, tokens * spec.group - first, streamed, num_stages=spec.tiles.stages):
        pairs = first + passed + tl.arange(0, streamed)
        asked = pairs < tokens * spec.group
        queries = queries_at(query, stride, first_token, kv_head, pairs, asked, spec)
        peak = tl.load(peaks + pairs, asked, other=float("inf"))
        mass = tl.load(masses + pairs, asked, other=1.0)
        weights = tl.load(query_weights + first_token + pairs // spec.group, asked, other=0.0)
        logits, factor = logits_of(keys, queries, context, spec)
        logits = fused(fused(logits, factor, log_weights[:, None]), LOG2_E, -peak[None, :])
        sight = sight_of(step, context, first_token, tokens, pairs, spec)
        seen = indices[:, None] <= sight.last[None, :]
        if spec.window:
            seen &= indices[:, None] >= sight.first[None, :]
        logits = tl.where(seen, logits, -float("inf"))
        total += tl.sum(tl.exp2(logits) * (weights / mass)[None, :], 1)
    targets = sums + kv_head.to(tl.int64) * sums_stride + tail_column + columns
    tl.store(targets, tl.load(targets, live) + total / spec.group, live)
