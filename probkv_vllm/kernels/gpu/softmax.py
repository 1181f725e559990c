"""Device code for one online softmax over a stretch of entries, a tile at a time.

Peaks are in base 2, which is the exponential that GPUs have.
"""

import math
from typing import NamedTuple

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import (
    Context,
    Step,
    exact_slots,
    first_run,
    paged_slots,
    strips_from,
    tile_in,
)
from probkv_vllm.kernels.gpu.queries import Sight
from probkv_vllm.kernels.gpu.slots import entries_at

LOG2_E = tl.constexpr(math.log2(math.e))
# Below any logit, but finite: a query that has seen no entry yet must not compute -inf + inf.
FLOOR = tl.constexpr(-1e30)


class Softmax(NamedTuple):
    """Running sums for a tile of queries, scaled by 2^-peak."""

    peak: tl.tensor  # [queries]
    mass: tl.tensor  # [queries]: Σ exp(logit)
    weighted: tl.tensor  # [queries, width]: Σ exp(logit) · v, without the values' scale


@triton.jit
def logits_of(
    left: tl.tensor, right: tl.tensor, context: Context, spec: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """[len(left), len(right)], before log-weights, and a factor that they have yet to be multiplied
    by: fused with the next addition, that costs nothing. Either side may be the queries."""
    return capped(tl.dot(left, tl.trans(right), input_precision="ieee"), context, spec)


@triton.jit
def capped(logits: tl.tensor, context: Context, spec: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The same, from the products."""
    factor = context.key_scale * spec.scale
    if spec.softcap > 0:
        # tanh, from an exponential that every backend and the interpreter have.
        logits = 1 - 2 / (tl.exp2(logits * (factor * (2 * LOG2_E / spec.softcap))) + 1)
        factor = tl.full([], spec.softcap, tl.float32)
    return logits, factor


@triton.jit
def fused(logits: tl.tensor, factor: tl.tensor, addend: tl.tensor) -> tl.tensor:
    # By hand, so that both passes of scoring round a large weight in the same way.
    factors = tl.full(logits.shape, factor, tl.float32)
    return tl.fma(logits, factors, tl.broadcast_to(addend, logits.shape))


@triton.jit
def new_softmax(
    step: Step, query_heads: tl.tensor, first: tl.tensor, spec: tl.constexpr
) -> Softmax:
    """Of the programs that share a softmax, the `first` starts it with the layer's sinks."""
    peak = tl.full([spec.tiles.queries], FLOOR, tl.float32)
    mass = tl.full([spec.tiles.queries], 0, tl.float32)
    if spec.sinks:
        peak = tl.where(first, tl.maximum(tl.load(step.sinks + query_heads) * LOG2_E, peak), peak)
        mass = tl.where(first, 1.0, mass)
    return Softmax(peak, mass, tl.full([spec.tiles.queries, spec.shape.width], 0, tl.float32))


@triton.jit
def soften(
    peak: tl.tensor, mass: tl.tensor, logits: tl.tensor, factor: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Add `factor * logits`: the new peak and mass, the new terms, and the older ones' decay."""
    new_peak = tl.maximum(peak, tl.max(logits, 1) * (factor * LOG2_E))
    decay = tl.exp2(peak - new_peak)
    terms = tl.exp2(fused(logits, factor * LOG2_E, -new_peak[:, None]))
    return new_peak, mass * decay + tl.sum(terms, 1), terms, decay


@triton.jit
def sweep_pages(
    softmax: Softmax,
    queries: tl.tensor,
    sight: Sight,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    masked: tl.constexpr,
    with_values: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    """Add the paged indices `start` up to `end`: whole tiles that all see, unless `masked`."""
    tile: tl.constexpr = spec.tiles.entries
    # A tile's address comes from a table, which takes half of the stages. And Triton loses track of
    # the addresses' alignment in some loops that do not count from 0.
    for passed in tl.range(0, end - start, tile, num_stages=2 * spec.tiles.stages - 1):
        indices = start + passed + tl.arange(0, tile)
        live = indices < end if masked else tl.full([tile], True, tl.int1)
        slots = paged_slots(context, indices, live, spec.shape)
        keys, values, mask = entries_at(step.entries, slots, live, spec.shape)
        keys = tl.load(keys, mask, other=0.0).to(queries.dtype)
        logits, factor = logits_of(queries, keys, context, spec)
        if masked:
            seen = indices[None, :] <= sight.last[:, None]
            if spec.window:
                seen &= indices[None, :] >= sight.first[:, None]
            logits = tl.where(seen, logits, -float("inf"))
        softmax = _add(softmax, logits, factor, values, mask, queries.dtype, with_values)
    return softmax


@triton.jit
def sweep_runs(
    softmax: Softmax,
    queries: tl.tensor,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    with_values: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    """Add the entries `start` up to `end` of an exact chain."""
    tile: tl.constexpr = spec.tiles.entries
    run = first_run(context, start)
    while start < end:
        strips = strips_from(context, run, start, end, tile, spec.shape.exact_per_block)
        # Triton copies every load ahead, log-weights too, only in a loop that names its stages.
        for number in tl.range(strips.tiles, num_stages=spec.tiles.stages):
            block, offsets, live = tile_in(strips, number, tile)
            slots, log_weights = exact_slots(step, block, offsets, live, spec.shape)
            keys, values, mask = entries_at(step.entries, slots, live, spec.shape)
            keys = tl.load(keys, mask, other=0.0).to(queries.dtype)
            logits, factor = logits_of(queries, keys, context, spec)
            logits = fused(logits, factor, log_weights[None, :])
            softmax = _add(softmax, logits, 1.0, values, mask, queries.dtype, with_values)
        run, start = strips.next_run, strips.next_entry
    return softmax


@triton.jit
def _add(
    softmax: Softmax,
    logits: tl.tensor,
    factor: tl.tensor,
    values: tl.tensor,
    mask: tl.tensor,
    like: tl.constexpr,
    with_values: tl.constexpr,
) -> Softmax:
    """`values` are pointers."""
    peak, mass, terms, decay = soften(softmax.peak, softmax.mass, logits, factor)
    weighted = softmax.weighted
    if with_values:
        values = tl.load(values, mask, other=0.0).to(like)
        weighted = tl.dot(terms.to(like), values, weighted * decay[:, None], input_precision="ieee")
    return Softmax(peak, mass, weighted)
