"""Elementary functions and reductions of vectors."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir

from probkv_vllm.kernels.cpu.codegen.simd import INT32, Int, Pointer, Vector, builder, emitted, loop
from probkv_vllm.kernels.cpu.codegen.spec import Spec

# Where a running maximum starts. From −∞, a masked logit would give exp(−∞ + ∞).
LOWEST = -3e38
# 2^x on [−½, ½], to float32's precision, highest power first. The constant is exactly 1, or
# sums would drift with every tile that leaves their peak as it was.
_EXP2 = np.polynomial.Chebyshev.interpolate(np.exp2, 5, [-0.5, 0.5])
_COEFFICIENTS = [*_EXP2.convert(kind=np.polynomial.Polynomial).coef[:0:-1].tolist(), 1.0]
# Adding this rounds to an integer, and leaves it in the low bits with an exponent's bias.
_ROUNDER = 1.5 * 2**23 + 127
# Smaller results become 0, since a product with them could be subnormal, and so slow.
_SMALLEST_EXPONENT = -69.0


def exp(x: Vector) -> Vector:
    """e^x for x ≤ 0, as 2^n · 2^fraction."""
    emit, integers = builder.get(), ir.VectorType(INT32, len(x))
    exponent = x * math.log2(math.e)
    rounded = exponent + _ROUNDER
    fraction = exponent - (rounded - _ROUNDER)
    result = x.like(_COEFFICIENTS[0])
    for coefficient in _COEFFICIENTS[1:]:
        result = result * fraction + coefficient
    power = emit.shl(emit.bitcast(rounded.value, integers), integers([23] * len(x)))
    return x.if_below(_SMALLEST_EXPONENT, 0.0, result * Vector(emit.bitcast(power, x.value.type)))


def tanh(x: Vector) -> Vector:
    sign = x.if_below(0.0, -1.0, 1.0)
    decay = exp(x * sign * -2.0)
    return sign * (x.like(1.0) - decay) / (decay + 1.0)


def fold(x: Vector, combine: Callable[[Vector, Vector], Vector], lanes: int = 1) -> Vector:
    """Combine the halves of `x` until `lanes` are left."""
    while len(x) > lanes:
        half = len(x) // 2
        x = combine(x.pick(range(half)), x.pick(range(half, 2 * half)))
    return x


def fold_four(
    vectors: Sequence[Vector], combine: Callable[[Vector, Vector], Vector] = Vector.__add__
) -> Vector:
    """Fold each of four vectors, for little more than the price of one."""

    def weave(x: Vector, y: Vector, pattern: tuple[int, ...]) -> Vector:
        # Shuffles are cheap as long as they stay within 128 bits.
        low = [quad + lane for quad in range(0, len(x), 4) for lane in pattern]
        return combine(x.pick(low, y), x.pick([lane + 2 for lane in low], y))

    a, b, c, d = vectors
    singly, doubly = (0, len(a), 1, len(a) + 1), (0, 1, len(a), len(a) + 1)
    return fold(weave(weave(a, b, singly), weave(c, d, singly), doubly), combine, 4)


@emitted
def soft_cap(spec: Spec, logits: Pointer, count: Int, cap: Vector) -> None:
    """x ← cap · tanh(x / cap), for a whole number of vectors."""
    cap = cap.spread(spec.lanes)
    inverse = cap.like(1.0) / cap
    for i in loop(count, spec.lanes):
        logits.store(i, cap * tanh(logits.load(i, spec.lanes) * inverse))
