"""The inner loops for many queries, which lie across the lanes of a *panel*.

Everything is [something, panel]. So no key or value is ever transposed, both products are the same
loop, and a softmax needs no sums across lanes.
"""

from probkv_vllm.kernels.cpu.codegen.maths import exp
from probkv_vllm.kernels.cpu.codegen.operands import add_products, pack_rows
from probkv_vllm.kernels.cpu.codegen.simd import (
    Index,
    Int,
    Pointer,
    Variable,
    Vector,
    emitted,
    loop,
)
from probkv_vllm.kernels.cpu.codegen.spec import Spec

DEPTH = 4  # With a panel's three vectors, twelve sums: all that AVX2's registers hold.


def vectors(spec: Spec) -> range:
    return range(0, spec.panel, spec.lanes)


def _multiply(
    spec: Spec,
    scalars: Pointer,  # [DEPTH, length]
    strides: tuple[int, int],  # of `scalars`
    panel: Pointer,  # [length, panel]
    length: Index,
    initial: list[list[Vector]],
    out: Pointer,  # [DEPTH, panel]
    scale: Vector | float = 1.0,
) -> None:
    """out ← scale · (initial + scalars @ panel), where both factors are operands."""
    sums = [[Variable(vector) for vector in row] for row in initial]
    for k in loop(length):
        factors = [panel.load(k * spec.panel + lane, spec.lanes) for lane in vectors(spec)]
        for r, row in enumerate(sums):
            scalar = scalars.broadcast(k * strides[1] + r * strides[0], spec.lanes)
            for variable, factor in zip(row, factors, strict=True):
                variable.set(add_products(spec, variable.get(), scalar, factor))
    for r, row in enumerate(sums):
        for lane, variable in zip(vectors(spec), row, strict=True):
            out.store(r * spec.panel + lane, variable.get() * scale)


@emitted
def dot_keys(
    spec: Spec, keys: Pointer, count: Int, queries: Pointer, scale: Vector, logits: Pointer
) -> None:
    """logits ← scale · keys[:count] @ queries, where `count` is a multiple of DEPTH."""
    operands, scale = spec.operands, scale.spread(spec.lanes)
    zeros = [[Vector.full(spec.lanes, 0.0) for _ in vectors(spec)]] * DEPTH
    for i in loop(count, DEPTH):
        out = logits + i * spec.panel
        _multiply(spec, keys + i * operands, (operands, 1), queries, operands, zeros, out, scale)


@emitted
def pack_values(spec: Spec, values: Pointer, count: Int) -> None:
    """Make widened values ready for `add_values`."""
    pack_rows(spec, values, count, spec.head_size, spec.row_lanes)


@emitted
def add_values(
    spec: Spec, values: Pointer, count: Int, weights: Pointer, decays: Pointer, sums: Pointer
) -> None:
    """sums ← decays · sums + values[:count]ᵀ @ weights. This overwrites `weights`."""
    lanes, length = spec.lanes, count // spec.packing
    pack_rows(spec, weights, count, spec.panel, lanes)
    for d in loop(spec.head_size, DEPTH):
        out = sums + d * spec.panel
        decayed = [
            [out.load(r * spec.panel + i, lanes) * decays.load(i, lanes) for i in vectors(spec)]
            for r in range(DEPTH)
        ]
        _multiply(spec, values + d, (1, spec.head_size), weights, length, decayed, out)


@emitted
def soften(
    spec: Spec,
    logits: Pointer,  # [count, panel]
    log_weights: Pointer,  # [count]
    count: Int,
    peaks: Pointer,  # [panel]
    totals: Pointer,  # [panel]
    decays: Pointer,  # [panel]
) -> None:
    """A step of online softmax. Logits become weights, and older sums are due their `decays`."""
    lanes = spec.lanes
    highest = {lane: Variable(peaks.load(lane, lanes)) for lane in vectors(spec)}
    for i in loop(count):
        for lane, peak in highest.items():
            at = i * spec.panel + lane
            corrected = logits.load(at, lanes) + log_weights.broadcast(i, lanes)
            logits.store(at, corrected)
            peak.set(peak.get().max(corrected))
    sums = {}
    for lane, peak in highest.items():
        decay = exp(peaks.load(lane, lanes) - peak.get())
        decays.store(lane, decay)
        peaks.store(lane, peak.get())
        sums[lane] = Variable(totals.load(lane, lanes) * decay)
    for i in loop(count):
        for lane, total in sums.items():
            at = i * spec.panel + lane
            weights = exp(logits.load(at, lanes) - peaks.load(lane, lanes))
            logits.store(at, weights)
            total.add(weights)
    for lane, total in sums.items():
        totals.store(lane, total.get())
