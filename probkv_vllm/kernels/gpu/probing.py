"""Probing in two passes: each probe's softmax denominator, then each entry's result over probes.

As in scoring, no attention map is stored, and one program owns each result. The first pass
also makes the probes, by rotating the queries, and leaves them for the second.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels import layout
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
from probkv_vllm.kernels.gpu.queries import Sight, queries_at, query_heads, query_offsets, sight_of
from probkv_vllm.kernels.gpu.softmax import LOG2_E, Softmax, fused, logits_of, new_softmax, soften
from probkv_vllm.kernels.gpu.spec import SMALLEST_DOT, spec_of
from probkv_vllm.kernels.gpu.sweeps import attend_pages
from probkv_vllm.kernels.layout import Batch, Logits, Pool, Probing
from probkv_vllm.kernels.rotary import Rotary
from probkv_vllm.planning.geometry import ceil_div

SINKS = tl.constexpr(layout.SINKS)
SINK_TILE = tl.constexpr(SMALLEST_DOT)


class Task(NamedTuple):
    """One KV head of one of `Probing.tasks`, with its positions as paged indices."""

    context: Context
    first_token: tl.tensor
    tokens: tl.tensor
    start: tl.tensor
    end: tl.tensor
    copy_start: tl.tensor
    first_column: tl.tensor


def probe(
    pool: Pool,
    layer: int,
    query: Tensor,
    rotary: Rotary | None,
    batch: Batch,
    logits: Logits,
    probing: Probing,
) -> None:
    kv_heads, tasks, sums = pool.geometry.kv_heads, probing.tasks, probing.sums
    heads = tasks.shape[0] * kv_heads
    if not (heads and probing.max_queries and probing.max_columns):
        return
    spec = spec_of("probe", pool.geometry, query, logits)
    step_pairs, options = query.shape[0] * spec.group, spec.options
    log_masses = sums.new_empty(kv_heads * step_pairs)
    probes, turning = query, (log_masses, 0, True)
    if rotary:
        probes = torch.empty_like(query, memory_format=torch.contiguous_format)
        turning = (rotary.angles, rotary.angles.shape[1], rotary.neox)
    step = step_of(pool, batch, logits)
    common = (step, tasks, layer, probes, probes.stride(0), log_masses, step_pairs)
    _probe_masses[ceil_div(probing.max_queries * spec.group, spec.tiles.queries), heads](
        *common, query, query.stride(0), *turning, spec, **options
    )
    _probe_sums[ceil_div(probing.max_columns, spec.tiles.queries), heads](
        *common, sums, sums.stride(1), probing.maximum, spec, **options
    )


@triton.jit
def _task_of(
    step: Step, tasks: tl.tensor, head: tl.tensor, layer: tl.tensor, shape: tl.constexpr
) -> Task:
    fields = tasks + 6 * (head // shape.kv_heads)
    row, first_token = tl.load(fields), tl.load(fields + 1).to(tl.int32)
    context = context_of(step, row, layer, head % shape.kv_heads, shape)
    return Task(
        context,
        first_token,
        tl.load(step.query_starts + row + 1) - first_token,
        tl.load(fields + 2).to(tl.int32) - context.hole_length,
        tl.load(fields + 3).to(tl.int32) - context.hole_length,
        tl.load(fields + 4).to(tl.int32) - context.hole_length,
        tl.load(fields + 5),
    )


@triton.jit
def _attend_sinks(
    softmax: Softmax,
    probes: tl.tensor,
    step: Step,
    context: Context,
    segment_start: tl.tensor,
    spec: tl.constexpr,
) -> Softmax:
    """Add a head's first entries, which may lie in any of its three parts."""
    entries = tl.arange(0, SINK_TILE)
    live = entries < tl.minimum(SINKS, context.packed_length + segment_start)
    packed = entries - context.hole_start
    in_runs = live & (packed >= 0) & (packed < context.packed_length)
    places = packed + shifts_of(context, packed)
    slots, log_weights = packed_slots(step, context, places, in_runs, spec.shape)

    in_pages = live & ~in_runs
    indices = tl.where(packed < 0, entries, entries - context.packed_length)
    slots = tl.where(in_pages, paged_slots(context, indices, in_pages, spec.shape), slots)
    log_weights = tl.where(in_pages, 0.0, log_weights)

    keys = keys_at(step, slots, live, spec.shape).to(probes.dtype)
    logits, factor = logits_of(probes, keys, context, spec)
    logits = fused(logits, factor, log_weights[None, :])
    peak, mass, _, _ = soften(softmax.peak, softmax.mass, logits, 1.0)
    return Softmax(peak, mass, softmax.weighted)


@triton.jit
def _rotate(
    sources: tl.tensor,
    targets: tl.tensor,
    angles: tl.tensor,
    live: tl.tensor,
    rotary_dim: tl.constexpr,
    neox: tl.constexpr,
    shape: tl.constexpr,
) -> None:
    """`Rotary.apply`, for queries, probes and angles that start at these pointers."""
    half: tl.constexpr = rotary_dim // 2
    dims = tl.arange(0, triton.next_power_of_2(half))[None, :]
    mask = live[:, None] & (dims < half)
    first = dims if neox else 2 * dims
    second = first + (half if neox else 1)
    cos = tl.load(angles[:, None] + dims, mask)
    sin = tl.load(angles[:, None] + half + dims, mask)
    x = tl.load(sources[:, None] + first, mask).to(tl.float32)
    y = tl.load(sources[:, None] + second, mask).to(tl.float32)
    tl.store(targets[:, None] + first, x * cos - y * sin, mask)
    tl.store(targets[:, None] + second, y * cos + x * sin, mask)
    if rotary_dim < shape.head_size:
        rest = rotary_dim + tl.arange(0, triton.next_power_of_2(shape.head_size - rotary_dim))
        still = live[:, None] & (rest < shape.head_size)[None, :]
        numbers = tl.load(sources[:, None] + rest[None, :], still)
        tl.store(targets[:, None] + rest[None, :], numbers, still)


