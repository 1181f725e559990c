"""Device code that finds a request's entries in the pool."""

from typing import NamedTuple

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.slots import (
    arena_places,
    entries_at,
    log_weights_at,
    page_slots,
    slots_at,
)
from probkv_vllm.kernels.layout import Batch, Logits, Pool

# Runs whose borders a program holds at once. A table read for each tile would stall its pipeline.
RUNS_AT_ONCE = tl.constexpr(16)


class Step(NamedTuple):
    """A `Pool`, a `Batch` and a layer's sinks, as one kernel argument."""

    entries: tl.tensor
    log_weights: tl.tensor
    basis: tl.tensor
    signs: tl.tensor
    query_starts: tl.tensor
    seq_lens: tl.tensor
    block_table: tl.tensor
    # 2 * stride + 1. Triton would compile anew for a multiple of 16, even if told not to.
    block_table_stride: tl.tensor
    states: tl.tensor
    holes: tl.tensor
    segments: tl.tensor
    quantised: tl.tensor
    lengths: tl.tensor
    runs: tl.tensor
    runs_stride: tl.tensor
    arenas: tl.tensor
    arenas_stride: tl.tensor
    # In place of a missing tensor is another of its type, which is never read.
    scales: tl.tensor
    sinks: tl.tensor
    spans: tl.tensor
    has_spans: tl.tensor  # Not a constant, or the first image would wait for the compiler.


def step_of(pool: Pool, batch: Batch, logits: Logits | None = None) -> Step:
    packed, sinks = batch.packed, logits.sinks if logits else None
    return Step(
        pool.entries,
        pool.exact.log_weights,
        pool.basis,
        pool.signs,
        batch.query_starts,
        batch.seq_lens,
        batch.block_table,
        2 * batch.block_table.stride(0) + 1,
        batch.states,
        packed.holes,
        packed.segments,
        packed.quantised,
        packed.lengths,
        packed.runs,
        packed.runs.stride(2),
        packed.arenas,
        packed.arenas.stride(0),
        pool.basis if pool.scales is None else pool.scales,
        pool.basis if sinks is None else sinks,
        packed.holes if batch.spans is None else batch.spans,
        batch.spans is not None,
    )


class Context(NamedTuple):
    """One KV head of one row. Paged entries are *indexed* as if the hole were closed up."""

    table: tl.tensor  # the row's blocks
    head: tl.tensor
    hole_start: tl.tensor
    hole_length: tl.tensor
    paged_length: tl.tensor
    chain: tl.tensor  # the blocks of its arenas
    runs: tl.tensor  # the head's (end, shift) in each arena
    segments: tl.tensor
    quantised: tl.tensor
    packed_length: tl.tensor
    key_scale: tl.tensor


@triton.jit
def table_of(step: Step, row: tl.tensor) -> tl.tensor:
    return step.block_table + row.to(tl.int64) * (step.block_table_stride >> 1)


@triton.jit
def context_of(
    step: Step, row: tl.tensor, layer: tl.tensor, kv_head: tl.tensor, shape: tl.constexpr
) -> Context:
    seq_len = tl.load(step.seq_lens + row)
    # A padding row may still name the state of a live request.
    state = tl.where(seq_len > 0, tl.load(step.states + row), 0).to(tl.int64)
    head = layer * shape.kv_heads + kv_head
    hole_start = tl.load(step.holes + 2 * state)
    hole_length = tl.load(step.holes + 2 * state + 1) - hole_start
    return Context(
        table_of(step, row),
        head,
        hole_start,
        hole_length,
        seq_len - hole_length,
        step.arenas + state * step.arenas_stride,
        step.runs + (state * shape.heads + head) * step.runs_stride,
        tl.load(step.segments + state),
        tl.load(step.quantised + state) != 0,
        tl.load(step.lengths + state * shape.heads + head),
        tl.load(step.scales + 2 * layer) if shape.fp8 else tl.full([], 1, tl.float32),
    )


@triton.jit
def paged_slots(
    context: Context, indices: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> tl.tensor:
    skipped = tl.where(indices < context.hole_start, 0, context.hole_length)
    positions = (indices + skipped).to(tl.uint32)  # unsigned division is cheaper
    blocks = tl.load(context.table + positions // shape.block_size, live, other=0)
    return page_slots(blocks, context.head, positions, shape)


@triton.jit
def run_of(runs: tl.tensor, segments: tl.tensor, indices: tl.tensor) -> tl.tensor:
    """Which of a head's first `segments` runs holds each packed entry, by bisection."""
    found = indices * 0
    while segments > 1:
        half = segments // 2
        found += tl.where(tl.load(runs + 2 * (found + half - 1)) <= indices, half, 0)
        segments -= half
    return found


@triton.jit
def runs_from(context: Context, run: tl.tensor, end: tl.tensor) -> tuple[tl.tensor, ...]:
    """Of some runs from this one on: the run after them, where they stop short of the entry `end`,
    and each one's shift and end."""
    some = run + tl.arange(0, RUNS_AT_ONCE)
    ends = tl.load(context.runs + 2 * some, some < context.segments, other=0)
    shifts = tl.load(context.runs + 2 * some + 1, some < context.segments, other=0)
    return run + RUNS_AT_ONCE, tl.minimum(tl.max(ends, 0), end), shifts, ends


@triton.jit
def places_in_runs(indices: tl.tensor, shifts: tl.tensor, ends: tl.tensor) -> tl.tensor:
    """Shifts never fall, so an entry's is the least among the runs that end after it."""
    later = tl.where(indices[:, None] < ends[None, :], shifts[None, :], 2**31 - 1)
    return indices + tl.min(later, 1)


@triton.jit
def shifts_of(context: Context, indices: tl.tensor) -> tl.tensor:
    return tl.load(context.runs + 2 * run_of(context.runs, context.segments, indices) + 1)


@triton.jit
def packed_slots(
    step: Step, context: Context, places: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The slots at these indices of an exact chain, and their log-weights: -inf unless `live`."""
    blocks, offsets = arena_places(context.chain, places.to(tl.uint32), live, shape.exact_per_block)
    log_weights = log_weights_at(step.log_weights, blocks, offsets, shape)
    return slots_at(blocks, offsets, shape), tl.load(log_weights, live, other=-float("inf"))


@triton.jit
def keys_at(step: Step, slots: tl.tensor, live: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    keys, _, mask = entries_at(step.entries, slots, live, shape)
    return tl.load(keys, mask, other=0.0)
