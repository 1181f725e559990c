"""Decode's inner loops: one group of queries against a tile of entries, read from the pool.

The loops cross a tile several times, in an order that no hardware prefetcher follows. So between
them they prefetch, at an even pace and in two stages, since a core keeps more lines in flight
towards its L2 cache than towards its L1. A later tile comes from memory in order, which the
hardware follows and runs ahead of. The next tile comes on to L1, as a few interleaved *streams*.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import product

from probkv_vllm.kernels.cpu.codegen.maths import exp, fold, fold_four
from probkv_vllm.kernels.cpu.codegen.operands import add_products, load_operands, operand_columns
from probkv_vllm.kernels.cpu.codegen.rows import load_vector, vector_columns
from probkv_vllm.kernels.cpu.codegen.simd import (
    Int,
    Pointer,
    Variable,
    Vector,
    emitted,
    loop,
    prefetch,
)
from probkv_vllm.kernels.cpu.codegen.spec import LINE_BYTES, Spec
from probkv_vllm.planning.geometry import ceil_div

STREAM = 16  # entries: a page, at the usual block size
LEAD = 2  # how many tiles ahead memory is read

# A group is taken in bands of up to four queries. By a band's size: enough keys, or vectors of a
# value, to hide the latency of a multiply-add, and few enough for AVX2's sixteen registers.
KEYS_AT_ONCE = {1: 8, 2: 4, 3: 2, 4: 2}
VECTORS_AT_ONCE = {1: 8, 2: 4, 3: 3, 4: 2}


@emitted
def dot_keys(
    spec: Spec, queries: Pointer, addresses: Pointer, first: Int, scale: Vector, logits: Pointer
) -> None:
    """logits[g, i] ← scale · queries[g] · the key of entry `first + i`."""
    lanes, addresses, bands = spec.row_lanes, addresses + first, _bands(spec)
    early, _ = _divide(_beats(spec), 2)
    for band, beats in zip(bands, _divide(early, len(bands)), strict=True):
        width = _at_once(spec, KEYS_AT_ONCE[len(band)])
        for i in _cross_tile(spec, addresses, beats, width):
            sums = dict.fromkeys(product(band, range(width)), Vector.full(lanes, -0.0))
            for column, k in product(operand_columns(spec), range(width)):
                key = load_operands(spec, addresses.integer(i + k), column)
                for g in band:
                    query = queries.load(g * spec.operands + column, lanes)
                    sums[g, k] = add_products(spec, sums[g, k], query, key)
            vectors = [*sums.values()] * 2  # Repeats fill the last four.
            fours = [fold_four(vectors[n : n + 4]) for n in range(0, len(sums), 4)]
            for n, g in enumerate(band):
                four, lane = divmod(n * width, 4)
                dots = fours[four].pick(range(lane, lane + width), fours[(four + 1) % len(fours)])
                logits.store(i + g * spec.tile, dots * scale.spread(width))


@emitted
def soften(
    spec: Spec,
    logits: Pointer,  # [group, tile]
    log_weights: Pointer,
    first: Int,
    peaks: Pointer,  # [group]
    totals: Pointer,  # [group, lanes]
    decays: Pointer,  # [group]
) -> None:
    """A step of online softmax. Logits become weights, and older sums are due their `decays`."""
    lanes, tile = spec.lanes, range(0, spec.tile, spec.lanes)
    for g in loop(spec.group):
        row = logits + g * spec.tile
        corrected = [row.load(i, lanes) + log_weights.load(first + i, lanes) for i in tile]
        old = peaks.load(g, 1)
        peak = fold(reduce(Vector.max, corrected), Vector.max).max(old)
        decay = exp(old - peak)
        total = totals.load(g * lanes, lanes) * decay.spread(lanes)
        for i, vector in zip(tile, corrected, strict=True):
            weights = exp(vector - peak.spread(lanes))
            row.store(i, weights)
            total += weights
        peaks.store(g, peak)
        decays.store(g, decay)
        totals.store(g * lanes, total)


@emitted
def add_values(
    spec: Spec, weights: Pointer, addresses: Pointer, first: Int, decays: Pointer, sums: Pointer
) -> None:
    """sums[g] ← decays[g] · sums[g] + Σ_i weights[g, i] · the value of entry `first + i`."""
    lanes, size, addresses = spec.row_lanes, spec.head_size, addresses + first
    passes = [(band, strip) for band in _bands(spec) for strip in _strips(spec, band)]
    _, late = _divide(_beats(spec), 2)
    for (band, strip), beats in zip(passes, _divide(late, len(passes)), strict=True):
        held = {
            (g, column): Variable(sums.load(g * size + column, lanes) * decays.broadcast(g, lanes))
            for g, column in product(band, strip)
        }
        for i in _cross_tile(spec, addresses, beats, 1):
            value = addresses.integer(i) + spec.key_bytes
            for (g, column), variable in held.items():
                weight = weights.broadcast(i + g * spec.tile, lanes)
                variable.add(weight * load_vector(spec, value, column))
        for (g, column), variable in held.items():
            sums.store(g * size + column, variable.get())


def _cross_tile(spec: Spec, addresses: Pointer, beats: range, step: int) -> Iterator[Int]:
    """`loop(spec.tile, step)`, with some `beats` of the prefetching spread over it."""
    turns = min(spec.tile // step, 1 << max(len(beats) - 1, 0).bit_length())  # It divides a tile.
    for turn in loop(turns):
        for n in range(ceil_div(len(beats), turns)):
            beat = turn * len(beats) // turns + beats.start + n
            _prefetch(spec, addresses, beat)
        for i in loop(spec.tile // turns, step):
            yield turn * (spec.tile // turns) + i


def _prefetch(spec: Spec, addresses: Pointer, beat: Int) -> None:
    lines, streams = _lines(spec), spec.tile // STREAM
    for n in range(streams):
        far = beat * streams + n
        prefetch(addresses.integer(LEAD * spec.tile + far // lines) + far % lines * LINE_BYTES, 2)
    for n in range(streams):
        entry = spec.tile + n * STREAM + beat // lines
        prefetch(addresses.integer(entry) + beat % lines * LINE_BYTES)


def _lines(spec: Spec) -> int:
    return ceil_div(2 * spec.key_bytes, LINE_BYTES)


def _beats(spec: Spec) -> range:
    """A beat prefetches one cache line for every stream, in each stage."""
    return range(STREAM * _lines(spec))


def _at_once(spec: Spec, usual: int) -> int:
    return max(usual, 4) if spec.lanes == 16 else usual  # AVX-512 has twice the registers.


def _strips(spec: Spec, band: range) -> list[range]:
    columns = vector_columns(spec)
    return _divide(columns, ceil_div(len(columns), _at_once(spec, VECTORS_AT_ONCE[len(band)])))


def _bands(spec: Spec) -> list[range]:
    return _divide(range(spec.group), ceil_div(spec.group, max(KEYS_AT_ONCE)))


def _divide(whole: range, count: int) -> list[range]:
    return [whole[n * len(whole) // count : (n + 1) * len(whole) // count] for n in range(count)]
