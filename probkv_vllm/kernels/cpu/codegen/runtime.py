"""Compile a kernel to a C function, cache it on disk, and run it on torch's own threads.

Numba's thread pool would be a second one in the process, and each would spin while the other
works. So a kernel is the body of an OpenMP parallel region, started in the runtime that torch uses.
Every thread gets the same arguments, and draws tickets from a counter to find its work.
"""

import ctypes
import hashlib
import struct
from array import array
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, TypeAlias

import torch
from numba import cfunc, njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from probkv_vllm.kernels.cpu.codegen.spec import LINE_BYTES, Spec, SpecType

# An address to the caller, and an array without bounds to the kernel.
Bytes: TypeAlias = Annotated[Any, types.CPointer(types.uint8)]
Int32s: TypeAlias = Annotated[Any, types.CPointer(types.int32)]
Int64s: TypeAlias = Annotated[Any, types.CPointer(types.int64)]
Floats: TypeAlias = Annotated[Any, types.CPointer(types.float32)]

# Only compiled code calls these functions, and wrappers for Python are slow to compile.
jit = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Kernel:
    """A function of a spec, of zeroed counters and then of its own arguments.

    Their annotations are the calling convention: ints, floats, pointers, and named tuples of
    those, which the caller passes flattened.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._name = function.__name__.strip("_")
        self._body = jit(function)
        _, *annotations, _ = function.__annotations__.values()
        self._arguments = types.Tuple([_numba_type(each) for each in annotations])
        self._layout = struct.Struct(_layout(self._arguments))
        self.compiled: dict[Spec, Any] = {}

    def __call__(self, spec: Spec, threads: int, *arguments: float, counters: int = 1) -> None:
        function = self.compiled.get(spec) or self._compile(spec)
        zeros = array("q", bytes(8 * counters))
        packed = self._layout.pack(zeros.buffer_info()[0], *arguments)
        if threads > 1 and (parallel := openmp_parallel()):
            parallel(function.address, packed, threads, 0)
        else:
            function.ctypes(packed)

    def _compile(self, spec: Spec) -> Any:
        # Numba keys its cache by a function's name, file and closure. It would miss a change in
        # another file, and never find a closure over compiled functions again. So the entry point
        # gets those as globals, and a name that says everything.
        scope = {"__name__": __name__, "body": self._body, "unpack": self._unpacker(spec)}
        entry = FunctionType(_entry.__code__, scope)
        entry.__qualname__ = f"{self._name}_{spec.label}_{_sources_digest()}"
        signature = types.void(types.voidptr)
        try:
            compiled = cfunc(signature, cache=True, error_model="numpy")(entry)
        except (RuntimeError, OSError):  # No directory can be written, or the disk is full.
            compiled = cfunc(signature, error_model="numpy")(entry)
        return self.compiled.setdefault(spec, compiled)

    def _unpacker(self, spec: Spec) -> Any:
        result = types.Tuple([SpecType(spec), *self._arguments])

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            layout = context.get_value_type(self._arguments)
            loaded = builder.load(builder.bitcast(values[0], layout.as_pointer()), align=1)
            members = [context.get_dummy_value(), *cgutils.unpack_tuple(builder, loaded)]
            return context.make_tuple(builder, result, members)

        return intrinsic(lambda context, packed: (result(packed), generate))


def _entry(packed: Any) -> None:
    body(*unpack(packed))  # type: ignore[name-defined]  # noqa: F821


@cache
def openmp_parallel() -> Any:
    """`GOMP_parallel` as torch finds it, in a preloaded runtime or else its own. None without."""
    for library in (None, torch._C.__file__):
        if start := getattr(ctypes.CDLL(library), "GOMP_parallel", None):
            start.argtypes = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint]
            start.restype = None
            return start
    return None


@intrinsic
def increment(context: Any, counters: Any, index: Any) -> Any:
    """`counters[index]++`, atomically. The caller sees what earlier callers had written."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one = context.get_constant(types.int64, 1)
        return builder.atomic_rmw("add", builder.gep(values[0], [values[1]]), one, "acq_rel")

    return types.int64(counters, types.int64), generate


@intrinsic
def scratch(context: Any, shape: Any, dtype: Any) -> Any:
    """`np.empty`, but on a cache line's border, so that no vector straddles two."""
    result = types.Array(dtype.instance_type, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, values[0])
        strides = [context.get_constant(types.intp, result.dtype.bitwidth // 8)]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], LINE_BYTES)
        made = context.make_array(result)(context, builder)
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), made.data.type)
        return populate_array(made, data, sizes, strides[1:], strides[-1], memory)._getvalue()

    return result(types.UniTuple(types.intp, len(shape)), dtype), generate


def _numba_type(annotation: Any) -> Any:
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    if issubclass(annotation, tuple):
        members = [_numba_type(each) for each in annotation.__annotations__.values()]
        return types.NamedTuple(members, annotation)
    return {int: types.int64, float: types.float64}[annotation]


def _layout(kind: Any) -> str:
    if isinstance(kind, types.BaseTuple):
        return "".join(map(_layout, kind))
    return "d" if kind == types.float64 else "q"


@cache
def _sources_digest() -> str:
    kernels = Path(__file__).parents[2]
    sources = [*sorted(kernels.glob("cpu/**/*.py")), kernels / "quantising.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
