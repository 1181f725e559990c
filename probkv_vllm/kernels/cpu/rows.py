"""Keys, values and queries, between their own type and float32.

A row is read a pair of vectors at a time. Two bfloat16s share 32 bits, so the cheapest pair is the
even columns (a shift) and the odd ones (a mask). Widened rows stay in that order: a dot product
does not mind, and `narrow` undoes it.
"""

from llvmlite import ir

from probkv_vllm.kernels.cpu.simd import FLOAT, INT32, Index, Int, Pointer, Vector, builder, emitted
from probkv_vllm.kernels.cpu.spec import Spec

HALF = ir.HalfType()
HIGH_BITS = -(1 << 16)


def pair_columns(spec: Spec) -> range:
    return range(0, spec.head_size, 2 * spec.row_lanes)


def load_pair(spec: Spec, row: Int, column: Index) -> tuple[Vector, Vector]:
    emit, lanes = builder.get(), spec.row_lanes
    address, floats = row + column * spec.itemsize, ir.VectorType(FLOAT, lanes)
    if spec.dtype == "bfloat16":
        bits = Pointer.to(INT32, address).load(0, lanes).value
        halves = emit.shl(bits, _splat(16, lanes)), emit.and_(bits, _splat(HIGH_BITS, lanes))
        first, second = (emit.bitcast(half, floats) for half in halves)
    elif spec.dtype == "float16":
        source = Pointer.to(HALF, address)
        first, second = (emit.fpext(source.load(i, lanes).value, floats) for i in (0, lanes))
    else:
        first, second = (Pointer.to(FLOAT, address).load(i, lanes).value for i in (0, lanes))
    return Vector(first), Vector(second)


def store_pair(spec: Spec, row: Int, column: Index, first: Vector, second: Vector) -> None:
    emit, lanes = builder.get(), spec.row_lanes
    address = row + column * spec.itemsize
    if spec.dtype == "bfloat16":
        even = emit.lshr(_round_to_bfloat16(first), _splat(16, lanes))
        odd = emit.and_(_round_to_bfloat16(second), _splat(HIGH_BITS, lanes))
        Pointer.to(INT32, address).store(0, Vector(emit.or_(even, odd)))
        return
    both = first.pick(range(2 * lanes), second)
    if spec.dtype == "float16":
        both = Vector(emit.fptrunc(both.value, ir.VectorType(HALF, 2 * lanes)))
    Pointer.to(FLOAT, address).store(0, both)


@emitted
def widen(spec: Spec, row: Int, target: Pointer, first: Int) -> None:
    """Store the row at the address `row` as float32, from index `first` of `target`."""
    for column in pair_columns(spec):
        for half, vector in enumerate(load_pair(spec, row, column)):
            target.store(first + column + half * spec.row_lanes, vector)


@emitted
def narrow(spec: Spec, source: Pointer, first: Int, factor: Vector, row: Int) -> None:
    """The inverse of `widen`, times `factor`."""
    lanes = spec.row_lanes
    factor = factor.pick([0] * lanes)
    for column in pair_columns(spec):
        pair = (source.load(first + column + i, lanes) * factor for i in (0, lanes))
        store_pair(spec, row, column, *pair)


def _splat(constant: int, lanes: int) -> ir.Value:
    return ir.VectorType(INT32, lanes)([constant] * lanes)


def _round_to_bfloat16(x: Vector) -> ir.Value:
    """Bits whose upper half is the nearest bfloat16, with ties going to the even one."""
    emit, lanes = builder.get(), len(x)
    bits = emit.bitcast(x.value, ir.VectorType(INT32, lanes))
    odd = emit.and_(emit.lshr(bits, _splat(16, lanes)), _splat(1, lanes))
    return emit.add(bits, emit.add(odd, _splat(0x7FFF, lanes)))
