"""Device code that takes a softmax through a head's runs and its pages, each by its own loop."""

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Context, Step, run_of, runs_from
from probkv_vllm.kernels.gpu.quantised import attend_quantised, rotated_queries
from probkv_vllm.kernels.gpu.queries import Sight
from probkv_vllm.kernels.gpu.softmax import Softmax, sweep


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
    packed_end = tl.where(context.quantised, 0, tl.minimum(end, context.packed_length))
    if not spec.window:
        # A lone run needs no search for its borders.
        lone_end, shift = tl.where(context.segments == 1, packed_end, 0), tl.load(context.runs + 1)
        softmax = sweep(
            softmax, queries, sight, step, context, start, lone_end, "run", with_values, spec, shift
        )
    first, stop = tl.maximum(start - context.packed_length, 0), end - context.packed_length
    softmax = attend_pages(softmax, queries, sight, step, context, first, stop, with_values, spec)
    # Last, when least else is in registers: any earlier, decode and prefill would spill.
    if not spec.window and (context.segments > 1) & (start < packed_end):
        softmax = _attend_chain(
            softmax, queries, step, context, start, packed_end, with_values, spec
        )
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
            softmax = sweep(
                softmax, queries, sight, step, context, start, edge, "masked", with_values, spec
            )
            start = edge
        diagonal = start + tl.maximum(tl.min(sight.last, 0) + 1 - start, 0) // tile * tile
        softmax = sweep(
            softmax, queries, sight, step, context, start, diagonal, "whole", with_values, spec
        )
        start = diagonal
    return sweep(softmax, queries, sight, step, context, start, end, "masked", with_values, spec)


@triton.jit
def _attend_chain(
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
        run, stop, shifts, ends = runs_from(context, run, end)
        softmax = sweep(
            softmax, queries, None, step, context, start, stop, "runs", with_values, spec,
            shifts, ends,
        )  # fmt: skip
        start = stop
    return softmax
