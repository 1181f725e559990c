"""The factors of a product, in the 32-bit *operands* that this CPU multiplies fastest.

An operand is a float32 or, where `spec.packing` is 2, a pair of bfloat16s. One instruction then
adds both products of two operands to a float32. Arrays and vectors hold either as float32 bits.
"""

from probkv_vllm.kernels.cpu.codegen.rows import bits_of, join_halves, load_vector, splat
from probkv_vllm.kernels.cpu.codegen.simd import (
    FLOAT,
    Int,
    Pointer,
    Vector,
    builder,
    call,
    emitted,
    loop,
)
from probkv_vllm.kernels.cpu.codegen.spec import Spec


def operand_columns(spec: Spec) -> range:
    return range(0, spec.operands, spec.row_lanes)


def load_operands(spec: Spec, row: Int, column: int) -> Vector:
    """The operands from `column` of the row at the address `row`."""
    if spec.packing == 1:
        return load_vector(spec, row, column)
    if spec.fp8:  # Every fp8 number is exact in bfloat16.
        even, odd = (load_vector(spec, row, 2 * column + i) for i in (0, spec.row_lanes))
        return join_halves(bits_of(even), bits_of(odd))
    return Pointer.to(FLOAT, row).load(column, spec.row_lanes)


@emitted
def copy_operands(spec: Spec, row: Int, target: Pointer, first: Int) -> None:
    """Store the row at the address `row` as operands, from index `first` of `target`."""
    for column in operand_columns(spec):
        target.store(first + column, load_operands(spec, row, column))


@emitted
def copy_query(spec: Spec, row: Int, target: Pointer, first: Int) -> None:
    """`copy_operands` for a row that is not in the pool, and so never fp8."""
    for column in operand_columns(spec):
        target.store(first + column, load_operands(spec._replace(fp8=""), row, column))


def add_products(spec: Spec, total: Vector, a: Vector, b: Vector) -> Vector:
    if spec.packing == 1:
        return total + a * b
    name = f"llvm.x86.avx512bf16.dpbf16ps.{32 * len(total)}"
    return Vector(call(name, total.value.type, total.value, bits_of(a), bits_of(b)))


def pack_rows(spec: Spec, matrix: Pointer, rows: Int, width: int, lanes: int) -> None:
    """Turn a float32 matrix into operands that run down its columns, rounded and in place."""
    if spec.packing == 1:
        return
    emit = builder.get()
    for i in loop(rows // 2):
        for column in range(0, width, lanes):
            pair = (matrix.load((i * 2 + n) * width + column, lanes) for n in range(2))
            low, high = (emit.add(bits_of(x), splat(0x8000, lanes)) for x in pair)
            matrix.store(i * width + column, join_halves(low, high))
