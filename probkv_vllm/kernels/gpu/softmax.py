"""Device code for corrected attention: one online softmax over a head's runs and its pages.

Logits are in base 2, which is the exponential that GPUs have.
"""

import math
from typing import NamedTuple

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import (
    Context,
    Step,
    packed_slots,
    paged_slots,
    run_of,
    vectors,
)
from probkv_vllm.kernels.layout import Batch, Pool
from probkv_vllm.planning.geometry import ceil_div

LOG2_E = tl.constexpr(math.log2(math.e))
# Below any logit, but finite: a query that has seen no entry yet must not compute -inf + inf.
FLOOR = tl.constexpr(-1e30)
SHORTEST_SPLIT = tl.constexpr(256)
# Runs whose borders a program holds at once. A table read for each tile would stall its pipeline.
RUNS_AT_ONCE = tl.constexpr(16)


class Softmax(NamedTuple):
    """Running sums for a tile of queries, scaled by 2^-peak."""

    peak: tl.tensor  # [queries]
    mass: tl.tensor  # [queries]: Σ 2^logit
    weighted: tl.tensor  # [queries, width]: Σ 2^logit · v


@triton.jit
def logits_of(left: tl.tensor, right: tl.tensor, spec: tl.constexpr) -> tl.tensor:
    """[len(left), len(right)], before log-weights. Either side may be the queries."""
    products = tl.dot(left, tl.trans(right), input_precision="ieee")
    if spec.softcap > 0:
        # tanh, from an exponential that every backend and the interpreter have.
        growth = tl.exp2(products * (2 * LOG2_E * spec.scale / spec.softcap))
        logits = (1 - 2 / (growth + 1)) * (LOG2_E * spec.softcap)
    else:
        logits = products * (LOG2_E * spec.scale)
    return logits


@triton.jit
def corrected(logits: tl.tensor, log_weights: tl.tensor) -> tl.tensor:
    # Fused by hand, so that both passes of scoring round a large weight in the same way.
    return tl.fma(tl.broadcast_to(log_weights, logits.shape), LOG2_E, logits)


@triton.jit
def empty_softmax(spec: tl.constexpr) -> Softmax:
    return Softmax(
        tl.full([spec.tiles.queries], FLOOR, tl.float32),
        tl.full([spec.tiles.queries], 0, tl.float32),
        tl.full([spec.tiles.queries, spec.shape.width], 0, tl.float32),
    )


@triton.jit
def _sweep(
    softmax: Softmax,
    queries: tl.tensor,
    last_seen: tl.tensor,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    span: tl.constexpr,
    with_values: tl.constexpr,
    spec: tl.constexpr,
    shifts: tl.tensor = None,
    ends: tl.tensor = None,
) -> Softmax:
    """Add entries `start` up to `end`: of one "run" with its shift, of several "runs" with their
    `shifts` and `ends`, of "whole" paged tiles or of "masked" ones."""
    peak, mass, weighted = softmax
    # The search among runs takes the registers that a second tile in flight would need.
    stages: tl.constexpr = min(3, spec.tiles.stages) if span == "runs" else None
    for first in tl.range(start, end, spec.tiles.entries, num_stages=stages):
        indices = first + tl.arange(0, spec.tiles.entries)
        live = indices < end
        if span == "run":
            slots, log_weights = packed_slots(step, context, indices + shifts, live, spec.shape)
        elif span == "runs":
            # Shifts never fall, so an entry's is the least among the runs that end after it.
            later = tl.where(indices[:, None] < ends[None, :], shifts[None, :], 2**31 - 1)
            places = indices + tl.min(later, 1)
            slots, log_weights = packed_slots(step, context, places, live, spec.shape)
        else:
            slots = paged_slots(context, indices, live, spec.shape)
        keys, mask = vectors(step.entries + slots * (2 * spec.shape.head_size), live, spec.shape)

        logits = logits_of(queries, tl.load(keys, mask, other=0.0), spec)
        if span == "run" or span == "runs":
            logits = corrected(logits, log_weights[None, :])
        if span == "masked":
            logits = tl.where(indices[None, :] <= last_seen[:, None], logits, -float("inf"))

        new_peak = tl.maximum(peak, tl.max(logits, 1))
        decay = tl.exp2(peak - new_peak)
        terms = tl.exp2(logits - new_peak[:, None])
        peak = new_peak
        mass = mass * decay + tl.sum(terms, 1)
        if with_values:
            values = tl.load(keys + spec.shape.head_size, mask, other=0.0)
            weighted *= decay[:, None]
            weighted = tl.dot(terms.to(values.dtype), values, weighted, input_precision="ieee")
    return Softmax(peak, mass, weighted)


