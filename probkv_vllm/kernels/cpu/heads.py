"""Find a head's entries. Past this file they are a list of addresses, paged or packed alike."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from probkv_vllm.kernels.cpu.codegen.maths import LOWEST
from probkv_vllm.kernels.cpu.codegen.runtime import jit, scratch
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.unpacking import unpack
from probkv_vllm.kernels.cpu.views import Step

UNPACKED = 64  # whole tiles of every kernel, and few enough to stay in the cache


class Head(NamedTuple):
    """One KV head of one row. The step's part of its entries is numbered in order of position."""

    row: int
    kv_head: int
    length: int
    packed_start: int
    packed_end: int
    runs: int  # where its runs start in their table
    tail_shift: int  # from the number of an entry in the tail to its position


@jit
def find_head(step: Step, row: int, kv_head: int) -> Head:
    batch, pool = step.batch, step.pool
    state = batch.states[row]
    head = (state * pool.layers + step.layer) * pool.kv_heads + kv_head
    start = 0 if step.quantised else batch.holes[2 * state]
    end = start + (batch.lengths[head] if batch.quantised[state] == step.quantised else 0)
    shift = batch.holes[2 * state + 1] - end
    length = end if step.quantised else batch.seq_lens[row] - shift
    if not batch.seq_lens[row]:  # A padding row can name the state of a live request.
        length = 0
    return Head(row, kv_head, length, start, end, head * batch.run_stride, shift)


@jit
def window_start(step: Step, reach: int) -> int:
    """The first entry in the window of the query whose own entry is `reach - 1`."""
    return max(0, reach - step.window) if step.window else 0


@jit
def softmax_number(step: Step, token: int, query_head: int) -> int:
    return token * step.pool.kv_heads * step.group + query_head


@jit
def sink_of(step: Step, token: int, query_head: int) -> tuple[float, float]:
    """The peak and the total that a softmax starts from."""
    if step.has_log_masses:
        return step.log_masses[softmax_number(step, token, query_head)], 1.0
    return (max(step.sinks[query_head], LOWEST), 1.0) if step.has_sinks else (LOWEST, 0.0)


@jit
def save_log_mass(step: Step, token: int, query_head: int, peak: float, total: float) -> None:
    if step.has_log_masses:
        step.log_masses[softmax_number(step, token, query_head)] = peak + math.log(total)


class Located(NamedTuple):
    """A thread's scratch, for some of a head's entries."""

    addresses: NDArray[np.int64]
    log_weights: NDArray[np.float32]
    unpacked: NDArray[np.float32]  # [UNPACKED, 2 * head_size]: where quantised entries are put
    spread: NDArray[np.uint32]


@jit
def new_located(spec: Spec, entries: int) -> Located:
    return Located(
        scratch((entries,), np.int64),
        scratch((entries,), np.float32),
        scratch((UNPACKED, 2 * spec.head_size), np.float32),
        scratch((UNPACKED * spec.head_size // 4,), np.uint32),
    )


@jit
def _find_run(step: Step, head: Head, packed: int) -> int:
    """Where the table has the run of the head's `packed`-th packed entry, by bisection."""
    run, span = head.runs, step.batch.segments[step.batch.states[head.row]]
    while span > 1:
        half = span // 2
        if step.batch.runs[run + 2 * (half - 1)] <= packed:
            run += 2 * half
        span -= half
    return run


@jit
def locate(spec: Spec, step: Step, head: Head, first: int, end: int, into: Located) -> None:
    """Fill the arrays with the entries from `first` on: of quantised ones, `UNPACKED` at most.

    From `end`, the last one is repeated with a weight of zero. So a kernel works in whole tiles
    without masks, and yet never reads a slot that may hold NaN.
    """
    batch, pool = step.batch, step.pool
    addresses, log_weights, unpacked, spread = into
    wanted, done = min(UNPACKED if step.quantised else len(addresses), end - first), 0
    per_block = pool.quantised_per_block if step.quantised else pool.packed_per_block
    run = _find_run(step, head, first - head.packed_start) if first < head.packed_end else 0
    while done < wanted:
        entry = first + done
        if head.packed_start <= entry < head.packed_end:
            packed = entry - head.packed_start
            while batch.runs[run] <= packed:
                run += 2
            index = packed + batch.runs[run + 1]
            page, slot = index // per_block, index % per_block
            block = batch.arenas[batch.states[head.row] * batch.arena_stride + page]
            count = min(wanted - done, per_block - slot, batch.runs[run] - packed)
            if step.quantised:
                entries, weights = unpacked[done : done + count], log_weights[done:]
                unpack(spec, step, head.kv_head, block, slot, entries, weights, spread)
            else:
                stored = block * (pool.block_bytes // 4) + slot
                for i in range(count):
                    log_weights[np.uint64(done + i)] = pool.log_weights[stored + i]
        else:
            position = entry if entry < head.packed_start else entry + head.tail_shift
            page, slot = position // pool.block_size, position % pool.block_size
            block = batch.block_table[head.row * batch.table_stride + page]
            count = min(wanted - done, pool.block_size - slot)
            slot += (step.layer * pool.kv_heads + head.kv_head) * pool.block_size
            for i in range(count):
                log_weights[np.uint64(done + i)] = 0
        start = pool.entries + block * pool.block_bytes
        if step.quantised:
            start, slot = np.int64(unpacked.ctypes.data), done
        # An unsigned index spares the test for a negative one, which would stop vectorisation.
        for i in range(count):
            addresses[np.uint64(done + i)] = start + (slot + i) * 2 * spec.key_bytes
        done += count
    last = addresses[done - 1]
    for i in range(done, len(addresses)):
        addresses[np.uint64(i)] = last
        log_weights[np.uint64(i)] = -np.inf