@triton.jit(do_not_specialize=["tasks", "layer", "step_pairs"])
def _probe_masses(
    step: Step,
    tasks: tl.tensor,
    layer: tl.tensor,
    probes: tl.tensor,
    probes_stride: tl.tensor,
    log_masses: tl.tensor,  # [kv_heads, step_pairs]
    step_pairs: tl.tensor,
    query: tl.tensor,
    query_stride: tl.tensor,
    angles: tl.tensor,
    rotary_dim: tl.constexpr,  # 0 if the probes are the queries themselves
    neox: tl.constexpr,
    spec: tl.constexpr,
) -> None:
    # The last tiles see the most of their copy, so they start first.
    tile, head = tl.num_programs(0) - 1 - tl.program_id(0), tl.program_id(1)
    context, first_token, tokens, start, end, copy_start, _ = _task_of(
        step, tasks, head, layer, spec.shape
    )
    if tile * spec.tiles.queries >= tokens * spec.group:
        return

    pairs = tile * spec.tiles.queries + tl.arange(0, spec.tiles.queries)
    live, kv_head = pairs < tokens * spec.group, head % spec.shape.kv_heads
    if rotary_dim > 0:
        _rotate(
            query + query_offsets(query_stride, first_token, kv_head, pairs, spec),
            probes + query_offsets(probes_stride, first_token, kv_head, pairs, spec),
            angles + (first_token + pairs // spec.group) * rotary_dim,
            live, rotary_dim, neox, spec.shape,
        )  # fmt: skip
        tl.debug_barrier()  # A thread goes on to read what others have written.
    asking = queries_at(probes, probes_stride, first_token, kv_head, pairs, live, spec)
    softmax = new_softmax(step, query_heads(kv_head, pairs, spec), True, spec)
    softmax = _attend_sinks(softmax, asking, step, context, start, spec)
    sight = Sight(pairs * 0, pairs * 0 + end - 1)
    softmax = attend_pages(softmax, asking, sight, step, context, start, end, False, spec)

    asking = queries_at(query, query_stride, first_token, kv_head, pairs, live, spec)
    sight = sight_of(step, context, first_token, tokens, pairs, spec)
    copy_end = tl.max(sight.last, 0) + 1
    softmax = attend_pages(softmax, asking, sight, step, context, copy_start, copy_end, False, spec)
    log_masses += kv_head.to(tl.int64) * step_pairs + first_token * spec.group
    tl.store(log_masses + pairs, softmax.peak + tl.log2(softmax.mass), live)


@triton.jit(do_not_specialize=["tasks", "layer", "step_pairs", "sums", "sums_stride", "maximum"])
def _probe_sums(
    step: Step,
    tasks: tl.tensor,
    layer: tl.tensor,
    probes: tl.tensor,
    stride: tl.tensor,
    log_masses: tl.tensor,  # [kv_heads, step_pairs]
    step_pairs: tl.tensor,
    sums: tl.tensor,  # [layers, kv_heads, columns]
    sums_stride: tl.tensor,
    maximum: tl.tensor,
    spec: tl.constexpr,
) -> None:
    # Keys stay and probes stream by, so the two sides trade tile sizes.
    held: tl.constexpr = spec.tiles.queries
    streamed: tl.constexpr = spec.tiles.entries
    tile, head = tl.program_id(0), tl.program_id(1)
    context, first_token, tokens, start, end, _, first_column = _task_of(
        step, tasks, head, layer, spec.shape
    )
    if start + tile * held >= end:
        return

    offsets = tile * held + tl.arange(0, held)
    live, kv_head = start + offsets < end, head % spec.shape.kv_heads
    keys = keys_at(step, paged_slots(context, start + offsets, live, spec.shape), live, spec.shape)
    keys = keys.to(probes.dtype.element_ty)
    log_masses += kv_head.to(tl.int64) * step_pairs + first_token * spec.group
    targets = sums + context.head.to(tl.int64) * sums_stride + first_column + offsets
    total = tl.load(targets, live, other=0.0)
    for first in tl.range(0, tokens * spec.group, streamed, num_stages=spec.tiles.stages):
        pairs = first + tl.arange(0, streamed)
        asked = pairs < tokens * spec.group
        asking = queries_at(probes, stride, first_token, kv_head, pairs, asked, spec)
        log_mass = tl.load(log_masses + pairs, asked, other=float("inf"))
        logits, factor = logits_of(keys, asking, context, spec)
        if maximum:
            log_p = fused(logits, factor * LOG2_E, -log_mass[None, :])
            total = tl.maximum(total, tl.exp2(tl.max(log_p, 1)))
        else:
            log_squares = fused(logits, factor * (2 * LOG2_E), -2 * log_mass[None, :])
            total += tl.sum(tl.exp2(log_squares), 1)
    tl.store(targets, total, live)
