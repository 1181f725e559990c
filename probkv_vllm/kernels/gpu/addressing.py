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
RUNS_AT_ONCE = tl.constexpr(32)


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


class Strips(NamedTuple):
    """Of some runs, the entries that lie side by side in one block, each cut into tiles.

    A tile's addresses are then one number plus constants. Working them out for each entry would
    take more instructions than attending to it does.
    """

    blocks: tl.tensor  # [RUNS_AT_ONCE]
    offsets: tl.tensor  # in the block, of the first entry
    lengths: tl.tensor
    first_tiles: tl.tensor
    tiles: tl.tensor  # in all
    next_run: tl.tensor
    next_entry: tl.tensor


@triton.jit
def strips_from(
    context: Context,
    run: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    tile: tl.constexpr,
    per_block: tl.constexpr,
) -> Strips:
    """From entry `start`, which no run before `run` holds, up to `end` or a block's border."""
    some = run + tl.arange(0, RUNS_AT_ONCE)
    exists, runs = some < context.segments, context.runs + 2 * some
    starts = tl.maximum(tl.load(runs - 2, exists & (some > 0), other=0), start)
    ends = tl.minimum(tl.load(runs, exists, other=0), end)
    places = (starts + tl.load(runs + 1, exists, other=0)).to(tl.uint32)
    blocks, offsets = arena_places(context.chain, places, starts < ends, per_block)

    borders = starts + per_block - offsets.to(tl.int32)
    stop = tl.min(tl.where(borders < ends, borders, tl.max(ends, 0)), 0)
    lengths = tl.maximum(tl.minimum(ends, stop) - starts, 0)
    tiles = (lengths + tile - 1) // tile
    return Strips(
        blocks.to(tl.int32),
        offsets.to(tl.int32),
        lengths,
        tl.cumsum(tiles, 0) - tiles,
        tl.sum(tiles, 0),
        run + tl.sum((exists & (ends <= stop)).to(tl.int32), 0),
        tl.maximum(stop, start),
    )


@triton.jit
def tile_in(strips: Strips, number: tl.tensor, tile: tl.constexpr) -> tuple[tl.tensor, ...]:
    """A tile's block, its entries' offsets there, and which of them are live."""
    passed = (number - strips.first_tiles) * tile
    own = (passed >= 0) & (passed < strips.lengths)
    block = tl.sum(tl.where(own, strips.blocks, 0), 0)
    first = tl.sum(tl.where(own, strips.offsets + passed, 0), 0)
    left = tl.sum(tl.where(own, strips.lengths - passed, 0), 0)
    entries = tl.arange(0, tile)
    return block.to(tl.int64), first.to(tl.int64) + entries, entries < left


@triton.jit
def first_run(context: Context, start: tl.tensor) -> tl.tensor:
    """One from which `strips_from` finds this entry. Most chains need no search for it."""
    is_far = (start > 0) & (context.segments > RUNS_AT_ONCE)
    return run_of(context.runs, tl.where(is_far, context.segments, 1), start)


@triton.jit
def shifts_of(context: Context, indices: tl.tensor) -> tl.tensor:
    return tl.load(context.runs + 2 * run_of(context.runs, context.segments, indices) + 1)


@triton.jit
def packed_slots(
    step: Step, context: Context, places: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The slots at these indices of an exact chain, and their log-weights: -inf unless `live`."""
    blocks, offsets = arena_places(context.chain, places.to(tl.uint32), live, shape.exact_per_block)
    return exact_slots(step, blocks, offsets, live, shape)


@triton.jit
def exact_slots(
    step: Step, blocks: tl.tensor, offsets: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    log_weights = log_weights_at(step.log_weights, blocks, offsets, shape)
    return slots_at(blocks, offsets, shape), tl.load(log_weights, live, other=-float("inf"))


@triton.jit
def keys_at(step: Step, slots: tl.tensor, live: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    keys, _, mask = entries_at(step.entries, slots, live, shape)
    return tl.load(keys, mask, other=0.0)
