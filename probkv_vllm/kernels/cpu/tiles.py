"""Decode's inner loops: one group of queries against a tile of entries, read from the pool."""

from functools import reduce

from probkv_vllm.geometry import ceil_div
from probkv_vllm.kernels.cpu.maths import exp, fold, four_sums
from probkv_vllm.kernels.cpu.rows import load_pair, pair_columns
from probkv_vllm.kernels.cpu.simd import Int, Pointer, Variable, Vector, emitted, loop, prefetch
from probkv_vllm.kernels.cpu.spec import LINE_BYTES, Spec

TILE = 32
AHEAD = 32
KEYS = {1: 8, 2: 4, 3: 2, 4: 2}
PAIRS = {1: 4, 2: 2, 3: 2, 4: 1}


def _bands(group: int) -> list[range]:
    """A group's queries, in nearly equal sets whose sums fit in the registers."""
    size = ceil_div(group, ceil_div(group, 4))
    return [range(first, min(first + size, group)) for first in range(0, group, size)]


@emitted
def dot_keys(spec: Spec, queries: Pointer, addresses: Pointer, first: Int, logits: Pointer) -> None:
    """logits[g, i] ← queries[g] · the key of entry `first + i`."""
    lanes, addresses = spec.row_lanes, addresses + first
    for band in _bands(spec.group):
        width = KEYS[len(band)]
        for i in loop(TILE, width):
            keys = [addresses.integer(i + k) for k in range(width)]
            sums = {(g, k): Vector.full(lanes, -0.0) for g in band for k in range(width)}
            for column in pair_columns(spec):
                if band.start == 0 and column * spec.itemsize % LINE_BYTES == 0:
                    for k in range(width):
                        prefetch(addresses.integer(i + k + AHEAD) + column * spec.itemsize)
                pairs = [load_pair(spec, key, column) for key in keys]
                for half in range(2):
                    for g in band:
                        query = queries.load(g * spec.head_size + column + half * lanes, lanes)
                        for k, pair in enumerate(pairs):
                            sums[g, k] += query * pair[half]
            places, vectors = list(sums), [*sums.values()] * 2
            for n in range(0, len(places), 4):
                totals = four_sums(vectors[n : n + 4])
                for lane in range(0, min(4, len(places) - n), min(4, width)):
                    g, k = places[n + lane]
                    logits.store(i + g * TILE + k, totals.pick(range(lane, lane + min(4, width))))


@emitted
def soften(
    spec: Spec,
    logits: Pointer,  # [group, TILE]
    log_weights: Pointer,
    first: Int,
    peaks: Pointer,  # [group]
    totals: Pointer,  # [group, lanes]
    decays: Pointer,  # [group]
) -> None:
    """A step of online softmax. Logits become weights, and older sums are due their `decays`."""
    lanes, tile = spec.lanes, range(0, TILE, spec.lanes)
    for g in loop(spec.group):
        row = logits + g * TILE
        corrected = [row.load(i, lanes) + log_weights.load(first + i, lanes) for i in tile]
        old = peaks.load(g, 1)
        peak = fold(reduce(Vector.max, corrected), Vector.max).max(old)
        decay = exp(old - peak)
        total = totals.load(g * lanes, lanes) * decay.pick([0] * lanes)
        for i, vector in zip(tile, corrected, strict=True):
            weights = exp(vector - peak.pick([0] * lanes))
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
    lanes, addresses, columns = spec.row_lanes, addresses + first, pair_columns(spec)
    for band in _bands(spec.group):
        width = PAIRS[len(band)]
        for strip in (columns[n : n + width] for n in range(0, len(columns), width)):
            held = {
                index: Variable(sums.load(index, lanes) * decays.broadcast(g, lanes))
                for g in band
                for column in strip
                for index in (g * spec.head_size + column + half for half in (0, lanes))
            }
            for i in loop(TILE):
                value = addresses.integer(i) + spec.row_bytes
                for column in strip:
                    if band.start == 0 and column * spec.itemsize % LINE_BYTES == 0:
                        offset = spec.row_bytes + column * spec.itemsize
                        prefetch(addresses.integer(i + AHEAD) + offset)
                    pair = load_pair(spec, value, column)
                    for g in band:
                        weight = weights.broadcast(i + g * TILE, lanes)
                        for half, vector in enumerate(pair):
                            held[g * spec.head_size + column + half * lanes].add(weight * vector)
            for index, variable in held.items():
                sums.store(index, variable.get())
