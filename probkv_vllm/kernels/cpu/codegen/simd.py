"""Explicit vectors for Numba, in portable LLVM IR.

A function marked `@emitted` runs once, while its caller is being compiled, and each operation on
these classes emits an instruction. So Python's loops unroll, and Python's lists are registers.
"""

from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from inspect import signature
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from probkv_vllm.kernels.cpu.codegen.spec import SpecType

FLOAT, BYTE, INT32, INT64 = ir.FloatType(), ir.IntType(8), ir.IntType(32), ir.IntType(64)
Index: TypeAlias = "Int | int"
Operand: TypeAlias = "Vector | float"

builder: ContextVar[ir.IRBuilder] = ContextVar("builder")


@dataclass(frozen=True)
class Int:
    """An index or an address: never negative."""

    value: ir.Value

    def __add__(self, other: Index) -> "Int":
        return Int(builder.get().add(self.value, _integer(other)))

    def __mul__(self, other: Index) -> "Int":
        return Int(builder.get().mul(self.value, _integer(other)))

    def __floordiv__(self, other: int) -> "Int":
        return Int(builder.get().udiv(self.value, INT64(other)))

    def __mod__(self, other: int) -> "Int":
        return Int(builder.get().urem(self.value, INT64(other)))

    __radd__ = __add__


def _integer(index: Index) -> ir.Value:
    return index.value if isinstance(index, Int) else INT64(index)


def _arithmetic(name: str) -> Callable[["Vector", Operand], "Vector"]:
    def operate(self: "Vector", other: Operand) -> "Vector":
        # Products may fuse with sums, but nothing is reordered and infinities keep their meaning.
        emit = getattr(builder.get(), name)
        return Vector(emit(self.value, self.like(other).value, flags=["contract"]))

    return operate


@dataclass(frozen=True)
class Vector:
    """Any number of float32 lanes: LLVM fits them to the registers that the CPU has."""

    value: ir.Value

    __add__ = _arithmetic("fadd")
    __sub__ = _arithmetic("fsub")
    __mul__ = _arithmetic("fmul")
    __truediv__ = _arithmetic("fdiv")

    @staticmethod
    def full(lanes: int, constant: float) -> "Vector":
        return Vector(ir.VectorType(FLOAT, lanes)([constant] * lanes))

    def __len__(self) -> int:
        return self.value.type.count

    def like(self, other: Operand) -> "Vector":
        return other if isinstance(other, Vector) else Vector.full(len(self), other)

    def pick(self, lanes: Iterable[int], other: "Vector | None" = None) -> "Vector":
        """The given lanes of this vector, followed by `other`."""
        order = list(lanes)
        mask = ir.VectorType(INT32, len(order))(order)
        return Vector(builder.get().shuffle_vector(self.value, (other or self).value, mask))

    def spread(self, lanes: int) -> "Vector":
        return self.pick([0] * lanes)

    def if_below(self, limit: Operand, then: Operand, otherwise: Operand) -> "Vector":
        emit = builder.get()
        below = emit.fcmp_ordered("<", self.value, self.like(limit).value)
        return Vector(emit.select(below, self.like(then).value, self.like(otherwise).value))

    def max(self, other: "Vector") -> "Vector":
        return self.if_below(other, other, self)


@dataclass(frozen=True)
class Pointer:
    """The data of a contiguous array, indexed flat."""

    value: ir.Value

    @staticmethod
    def to(element: ir.Type, address: Int) -> "Pointer":
        return Pointer(builder.get().inttoptr(address.value, element.as_pointer()))

    def __add__(self, index: Index) -> "Pointer":
        return Pointer(builder.get().gep(self.value, [_integer(index)]))

    def integer(self, index: Index) -> Int:
        return Int(builder.get().load((self + index).value))

    def load(self, index: Index, lanes: int) -> Vector:
        vector = ir.VectorType(self.value.type.pointee, lanes)
        return Vector(builder.get().load(self._cast(index, vector), align=1))

    def broadcast(self, index: Index, lanes: int) -> Vector:
        return self.load(index, 1).spread(lanes)

    def store(self, index: Index, vector: Vector) -> None:
        builder.get().store(vector.value, self._cast(index, vector.value.type), align=1)

    def _cast(self, index: Index, pointee: ir.Type) -> ir.Value:
        return builder.get().bitcast((self + index).value, pointee.as_pointer())


class Variable:
    """A vector that changes from one turn of a `loop` to the next. LLVM gives it a register."""

    def __init__(self, initial: Vector) -> None:
        self._slot = cgutils.alloca_once_value(builder.get(), initial.value)

    def get(self) -> Vector:
        return Vector(builder.get().load(self._slot))

    def set(self, vector: Vector) -> None:
        builder.get().store(vector.value, self._slot)

    def add(self, vector: Vector) -> None:
        self.set(self.get() + vector)


def loop(stop: Index, step: int = 1) -> Iterator[Int]:
    """`range(0, stop, step)` at run time: the body is emitted once."""
    bounds = INT64(0), _integer(stop), INT64(step)
    with cgutils.for_range_slice(builder.get(), *bounds) as (index, _):
        yield Int(index)


def cases(value: Int, constants: Iterable[int]) -> Iterator[int]:
    """`value` as a constant: the body is emitted for each, and runs for the one that it equals."""
    emit = builder.get()
    for constant in constants:
        with emit.if_then(emit.icmp_unsigned("==", value.value, INT64(constant))):
            yield constant


def call(name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """One of LLVM's intrinsics."""
    emit, kind = builder.get(), ir.FunctionType(result, [each.type for each in arguments])
    return emit.call(cgutils.get_or_insert_function(emit.module, kind, name), arguments)


def prefetch(address: Int, level: int = 1) -> None:
    """Into the cache of that level."""
    read, keep, data = INT32(0), INT32(4 - level), INT32(1)
    call("llvm.prefetch.p0", ir.VoidType(), Pointer.to(BYTE, address).value, read, keep, data)


def emitted(function: Callable[..., None]) -> Any:
    """Make `function` callable from Numba code.

    It gets a spec as itself, an integer as an `Int`, a float as a `Vector` of one lane, and a
    pointer or a contiguous array as a `Pointer`.
    """

    def generate(context: Any, into: ir.IRBuilder, typed: Any, values: list[ir.Value]) -> Any:
        def wrap(kind: Any, value: ir.Value) -> Any:
            if isinstance(kind, SpecType):
                return kind.spec
            if isinstance(kind, types.Array):
                return Pointer(context.make_array(kind)(context, into, value).data)
            if isinstance(kind, types.CPointer):
                return Pointer(value)
            if isinstance(kind, types.Float):
                single = context.cast(into, value, kind, types.float32)
                return Vector(into.bitcast(single, ir.VectorType(FLOAT, 1)))
            return Int(context.cast(into, value, kind, types.int64))

        token = builder.set(into)
        try:
            function(*map(wrap, typed.args, values))
        finally:
            builder.reset(token)
        return context.get_dummy_value()

    def typer(context: Any, *kinds: Any) -> Any:
        return types.void(*kinds), generate

    # Numba binds a call to the typer's parameters, of which it expects the first to be its own.
    own = next(iter(signature(typer).parameters.values()))
    parameters = [own, *signature(function).parameters.values()]
    typer.__signature__ = signature(function).replace(parameters=parameters)  # type: ignore[attr-defined]
    typer.__name__ = function.__name__
    return intrinsic(typer)
