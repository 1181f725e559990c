"""Linear layers for x86 CPUs, with no second copy of the weights.

A decode step is bound by reading them, so it takes them straight to registers. A prefill is left to
torch if the CPU has instructions for their type. Otherwise torch would emulate those, very slowly,
so they are widened a slab at a time for oneDNN, which is faster than MKL on AMD's CPUs.
"""

import torch
from torch import Tensor

from probkv_vllm.kernels.cpu import products
from probkv_vllm.kernels.cpu.codegen import spec

MAX_STREAMED_ROWS = 64
SLAB_ELEMENTS = 1 << 21

_NATIVE_FEATURE = {torch.bfloat16: "avx512_bf16", torch.float16: "avx512_fp16", torch.float32: ""}


def beats_torch(dtype: torch.dtype) -> bool:
    """Whether `linear` is the faster choice on this CPU."""
    if dtype not in _NATIVE_FEATURE or not _has("avx2"):
        return False
    return not _has(_NATIVE_FEATURE[dtype]) or (dtype == torch.bfloat16 and spec.DOTS_BFLOAT16)


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`torch.nn.functional.linear`, summed in float32 and rounded once."""
    return (_opaque_linear if torch.compiler.is_compiling() else _linear)(x, weight, bias)


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    weight = weight.data  # vLLM's parameter classes intercept every call, in Python.
    rows = x.reshape(-1, x.shape[-1])
    if rows.shape[0] <= MAX_STREAMED_ROWS and products.suits(weight):
        out = products.multiply(rows, weight)
        out = (out if bias is None else out.add_(bias)).to(x.dtype)
    elif _has(_NATIVE_FEATURE[weight.dtype]):
        out = torch.nn.functional.linear(rows, weight, bias)
    else:
        out = _in_slabs(rows, weight, bias)
    return out.view(*x.shape[:-1], weight.shape[0])


def _in_slabs(rows: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    out, wide = rows.new_empty(len(rows), len(weight)), rows.float().contiguous()
    step = max(1, SLAB_ELEMENTS // weight.shape[1])
    for start in range(0, len(weight), step):
        slab = slice(start, start + step)
        shift = None if bias is None else bias[slab].float()
        out[:, slab] = torch.ops.mkldnn._linear_pointwise(
            wide, weight[slab].float(), shift, "none", [], ""
        )
    return out


def _has(feature: str) -> bool:
    return bool(torch.cpu.get_capabilities().get(feature))


# torch.compile cannot trace into Numba.
_opaque_linear = torch.library.custom_op("probkv::cpu_linear", _linear, mutates_args=())
_opaque_linear.register_fake(lambda x, weight, bias: x.new_empty(*x.shape[:-1], len(weight)))
