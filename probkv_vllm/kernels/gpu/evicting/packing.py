"""Copies or quantises the entries that a head keeps into its run of the new arena."""

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.codes import encode, factors_of
from probkv_vllm.kernels.gpu.evicting.tasks import (
    COUNT_ONE,
    Head,
    Round,
    Sources,
    Task,
    head_of,
    is_idle,
    locate,
    of_heads,
    task_of,
    tuning_of,
)
from probkv_vllm.kernels.gpu.evicting.threshold import DIGITS, threshold_of
from probkv_vllm.kernels.gpu.records import at
from probkv_vllm.kernels.gpu.slots import (
    CodePointers,
    arena_places,
    codes_at,
    copy_entries,
    entries_at,
    log_weights_at,
    origins_at,
    per_block_of,
    slots_at,
)

LARGEST_LOG_WEIGHT = tl.constexpr(1e4)


@triton.jit
def pack_kept(work: Round, shape: tl.constexpr) -> None:
    task = task_of(work)
    if is_idle(task):
        return
    head, tuning = head_of(work, task, shape), tuning_of(work)
    threshold, ties = threshold_of(work, task, head, DIGITS)
    start, ties = _run_start(work, task, head, ties, shape)
    z, end = threshold.to(tl.float32, bitcast=True), start
    tile: tl.constexpr = shape.copy_tile
    for first in range(0, head.entries, tile):
        numbers = first + tl.arange(0, tile)
        keys = tl.load(work.keys + head.scratch + numbers, numbers < head.entries, other=-1)
        tied = (keys == threshold).to(tl.int32)
        kept = (keys > threshold) | ((tied > 0) & (tl.cumsum(tied, 0) <= ties))
        places = end + tl.cumsum(kept.to(tl.int32), 0) - 1
        ties -= tl.sum(tied, 0)
        end += tl.sum(kept.to(tl.int32), 0)

        sources = locate(work, task, head, numbers, kept, shape)
        pi = tl.load(work.scores + head.scratch + numbers, kept, other=1.0)
        is_protected = keys.to(tl.float32, bitcast=True) == float("inf")
        drawn = tl.log(tl.where(is_protected, 1.0, tl.maximum(z / pi, 1.0)))
        drawn = tl.minimum(drawn * tuning.weight_power, LARGEST_LOG_WEIGHT)
        log_weights = tl.minimum(sources.log_weights + drawn, tuning.max_log_weight)

        per_block = per_block_of(task.quantised, shape)
        blocks, offsets = arena_places(at(task.arena_blocks, tl.int64), places, kept, per_block)
        origins = sources.positions + COUNT_ONE
        if task.quantised != 0:
            targets = codes_at(work.entries, blocks, offsets, kept, shape)
            steps = _quantise(work, head, sources, targets, shape)
            tl.store(targets.factors, factors_of(steps, log_weights), kept)
            tl.store(targets.origins, origins, kept)
        else:
            copy_entries(work.entries, sources.slots, slots_at(blocks, offsets, shape), kept, shape)
            tl.store(log_weights_at(work.log_weights, blocks, offsets, shape), log_weights, kept)
            tl.store(origins_at(work.origins, blocks, offsets, shape), origins, kept)
    tl.store(at(task.lengths, tl.int64) + head.index, end - start)


@triton.jit
def _quantise(
    work: Round, head: Head, sources: Sources, targets: CodePointers, shape: tl.constexpr
) -> tl.tensor:
    """Store the codes, and return the steps. An arena's are copied, so errors never compound."""
    keys, values, mask = entries_at(work.entries, sources.slots, sources.in_slots, shape)
    keys, values = tl.load(keys, mask, other=0.0), tl.load(values, mask, other=0.0)
    nibbles, high_bits, steps = encode(keys, values, work.basis, work.signs, head.index, shape)

    old = codes_at(work.entries, sources.blocks, sources.offsets, sources.in_codes, shape)
    nibbles = tl.load(old.nibbles, old.nibbles_mask, other=nibbles.to(tl.uint8))
    tl.store(targets.nibbles, nibbles, targets.nibbles_mask)
    high_bits = tl.load(old.high_bits, old.high_bits_mask, other=high_bits.to(tl.uint8))
    tl.store(targets.high_bits, high_bits, targets.high_bits_mask)
    return tl.load(old.factors, sources.in_codes, other=steps)


@triton.jit
def _run_start(
    work: Round, task: Task, head: Head, ties: tl.tensor, shape: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Every pool keeps just its budget. Ties go to its first entries: also returns those left."""
    heads = head.first_in_pool + tl.arange(0, triton.next_power_of_2(shape.heads))
    tallies, earlier = of_heads(work.tallies, heads, 2, shape), heads < head.index
    above = tl.sum(tl.load(tallies, earlier, other=0), 0)
    taken = tl.minimum(tl.sum(tl.load(tallies + 1, earlier, other=0), 0), ties)
    return head.first_in_pool * tl.cast(task.keep, tl.int32) + above + taken, ties - taken
