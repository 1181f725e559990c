"""Triton's interpreter, with bfloat16 and fp8 that work, and with cheaper calls."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import triton.language as tl
from triton.runtime import interpreter
from triton.runtime.interpreter import (
    GridExecutor,
    InterpretedFunction,
    InterpreterBuilder,
    TensorHandle,
    _get_np_dtype,
    _patch_lang,
    interpreter_builder,
)
from triton.runtime.jit import JITFunction

_interpreted, _scalar_dtype = cache(InterpretedFunction), cache(_get_np_dtype)
_stock_execute = GridExecutor.__call__
_stock_dot, _stock_cast = InterpreterBuilder.create_dot, InterpreterBuilder.cast_impl


@contextmanager
def interpreting() -> Iterator[None]:
    """Run every Triton kernel on the CPU, for the length of a `with` block.

    `TRITON_INTERPRET` would have to be set before anything imports Triton, would last as long as
    the process, and would pass to its children. Here a kernel can be interpreted, then compiled.
    """
    with patch.multiple(JITFunction, run=_launch, __call__=_call), mend():
        yield


def mend() -> ExitStack:
    """Until the result is closed. A process under `TRITON_INTERPRET` needs only this."""
    patches = ExitStack()
    mended: dict[object, dict[str, Any]] = {
        GridExecutor: {"__call__": _execute},
        # Triton's own call prepares all of `tl` again, which takes longer than most functions do.
        InterpretedFunction: {"__call__": _call},
        InterpreterBuilder: {
            "create_dot": _dot,
            "create_fmul": _multiply,
            "cast_impl": _cast,
            "create_fp_to_fp": _cast,
        },
        # It would test each integer sum and product for overflow, and then ignore the result.
        interpreter_builder: {
            "options": replace(interpreter_builder.options, sanitize_overflow=False)
        },
        interpreter: {"_get_np_dtype": _numpy_dtype},
    }
    for owner, methods in mended.items():
        patches.enter_context(patch.multiple(owner, **methods))
    return patches


def _launch(kernel: JITFunction, *args: Any, **kwargs: Any) -> None:
    _interpreted(kernel.fn).run(*args, **kwargs)


def _execute(executor: GridExecutor, *args: Any, **kwargs: Any) -> None:
    # A launch prepares `tl` for interpreting, but `tl.max` and its kin are written in `tl.core`.
    core = _patch_lang(tl.max.fn)
    try:
        with np.errstate(all="ignore"):  # Masked lanes may divide 0 by 0, as they do on a GPU.
            _stock_execute(executor, *args, **kwargs)
    finally:
        core.restore()


def _call(function: JITFunction | InterpretedFunction, *args: Any, **kwargs: Any) -> Any:
    return _interpreted(function.fn).rewrite()(*args, **kwargs)


def _numpy_dtype(kind: tl.dtype) -> np.dtype[Any]:
    """Triton builds its table of types anew for each operation."""
    return _scalar_dtype(tl.uint64 if kind.scalar.is_ptr() else kind.scalar)


# NumPy has neither bfloat16 nor fp8, so the interpreter keeps their bits in integers. Left alone,
# it multiplies those integers, and does not round as a GPU does.
_AS_BITS = {
    tl.bfloat16: (torch.bfloat16, torch.uint16),
    tl.float8e4nv: (torch.float8_e4m3fn, torch.uint8),
    tl.float8e5: (torch.float8_e5m2, torch.uint8),
}


def _dot(builder: InterpreterBuilder, left: TensorHandle, right: TensorHandle, *rest: Any) -> Any:
    wide = (builder.cast_impl(side, tl.float32) for side in (left, right))
    return _stock_dot(builder, *wide, *rest)


def _multiply(builder: InterpreterBuilder, left: TensorHandle, right: TensorHandle) -> TensorHandle:
    if left.dtype.scalar not in _AS_BITS:
        return builder.binary_op(left, right, np.multiply)
    wide = (builder.cast_impl(side, tl.float32) for side in (left, right))
    return builder.cast_impl(_multiply(builder, *wide), left.dtype)


def _cast(
    builder: InterpreterBuilder, source: TensorHandle, target: tl.dtype, *_rounding: Any
) -> TensorHandle:
    if kinds := _AS_BITS.get(source.dtype.scalar):
        source = TensorHandle(torch.tensor(source.data).view(kinds[0]).float().numpy(), tl.float32)
    if kinds := _AS_BITS.get(target.scalar):
        bits = torch.tensor(source.data).to(kinds[0]).view(kinds[1])
        return TensorHandle(bits.numpy(), target.scalar)
    return _stock_cast(builder, source, target)
