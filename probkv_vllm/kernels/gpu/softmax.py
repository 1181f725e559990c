"""Device code for corrected attention: one online softmax over a packed run and its pages.

Logits are in base 2, which is the exponential that GPUs have.
"""

import math
from typing import NamedTuple

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Context, Step, packed_slots, paged_slots, vectors
from probkv_vllm.kernels.layout import Batch, Pool
from probkv_vllm.planning.geometry import ceil_div

LOG2_E = tl.constexpr(math.log2(math.e))
# Below any logit, but finite: a query that has seen no entry yet must not compute -inf + inf.
FLOOR = tl.constexpr(-1e30)
SHORTEST_SPLIT = tl.constexpr(256)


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
) -> Softmax:
    """Add entries `start` up to `end` of the "run", of "whole" paged tiles or of "masked" ones."""
    peak, mass, weighted = softmax
    for first in range(start, end, spec.tiles.entries):
        indices = first + tl.arange(0, spec.tiles.entries)
        live = indices < end
        if span == "run":
            slots, log_weights = packed_slots(step, context, indices, live, spec.shape)
        else:
            slots = paged_slots(context, indices, live, spec.shape)
        keys, mask = vectors(step.entries + slots * (2 * spec.shape.head_size), live, spec.shape)

        logits = logits_of(queries, tl.load(keys, mask, other=0.0), spec)
        if span == "run":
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
    """Attend to entries `start` up to `end`, counted through the run and then the pages.

    A query sees the whole run, and the paged indices up to its `last_seen`.
    """
    softmax = Softmax(
        tl.full([spec.tiles.queries], FLOOR, tl.float32),
        tl.full([spec.tiles.queries], 0, tl.float32),
        tl.full([spec.tiles.queries, spec.shape.width], 0, tl.float32),
    )
    run_end = tl.minimum(end, context.run_length)
    softmax = _sweep(
        softmax, queries, last_seen, step, context, start, run_end, "run", with_values, spec
    )

    start = tl.maximum(start - context.run_length, 0)
    end -= context.run_length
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


def useful_splits(pool: Pool, batch: Batch) -> int:
    """As many as the longest row that the block table could hold would use."""
    return ceil_div(batch.block_table.shape[1] * pool.geometry.block_size, SHORTEST_SPLIT.value)


@triton.jit
def split_length(entries: tl.tensor, splits: tl.tensor) -> tl.tensor:
    """How many of `entries` each of at most `splits` programs takes: whole tiles, and enough of
    them to be worth a program's start."""
    return (tl.maximum(entries - 1, 0) // (splits * SHORTEST_SPLIT) + 1) * SHORTEST_SPLIT
