"""Device code that finds a request's entries in the pool, and its queries in the step."""

from typing import NamedTuple

import triton
import triton.language as tl

from probkv_vllm.kernels.layout import Batch, Pool


class Step(NamedTuple):
    """A `Pool` and a `Batch`, as one kernel argument."""

    entries: tl.tensor
    log_weights: tl.tensor
    query_starts: tl.tensor
    seq_lens: tl.tensor
    block_table: tl.tensor
    block_table_stride: tl.tensor
    states: tl.tensor
    holes: tl.tensor
    runs: tl.tensor
    arenas: tl.tensor
    arenas_stride: tl.tensor


def step_of(pool: Pool, batch: Batch) -> Step:
    packed = batch.packed
    return Step(
        pool.entries,
        pool.log_weights,
        batch.query_starts,
        batch.seq_lens,
        batch.block_table,
        batch.block_table.stride(0),
        batch.states,
        packed.holes,
        packed.runs,
        packed.arenas,
        packed.arenas.stride(0),
    )


class Context(NamedTuple):
    """One KV head of one row. Paged entries are *indexed* as if the hole were closed up."""

    table: tl.tensor  # the row's blocks
    page_offset: tl.tensor  # the head's first slot in each of them
    hole_start: tl.tensor
    hole_length: tl.tensor
    paged_length: tl.tensor
    arena: tl.tensor  # the arena's blocks, from the one in which the run starts
    run_offset: tl.tensor  # the run's first slot in that block
    run_length: tl.tensor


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
    run = step.runs + 2 * (state * shape.heads + head)
    run_start = tl.load(run)
    return Context(
        step.block_table + row.to(tl.int64) * step.block_table_stride,
        head * shape.block_size,
        hole_start,
        hole_length,
        seq_len - hole_length,
        step.arenas + state * step.arenas_stride + run_start // shape.packed_per_block,
        (run_start % shape.packed_per_block).to(tl.int32),
        tl.load(run + 1).to(tl.int32),
    )


@triton.jit
def paged_slots(
    context: Context, indices: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> tl.tensor:
    skipped = tl.where(indices < context.hole_start, 0, context.hole_length)
    positions = (indices + skipped).to(tl.uint32)  # unsigned division is cheaper
    blocks = tl.load(context.table + positions // shape.block_size, live, other=0).to(tl.int64)
    return blocks * shape.slots_per_block + (context.page_offset + positions % shape.block_size)


@triton.jit
def packed_slots(
    step: Step, context: Context, indices: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The slots of a run's entries, and their log-weights: -inf where not `live`."""
    places = (context.run_offset + indices).to(tl.uint32)
    blocks = tl.load(context.arena + places // shape.packed_per_block, live, other=0).to(tl.int64)
    offsets = places % shape.packed_per_block
    log_weights = step.log_weights + blocks * shape.log_weights_stride + offsets
    return blocks * shape.slots_per_block + offsets, tl.load(log_weights, live, other=-float("inf"))


@triton.jit
def vectors(starts: tl.tensor, live: tl.tensor, shape: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Pointers to the head-sized vectors at `starts`, and their mask: [len(starts), width]."""
    dims = tl.arange(0, shape.width)[None, :]
    return starts[:, None] + dims, live[:, None] & (dims < shape.head_size)


@triton.jit
def query_vectors(
    base: tl.tensor,
    stride: tl.tensor,
    first_token: tl.tensor,
    kv_head: tl.tensor,
    pairs: tl.tensor,
    live: tl.tensor,
    spec: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """`vectors` in `query` or `out`. Pair n is head `n % group` of token `n // group`."""
    tokens = (first_token + pairs // spec.group).to(tl.int64)
    heads = kv_head * spec.group + pairs % spec.group
    return vectors(base + tokens * stride + heads * spec.shape.head_size, live, spec.shape)
