"""Device code that takes a softmax through quantised runs, without undoing their rotation.

The queries are scaled and rotated once, the products are with the codes themselves, and the values
are summed as they are stored. The caller rotates that sum back.
"""

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Context, Step, first_run, strips_from, tile_in
from probkv_vllm.kernels.gpu.codes import load_codes, rotate
from probkv_vllm.kernels.gpu.slots import basis_at
from probkv_vllm.kernels.gpu.softmax import Softmax, capped, fused, soften


@triton.jit
def rotated_queries(
    queries: tl.tensor, basis: tl.tensor, signs: tl.tensor, head: tl.tensor, shape: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """And their products with the head's centre."""
    scales, centre = basis_at(basis, head, shape)
    rotated = rotate((queries.to(tl.float32) * scales[None, :]).to(queries.dtype), signs, shape)
    return rotated.to(queries.dtype), tl.sum(rotated * centre[None, :], 1)


@triton.jit
def attend_quantised(
    softmax: Softmax,
    queries: tl.tensor,
    centred: tl.tensor,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    with_values: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    """Add those of the entries `start` up to `end` that are packed. Their values stay rotated."""
    end = tl.minimum(end, context.packed_length)
    peak, mass, weighted = softmax
    like: tl.constexpr = queries.dtype
    tile: tl.constexpr = spec.tiles.quantised
    run = first_run(context, start)
    while start < end:
        strips = strips_from(context, run, start, end, tile, spec.shape.quantised_per_block)
        for number in tl.range(strips.tiles, num_stages=spec.tiles.stages):
            block, offsets, live = tile_in(strips, number, tile)
            loaded = load_codes(step.entries, block, offsets, live, spec.shape, like, spec.ptx)

            logits = tl.dot(queries, tl.trans(loaded.key_levels), input_precision="ieee")
            logits = logits * loaded.key_steps[None, :] + centred[:, None]
            logits, factor = capped(logits, context, spec)
            logits = fused(logits, factor, loaded.log_weights[None, :])
            peak, mass, terms, decay = soften(peak, mass, logits, 1.0)
            if with_values:
                values = loaded.value_levels * loaded.value_steps.to(like)[:, None]
                weighted *= decay[:, None]
                weighted = tl.dot(terms.to(like), values, weighted, input_precision="ieee")
        run, start = strips.next_run, strips.next_entry
    return Softmax(peak, mass, weighted)
