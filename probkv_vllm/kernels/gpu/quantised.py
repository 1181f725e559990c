"""Device code that takes a softmax through quantised runs, without undoing their rotation.

The queries are scaled and rotated once, the products are with the codes themselves, and the sum of
values is rotated back at the end. Until then it must hold nothing else, so these runs go first.
"""

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Context, Step, places_in_runs, run_of, runs_from
from probkv_vllm.kernels.gpu.codes import load_codes, rotate
from probkv_vllm.kernels.gpu.slots import arena_places, basis_at
from probkv_vllm.kernels.gpu.softmax import Softmax, capped, fused, soften


@triton.jit
def attend_quantised(
    softmax: Softmax,
    queries: tl.tensor,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    with_values: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    """Add packed entries `start` up to `end`. Their values stay rotated, until `rotated_back`."""
    peak, mass, weighted = softmax
    like: tl.constexpr = queries.dtype
    scales, centre = basis_at(step.basis, context.head, spec.shape)
    queries = rotate((queries.to(tl.float32) * scales[None, :]).to(like), spec.shape)
    offsets, queries = tl.sum(queries * centre[None, :], 1), queries.to(like)

    run = run_of(context.runs, tl.where(start > 0, context.segments, 1), start)
    while start < end:
        run, stop, shifts, ends = runs_from(context, run, end)
        for passed in tl.range(0, stop - start, spec.tiles.entries, num_stages=spec.tiles.stages):
            indices = start + passed + tl.arange(0, spec.tiles.entries)
            places, live = places_in_runs(indices, shifts, ends).to(tl.uint32), indices < stop
            where = arena_places(context.chain, places, live, spec.shape.quantised_per_block)
            loaded = load_codes(step.entries, *where, live, spec.shape)

            logits = tl.dot(queries, tl.trans(loaded.keys.to(like)), input_precision="ieee")
            logits = logits * loaded.key_steps[None, :] + offsets[:, None]
            logits, factor = capped(logits, context, spec)
            logits = fused(logits, factor, loaded.log_weights[None, :])
            peak, mass, terms, decay = soften(peak, mass, logits, 1.0)
            if with_values:
                terms = (terms * loaded.value_steps[None, :]).to(like)
                weighted *= decay[:, None]
                weighted = tl.dot(terms, loaded.values.to(like), weighted, input_precision="ieee")
        start = stop
    return Softmax(peak, mass, weighted)


@triton.jit
def rotated_back(softmax: Softmax, like: tl.constexpr, shape: tl.constexpr) -> Softmax:
    """As a mean, the sum fits the type `like`."""
    peak, mass, weighted = softmax
    mean = weighted * (1 / tl.where(mass > 0, mass, 1.0))[:, None]
    return Softmax(peak, mass, rotate(mean.to(like), shape) * mass[:, None])
