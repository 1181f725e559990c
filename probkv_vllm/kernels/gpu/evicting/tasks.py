"""What the eviction kernels are told, and device code that finds a head's entries."""

from typing import NamedTuple

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.codes import log_weights_in
from probkv_vllm.kernels.gpu.records import at, record
from probkv_vllm.kernels.gpu.slots import (
    arena_places,
    codes_at,
    log_weights_at,
    origins_at,
    page_slots,
    per_block_of,
    slots_at,
)
from probkv_vllm.planning.geometry import POSITION_BITS

# For the passes that read a number, and not a vector, of each entry.
TILE = tl.constexpr(512)
# An origin is an entry's count times this, plus its position.
COUNT_ONE = tl.constexpr(1 << POSITION_BITS)


class Task(NamedTuple):
    """Some whole pools of one eviction, in int64. The heads in a *pool* share their budgets."""

    state: int
    """In the tables, if the eviction covers an arena, and otherwise 0."""
    tail_start: int
    tail: int
    quantised: int
    """Both arenas are, or neither."""
    keep: int
    keep_first: int
    keep_last: int
    pool_heads: int
    reach: int
    """Of the moving average, to either side."""
    seed: int
    number: int
    model_layer: int
    model_head: int
    """Where this rank's layers start in the model, and its KV heads in a layer."""
    span_count: int
    # Addresses, of int64.
    spans: int
    tail_blocks: int
    arena_blocks: int
    lengths: int
    # The address just past the first head's sums, or 0 for none, and the floats to the next head's.
    window: int
    window_stride: int
    probes: int
    probes_stride: int
    # Its heads, and where the eviction's first entry and first pool would lie in the scratch.
    first_head: int = 0
    end_head: int = 0
    first_entry: int = 0
    first_pool: int = 0


class Tuning(NamedTuple):
    """A task's real numbers, in float32."""

    pooling_mix: float
    window_share: float
    least_uniform: float
    weight_power: float
    max_log_weight: float


TASK_FIELDS, TUNING_FIELDS = tl.constexpr(len(Task._fields)), tl.constexpr(len(Tuning._fields))


class Round(NamedTuple):
    """The tasks that share their launches, the pool, the tables, and scratch memory."""

    tasks: tl.tensor
    tunings: tl.tensor
    entries: tl.tensor
    log_weights: tl.tensor
    origins: tl.tensor
    basis: tl.tensor
    signs: tl.tensor
    runs: tl.tensor
    runs_stride: tl.tensor
    arenas: tl.tensor
    arenas_stride: tl.tensor
    # One number for each covered entry, with no padding.
    scores: tl.tensor  # the window's, negated if the entry is protected; later π
    pooled: tl.tensor  # the same, mixed with their moving average
    probed: tl.tensor  # the probes'
    keys: tl.tensor  # π / u, whose bits rank as an int32 as they do as a float32
    totals: tl.tensor  # [tasks, heads, 3]: of `pooled`; of `probed`; 1 / the mean ‖v‖
    histograms: tl.tensor  # [pools, digits, bins]
    tallies: tl.tensor  # [tasks, heads, 2]: keys above the threshold, and equal to it


class Head(NamedTuple):
    """This program's. Its entries are numbered through its run, and then its tail."""

    index: tl.tensor
    run_start: tl.tensor  # in the arena that is replaced
    run_length: tl.tensor
    entries: tl.tensor
    scratch: tl.tensor
    first_in_pool: tl.tensor


@triton.jit
def task_of(work: Round) -> Task:
    return Task(*record(work.tasks, tl.program_id(1), TASK_FIELDS))


@triton.jit
def tuning_of(work: Round) -> Tuning:
    return Tuning(*record(work.tunings, tl.program_id(1), TUNING_FIELDS))


@triton.jit
def is_idle(task: Task) -> tl.tensor:
    return (tl.program_id(0) < task.first_head) | (tl.program_id(0) >= task.end_head)


@triton.jit
def head_of(work: Round, task: Task, shape: tl.constexpr) -> Head:
    index = tl.program_id(0)
    run = work.runs + (task.state * shape.heads + index) * work.runs_stride
    length, start = tl.load(run), tl.load(run + 1)
    scratch = task.first_entry + start + index * task.tail
    first_in_pool = index - index % tl.cast(task.pool_heads, tl.int32)
    return Head(index, start, length, length + tl.cast(task.tail, tl.int32), scratch, first_in_pool)


@triton.jit
def of_heads(
    table: tl.tensor, heads: tl.tensor, width: tl.constexpr, shape: tl.constexpr
) -> tl.tensor:
    """Pointers into a [tasks, heads, width] table, for this program's task."""
    return table + (tl.program_id(1) * shape.heads + heads) * width


class Sources(NamedTuple):
    """Where some of a head's entries lie, and what is known of them."""

    slots: tl.tensor
    in_slots: tl.tensor  # all that are live, but for those in a quantised arena
    blocks: tl.tensor  # of those
    offsets: tl.tensor
    in_codes: tl.tensor
    positions: tl.tensor
    log_weights: tl.tensor


@triton.jit
def locate(
    work: Round, task: Task, head: Head, numbers: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> Sources:
    in_run = live & (numbers < head.run_length)
    in_codes, in_exact = in_run & (task.quantised != 0), in_run & (task.quantised == 0)
    chain, per_block = (
        work.arenas + task.state * work.arenas_stride,
        per_block_of(task.quantised, shape),
    )
    old_blocks, offsets = arena_places(chain, head.run_start + numbers, in_run, per_block)
    origins = tl.load(origins_at(work.origins, old_blocks, offsets, shape), in_exact, other=0)
    log_weights = log_weights_at(work.log_weights, old_blocks, offsets, shape)
    log_weights = tl.load(log_weights, in_exact, other=0.0)
    fields = codes_at(work.entries, old_blocks, offsets, in_codes, shape)
    origins = origins.to(tl.int32) | tl.load(fields.origins, in_codes, other=0)
    log_weights += log_weights_in(tl.load(fields.factors, in_codes, other=0))

    tail_start = tl.cast(task.tail_start, tl.int32)
    positions = tail_start + numbers - head.run_length
    pages = positions // shape.block_size - tail_start // shape.block_size
    blocks = tl.load(at(task.tail_blocks, tl.int64) + pages, live & ~in_run, other=0)
    paged = page_slots(blocks, head.index, positions, shape)
    slots = tl.where(in_run, slots_at(old_blocks, offsets, shape), paged)
    positions = tl.where(in_run, origins & (COUNT_ONE - 1), positions)
    return Sources(slots, live & ~in_codes, old_blocks, offsets, in_codes, positions, log_weights)
