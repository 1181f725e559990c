"""Keys, values and queries, between their own type and float32.

Two bfloat16s share 32 bits, so the cheapest way to widen a load is into two vectors: its even
columns (a shift) and its odd ones (a mask). Widened rows stay in that order. A dot product does
not mind, and `narrow` undoes it.
"""

from llvmlite import ir

from probkv_vllm.kernels.cpu.codegen.simd import (
    BYTE,
    FLOAT,
    INT32,
    Int,
    Pointer,
    Vector,
    builder,
    emitted,
)
from probkv_vllm.kernels.cpu.codegen.spec import Spec

HALF, INT16 = ir.HalfType(), ir.IntType(16)
HIGH_BITS = -(1 << 16)


def vector_columns(spec: Spec) -> range:
    return range(0, spec.head_size, spec.row_lanes)


def load_vector(spec: Spec, row: Int, column: int) -> Vector:
    """The lanes from `column` of the row at the address `row`, as they are once it is widened."""
    emit, lanes = builder.get(), spec.row_lanes
    floats = ir.VectorType(FLOAT, lanes)
    if spec.fp8:
        return _load_fp8(spec, row, column)
    if spec.dtype == "float32":
        return Pointer.to(FLOAT, row).load(column, lanes)
    if spec.dtype == "float16":
        return Vector(emit.fpext(Pointer.to(HALF, row).load(column, lanes).value, floats))
    pair, odd = divmod(column // lanes, 2)
    bits = Pointer.to(INT32, row).load(pair * lanes, lanes).value
    bits = emit.and_(bits, splat(HIGH_BITS, lanes)) if odd else emit.shl(bits, splat(16, lanes))
    return Vector(emit.bitcast(bits, floats))


def _load_fp8(spec: Spec, row: Int, column: int) -> Vector:
    """In the order of the queries' columns. An e5m2 is the upper byte of a float16."""
    emit, lanes = builder.get(), spec.row_lanes
    shorts = ir.VectorType(INT16, lanes)
    if spec.dtype == "bfloat16":
        pair, odd = divmod(column // lanes, 2)
        bits = Pointer.to(INT16, row).load(pair * lanes, lanes).value
    else:
        odd, bits = 0, emit.zext(Pointer.to(BYTE, row).load(column, lanes).value, shorts)
    bits = emit.and_(bits, shorts([-256] * lanes)) if odd else emit.shl(bits, shorts([8] * lanes))
    factor = 1.0
    if spec.fp8 == "float8_e4m3fn":
        # Its exponent is a bit shorter, and so has a bias of 7 where a float16's has 15.
        bits = emit.and_(emit.ashr(bits, shorts([1] * lanes)), shorts([~0x4000] * lanes))
        factor = 2.0 ** (15 - 7)
    halves = emit.bitcast(bits, ir.VectorType(HALF, lanes))
    return Vector(emit.fpext(halves, ir.VectorType(FLOAT, lanes))) * factor


@emitted
def widen(spec: Spec, row: Int, target: Pointer, first: Int) -> None:
    """Store the row at the address `row` as float32, from index `first` of `target`."""
    for column in vector_columns(spec):
        target.store(first + column, load_vector(spec, row, column))


@emitted
def narrow(spec: Spec, source: Pointer, first: Int, factor: Vector, row: Int) -> None:
    """The inverse of `widen`, times `factor`."""
    emit, lanes = builder.get(), spec.row_lanes
    for column in vector_columns(spec)[::2]:
        pair = source.load(first + column, 2 * lanes) * factor.spread(2 * lanes)
        if spec.dtype == "float16":
            pair = Vector(emit.fptrunc(pair.value, ir.VectorType(HALF, 2 * lanes)))
        elif spec.dtype == "bfloat16":
            even, odd = (_round_to_bfloat16(pair.pick(range(i, i + lanes))) for i in (0, lanes))
            pair = join_halves(even, odd)
        Pointer.to(BYTE, row).store(column * spec.itemsize, pair)


def join_halves(low: ir.Value, high: ir.Value) -> Vector:
    """Pairs of bfloat16s, from the upper halves of these bits."""
    emit, lanes = builder.get(), low.type.count
    bits = emit.or_(emit.lshr(low, splat(16, lanes)), emit.and_(high, splat(HIGH_BITS, lanes)))
    return Vector(emit.bitcast(bits, ir.VectorType(FLOAT, lanes)))


def bits_of(x: Vector) -> ir.Value:
    return builder.get().bitcast(x.value, ir.VectorType(INT32, len(x)))


def splat(constant: int, lanes: int) -> ir.Value:
    return ir.VectorType(INT32, lanes)([constant] * lanes)


def _round_to_bfloat16(x: Vector) -> ir.Value:
    """Bits whose upper half is the nearest bfloat16, with ties going to the even one."""
    emit, lanes, bits = builder.get(), len(x), bits_of(x)
    odd = emit.and_(emit.lshr(bits, splat(16, lanes)), splat(1, lanes))
    return emit.add(bits, emit.add(odd, splat(0x7FFF, lanes)))
