"""A linear layer for the few tokens of a decode step, which is bound by reading the weights.

They go from memory straight to registers, in their own type and layout. A ticket is a *stripe* of
the weight's rows. A thread crosses it once for each *band* of tokens, and over those crossings
prefetches its next stripe at an even pace.
"""

import numpy as np
import torch
from torch import Tensor

from probkv_vllm.kernels.cpu.codegen import simd
from probkv_vllm.kernels.cpu.codegen.maths import fold_four
from probkv_vllm.kernels.cpu.codegen.operands import (
    add_products,
    copy_operands,
    load_operands,
    operand_columns,
)
from probkv_vllm.kernels.cpu.codegen.runtime import Floats, Int64s, Kernel, increment, scratch
from probkv_vllm.kernels.cpu.codegen.simd import Int, Pointer, Variable, Vector, emitted
from probkv_vllm.kernels.cpu.codegen.spec import LINE_BYTES, Spec
from probkv_vllm.kernels.cpu.views import address, pair_spec
from probkv_vllm.planning.geometry import ceil_div

QUAD = 4  # rows of the weight whose sums are finished together
STRIPE = 8 * QUAD


def suits(weight: Tensor) -> bool:
    outputs, depth = weight.shape
    whole = outputs % QUAD == 0 and depth % pair_spec(weight.dtype).head_size == 0
    return whole and weight.is_contiguous()


def multiply(x: Tensor, weight: Tensor) -> Tensor:
    """x · weightᵀ in float32, for an `x` of [tokens, depth] and a weight that `suits`."""
    (tokens, depth), outputs, dtype = x.shape, weight.shape[0], weight.dtype
    if depth != weight.shape[1]:
        raise ValueError(f"Cannot multiply {tuple(x.shape)} by a weight of {tuple(weight.shape)}.")
    x, out = x.contiguous(), torch.empty(tokens, outputs, dtype=torch.float32)
    if tokens:
        operands = address(x, dtype), address(weight, dtype), out.data_ptr()
        _multiply(pair_spec(dtype), torch.get_num_threads(), *operands, tokens, outputs, depth)
    return out


@Kernel
def _multiply(
    spec: Spec,
    tickets: Int64s,
    x: int,
    weight: int,
    out: Floats,
    tokens: int,
    outputs: int,
    depth: int,
) -> None:
    operands = scratch((tokens, depth // spec.packing), np.float32)
    for i in range(0, tokens * depth, spec.head_size):
        copy_operands(spec, x + i * spec.itemsize, operands, i // spec.packing)
    bands, row_bytes = -(-tokens // spec.band), depth * spec.itemsize
    pace = LINE_BYTES // bands

    first = increment(tickets, 0) * STRIPE
    while first < outputs:
        following = increment(tickets, 0) * STRIPE
        ahead = weight + (following if following < outputs else first) * row_bytes
        for band in range(bands):
            top, bottom = band * tokens // bands, (band + 1) * tokens // bands
            for n in range(first, min(first + STRIPE, outputs), QUAD):
                rows, at = weight + n * row_bytes, top * outputs + n
                _dots(
                    spec, operands[top:], bottom - top, rows, depth, out, at, outputs, ahead, pace
                )
                ahead += QUAD * row_bytes // bands
        first = following


@emitted
def _dots(
    spec: Spec,
    x: Pointer,  # [tokens, depth], as operands
    tokens: Int,
    rows: Int,  # the address of [QUAD, depth]
    depth: Int,
    out: Pointer,
    at: Int,
    stride: Int,
    ahead: Int,
    pace: Int,  # the bytes that `ahead` advances for each line of `rows`
) -> None:
    """out[at + m · stride + n] ← x[m] · rows[n]."""
    lanes, pairs = spec.lanes, depth // spec.head_size
    lines = ceil_div(QUAD * lanes * spec.packing * spec.itemsize, LINE_BYTES)
    for band in simd.cases(tokens, range(1, spec.band + 1)):
        sums = [[Variable(Vector.full(lanes, -0.0)) for _ in range(QUAD)] for _ in range(band)]
        # In one loop, LLVM would hold each load for its second vector, and spill sums to do so.
        for half, column in enumerate(operand_columns(spec)):
            for pair in simd.loop(pairs):
                for line in range(lines):
                    simd.prefetch(ahead + pace * ((pairs * half + pair) * lines + line), level=2)
                k = pair * spec.head_size
                for n in range(QUAD):
                    weights = load_operands(spec, rows + (depth * n + k) * spec.itemsize, column)
                    for m in range(band):
                        factor = x.load((pairs * m + pair) * spec.operands + column, lanes)
                        sums[m][n].set(add_products(spec, sums[m][n].get(), factor, weights))
        for m in range(band):
            out.store(at + stride * m, fold_four([variable.get() for variable in sums[m]]))
