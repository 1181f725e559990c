"""Linear layers for x86 CPUs that lack instructions for the model's type.

Torch emulates 16-bit products there, very slowly. These are done in float32, with no second copy
of the weights: a decode step is bound by reading them, so it widens them in registers, and a
prefill widens them a slab at a time for oneDNN, which is faster than MKL on AMD's CPUs.
"""

from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray
from torch import Tensor

from probkv_vllm.cpu_platform.jit import cached_jit

MAX_STREAMED_ROWS = 64
SLAB_ELEMENTS = 1 << 21

# Numba has no 16-bit floats, so they travel as integers, whose sign says which they are.
_CARRIERS = {torch.bfloat16: torch.uint16, torch.float16: torch.int16, torch.float32: torch.float32}
_NATIVE_FEATURE = {torch.bfloat16: "avx512_bf16", torch.float16: "avx512_fp16"}


def beats_torch(dtype: torch.dtype) -> bool:
    """Whether `linear` is the faster choice on this CPU."""
    features = torch.cpu.get_capabilities()
    native = dtype in _NATIVE_FEATURE and features.get(_NATIVE_FEATURE[dtype])
    return dtype in _CARRIERS and bool(features.get("avx2")) and not native


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`torch.nn.functional.linear`, summed in float32 and rounded once."""
    return (_opaque_linear if torch.compiler.is_compiling() else _linear)(x, weight, bias)


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    rows = x.reshape(-1, x.shape[-1]).float().contiguous()
    weight = weight.data  # vLLM's parameter classes intercept every call, in Python.
    if len(rows) <= MAX_STREAMED_ROWS and len(weight) % 4 == 0:
        out = torch.from_numpy(_stream(rows.numpy(), weight.view(_CARRIERS[weight.dtype]).numpy()))
        out = (out if bias is None else out.add_(bias)).to(x.dtype)
    else:
        out = x.new_empty(len(rows), len(weight))
        step = max(1, SLAB_ELEMENTS // weight.shape[1])
        for start in range(0, len(weight), step):
            slab = slice(start, start + step)
            shift = None if bias is None else bias[slab].float()
            out[:, slab] = torch.ops.mkldnn._linear_pointwise(
                rows, weight[slab].float(), shift, "none", [], ""
            )
    return out.view(*x.shape[:-1], len(weight))


# torch.compile cannot trace into Numba.
_opaque_linear = torch.library.custom_op("probkv::cpu_linear", _linear, mutates_args=())
_opaque_linear.register_fake(lambda x, weight, bias: x.new_empty(*x.shape[:-1], len(weight)))


@intrinsic
def _widen(typing_context: Any, carrier: Any) -> Any:
    """One weight as a float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (value,) = args
        if carrier == numba.uint16:
            word = ir.IntType(32)
            return builder.bitcast(builder.shl(builder.zext(value, word), word(16)), ir.FloatType())
        if carrier == numba.int16:
            return builder.fpext(builder.bitcast(value, ir.HalfType()), ir.FloatType())
        return value

    return numba.float32(carrier), emit


@cached_jit(parallel=True, fastmath={"reassoc", "contract"})
def _stream(x: NDArray[np.float32], w: NDArray[Any]) -> NDArray[np.float32]:
    """x · wᵀ, reading w once. A tile of 3 × 4 sums, with its operands, fills AVX2's registers."""
    rows, depth = x.shape
    out = np.empty((rows, len(w)), np.float32)
    tiled = rows - rows % 3
    for tile in numba.prange(len(w) // 4):
        n = 4 * tile
        for m in range(0, tiled, 3):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = np.float32(0)
            for k in range(depth):
                a, b, c = x[m, k], x[m + 1, k], x[m + 2, k]
                w0, w1 = _widen(w[n, k]), _widen(w[n + 1, k])
                w2, w3 = _widen(w[n + 2, k]), _widen(w[n + 3, k])
                a0, b0, c0 = a0 + a * w0, b0 + b * w0, c0 + c * w0
                a1, b1, c1 = a1 + a * w1, b1 + b * w1, c1 + c * w1
                a2, b2, c2 = a2 + a * w2, b2 + b * w2, c2 + c * w2
                a3, b3, c3 = a3 + a * w3, b3 + b * w3, c3 + c * w3
            _store(out[m], n, a0, a1, a2, a3)
            _store(out[m + 1], n, b0, b1, b2, b3)
            _store(out[m + 2], n, c0, c1, c2, c3)
        for m in range(tiled, rows):
            a0 = a1 = a2 = a3 = np.float32(0)
            for k in range(depth):
                a = x[m, k]
                a0, a1 = a0 + a * _widen(w[n, k]), a1 + a * _widen(w[n + 1, k])
                a2, a3 = a2 + a * _widen(w[n + 2, k]), a3 + a * _widen(w[n + 3, k])
            _store(out[m], n, a0, a1, a2, a3)
    return out


@numba.njit
def _store(row: NDArray[np.float32], n: int, *sums: np.float32) -> None:
    row[n], row[n + 1], row[n + 2], row[n + 3] = sums
