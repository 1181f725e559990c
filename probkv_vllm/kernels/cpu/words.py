"""The factors of a product, in the 32-bit *words* that this CPU multiplies fastest.

A word is a float32 or, where `spec.packing` is 2, a pair of bfloat16s. One instruction then adds
both of two words' products to a float32. Arrays and vectors carry either kind as float32 bits.
"""

from probkv_vllm.kernels.cpu.rows import bits_of, join_halves, load_vector, splat
from probkv_vllm.kernels.cpu.simd import FLOAT, Int, Pointer, Vector, builder, call, emitted, loop
from probkv_vllm.kernels.cpu.spec import Spec


def word_columns(spec: Spec) -> range:
    return range(0, spec.words, spec.row_lanes)


def load_words(spec: Spec, row: Int, column: int) -> Vector:
    """The words from `column` of the row at the address `row`."""
    if spec.packing == 1:
        return load_vector(spec, row, column)
    return Pointer.to(FLOAT, row).load(column, spec.row_lanes)


@emitted
def copy_words(spec: Spec, row: Int, target: Pointer, first: Int) -> None:
    """Store the row at the address `row` as words, from index `first` of `target`."""
    for column in word_columns(spec):
        target.store(first + column, load_words(spec, row, column))


def add_products(spec: Spec, total: Vector, a: Vector, b: Vector) -> Vector:
    if spec.packing == 1:
        return total + a * b
    name = f"llvm.x86.avx512bf16.dpbf16ps.{32 * len(total)}"
    return Vector(call(name, total.value.type, total.value, bits_of(a), bits_of(b)))


def pack_rows(spec: Spec, matrix: Pointer, rows: Int, width: int, lanes: int) -> None:
    """Turn a float32 matrix into words that run down its columns, in place and to the nearest."""
    if spec.packing == 1:
        return
    emit = builder.get()
    for i in loop(rows // 2):
        for column in range(0, width, lanes):
            pair = (matrix.load((i * 2 + n) * width + column, lanes) for n in range(2))
            low, high = (emit.add(bits_of(x), splat(0x8000, lanes)) for x in pair)
            matrix.store(i * width + column, join_halves(low, high))