@triton.jit
def _sweep_chain(
    softmax: Softmax,
    queries: tl.tensor,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    with_values: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    """Add packed entries `start` up to `end`, in tiles that cross the borders between runs."""
    run = run_of(context.runs, tl.where(start > 0, context.segments, 1), start)
    while start < end:
        some = run + tl.arange(0, RUNS_AT_ONCE)
        ends = tl.load(context.runs + 2 * some, some < context.segments, other=0)
        shifts = tl.load(context.runs + 2 * some + 1, some < context.segments, other=0)
        stop = tl.minimum(tl.max(ends, 0), end)
        softmax = _sweep(
            softmax, queries, None, step, context, start, stop, "runs", with_values, spec,
            shifts, ends,
        )  # fmt: skip
        start, run = stop, run + RUNS_AT_ONCE
    return softmax


@triton.jit
def attend_pages(
    softmax: Softmax,
    queries: tl.tensor,
    last_seen: tl.tensor,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    causal: tl.constexpr,
    with_values: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    """Add paged indices `start` up to `end`, of which a query sees those up to its `last_seen`."""
    last_seen = tl.minimum(last_seen, end - 1)
    if causal:
        # Masks cost a tile of many queries dearly, and only those near the diagonal need one.
        seen_by_all = tl.maximum(tl.min(last_seen, 0) + 1 - start, 0)
        diagonal = start + seen_by_all // spec.tiles.entries * spec.tiles.entries
        softmax = _sweep(
            softmax, queries, last_seen, step, context, start, diagonal, "whole", with_values, spec
        )
        start = diagonal
    return _sweep(
        softmax, queries, last_seen, step, context, start, end, "masked", with_values, spec
    )


@triton.jit
def attend(
    queries: tl.tensor,
    last_seen: tl.tensor,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    causal: tl.constexpr,
    with_values: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    """Attend to entries `start` up to `end`, counted through the runs and then the pages.

    A query sees every packed entry, and the paged indices up to its `last_seen`.
    """
    softmax = empty_softmax(spec)
    first = tl.cast(start, tl.int32)
    packed_end = tl.minimum(end, context.packed_length)
    # A lone run needs no search for its borders.
    lone_end, shift = tl.where(context.segments == 1, packed_end, 0), tl.load(context.runs + 1)
    softmax = _sweep(
        softmax, queries, None, step, context, first, lone_end, "run", with_values, spec, shift
    )

    start = tl.maximum(start - context.packed_length, 0)
    end -= context.packed_length
    softmax = attend_pages(
        softmax, queries, last_seen, step, context, start, end, causal, with_values, spec
    )
    # Last, when least else is in registers: any earlier, decode and prefill would spill.
    if (context.segments > 1) & (first < packed_end):
        softmax = _sweep_chain(
            softmax, queries, step, context, first, packed_end, with_values, spec
        )
    return softmax


def useful_splits(pool: Pool, batch: Batch) -> int:
    """As many as the longest row that the block table could hold would use."""
    return ceil_div(batch.block_table.shape[1] * pool.geometry.block_size, SHORTEST_SPLIT.value)


@triton.jit
def split_length(entries: tl.tensor, splits: tl.tensor) -> tl.tensor:
    """How many of `entries` each of at most `splits` programs takes: whole tiles, and enough of
    them to be worth a program's start."""
    return (tl.maximum(entries - 1, 0) // (splits * SHORTEST_SPLIT) + 1) * SHORTEST_SPLIT
