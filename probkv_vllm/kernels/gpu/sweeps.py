"""Device code that takes a softmax through a head's runs and its pages, each by its own loop."""

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Context, Step
from probkv_vllm.kernels.gpu.quantised import attend_quantised, rotated_queries
from probkv_vllm.kernels.gpu.queries import Sight
from probkv_vllm.kernels.gpu.softmax import Softmax, sweep_pages, sweep_runs


@triton.jit
def mass_over(
    softmax: Softmax,
    queries: tl.tensor,
    sight: Sight,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    spec: tl.constexpr,
) -> Softmax:
    """Like `attend`, with runs of either format and without values."""
    if not spec.window and context.quantised & (start < context.packed_length):
        rotated, centred = rotated_queries(
            queries, step.basis, step.signs, context.head, spec.shape
        )
        softmax = attend_quantised(
            softmax, rotated, centred, step, context, start, end, False, spec
        )
    return attend(softmax, queries, sight, step, context, start, end, False, spec)


@triton.jit
def attend(
    softmax: Softmax,
    queries: tl.tensor,
    sight: Sight,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    with_values: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    """Add entries `start` up to `end`, counted through the runs and then the pages.

    A query sees every packed entry, and the paged ones in its `sight`. Quantised runs are left out.
    """
    first, stop = tl.maximum(start - context.packed_length, 0), end - context.packed_length
    if first < stop:
        softmax = attend_pages(
            softmax, queries, sight, step, context, first, stop, with_values, spec
        )
    # Last, when least else is in registers.
    if not spec.window:
        end = tl.where(context.quantised, 0, tl.minimum(end, context.packed_length))
        softmax = sweep_runs(softmax, queries, step, context, start, end, with_values, spec)
    return softmax


@triton.jit
def attend_pages(
    softmax: Softmax,
    queries: tl.tensor,
    sight: Sight,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    with_values: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    """Add the paged indices from `start` up to `end` that are in each query's `sight`."""
    tile: tl.constexpr = spec.tiles.entries
    sight = Sight(sight.first, tl.minimum(sight.last, end - 1))
    # Masks cost a tile of many queries dearly, and only the tiles at the edges need one.
    if not spec.decode_queries:
        if spec.window:
            hidden_from_some = tl.maximum(tl.max(sight.first, 0) - start, 0)
            edge = tl.minimum(start + (hidden_from_some + tile - 1) // tile * tile, end)
            softmax = sweep_pages(
                softmax, queries, sight, step, context, start, edge, True, with_values, spec
            )
            start = edge
        diagonal = start + tl.maximum(tl.min(sight.last, 0) + 1 - start, 0) // tile * tile
        softmax = sweep_pages(
            softmax, queries, sight, step, context, start, diagonal, False, with_values, spec
        )
        start = diagonal
    return sweep_pages(softmax, queries, sight, step, context, start, end, True, with_values, spec)
