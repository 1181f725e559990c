"""From attention sums to each entry's priority, π / u.

The proposals here are products of sums and norms, so they need no logarithms. Each head's norms
are relative to one another, so an fp8 pool's scales cancel.
"""

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.codes import load_codes
from probkv_vllm.kernels.gpu.evicting.tasks import (
    TILE,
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
from probkv_vllm.kernels.gpu.records import at
from probkv_vllm.kernels.gpu.slots import entries_at

LEAST_PI = tl.constexpr(1e-10)
LARGEST_SCORE = tl.constexpr(1e30)
# SplitMix64's, as in `estimator/randomness.py`.
STEP = tl.constexpr(0x9E3779B97F4A7C15)
FIRST_FACTOR, SECOND_FACTOR = tl.constexpr(0xBF58476D1CE4E5B9), tl.constexpr(0x94D049BB133111EB)


@triton.jit
def weigh(work: Round, shape: tl.constexpr) -> None:
    """Score the head's entries by its window and by its probes, and total each."""
    task = task_of(work)
    if is_idle(task):
        return
    head = head_of(work, task, shape)
    tile: tl.constexpr = 2 * shape.copy_tile
    all_norms, all_probed = tl.full([tile], 0, tl.float32), tl.full([tile], 0, tl.float32)
    for first in range(0, head.entries, tile):
        numbers = first + tl.arange(0, tile)
        live = numbers < head.entries
        sources = locate(work, task, head, numbers, live, shape)
        norms = _value_norms(work, task, sources, first < head.run_length, shape)

        scores = _bounded(_sums(task.window, task.window_stride, head, numbers) * norms)
        signs = tl.where(_protected(task, head, numbers, sources.positions), -1.0, 1.0)
        tl.store(work.scores + head.scratch + numbers, scores * signs, live)
        probed = _bounded(tl.sqrt_rn(_sums(task.probes, task.probes_stride, head, numbers)) * norms)
        tl.store(work.probed + head.scratch + numbers, probed, live)
        all_norms += norms
        all_probed += probed

    tl.debug_barrier()  # The moving average reads what other threads have written.
    totals = of_heads(work.totals, head.index, 3, shape)
    tl.store(totals, _pool(work, task, head))
    tl.store(totals + 1, tl.sum(all_probed, 0))
    tl.store(totals + 2, _bounded(head.entries / tl.sum(all_norms, 0)))


@triton.jit
def prioritize(work: Round, shape: tl.constexpr) -> None:
    """The window's π adds up to 1 in each head, and one with probes over each pool."""
    task = task_of(work)
    if is_idle(task):
        return
    head, tuning = head_of(work, task, shape), tuning_of(work)
    heads = tl.arange(0, triton.next_power_of_2(shape.heads))
    pool, in_pool = (
        of_heads(work.totals, head.first_in_pool + heads, 3, shape),
        heads < task.pool_heads,
    )
    masses = tl.load(pool + 1, in_pool, other=0.0) * tl.load(pool + 2, in_pool, other=0.0)
    probed_total, totals = tl.sum(masses, 0), of_heads(work.totals, head.index, 3, shape)
    window_total, inverse_norm = tl.load(totals), tl.load(totals + 2)
    shared = tl.where(task.probes != 0, task.pool_heads, 1).to(tl.float32)
    stream = _stream(task, head, shape)

    for first in range(0, head.entries, TILE):
        numbers = first + tl.arange(0, TILE)
        live, places = numbers < head.entries, head.scratch + numbers
        pooled = tl.load(work.pooled + places, live, other=0.0)
        probed = tl.load(work.probed + places, live, other=0.0) * inverse_norm
        by_window = _share(tl.abs(pooled), window_total, head.entries) / shared
        by_probes = _share(probed, probed_total, head.entries * shared)
        pi = tuning.window_share * by_window + (1 - tuning.window_share) * by_probes
        pi = tl.maximum(_bounded(pi), LEAST_PI)
        # Counted from the last entry, as the reference pads on the left.
        bits = _scramble(stream + (head.entries - numbers).to(tl.uint64) * STEP) >> 12
        uniform = tl.maximum((bits.to(tl.float32) + 0.5) * 2.0**-52, tuning.least_uniform)
        priorities = tl.where(_is_negated(pooled), float("inf"), pi / uniform)
        tl.store(work.scores + places, pi, live)
        tl.store(work.keys + places, priorities.to(tl.int32, bitcast=True), live)


@triton.jit
def _value_norms(
    work: Round, task: Task, sources: Sources, in_run: tl.tensor, shape: tl.constexpr
) -> tl.tensor:
    _keys, pointers, mask = entries_at(work.entries, sources.slots, sources.in_slots, shape)
    values = tl.load(pointers, mask, other=0.0).to(tl.float32)
    norms = tl.sqrt_rn(tl.sum(values * values, 1))
    if in_run & (task.quantised != 0):  # A rotation keeps them.
        loaded = load_codes(work.entries, sources.blocks, sources.offsets, sources.in_codes, shape)
        inside = tl.arange(0, shape.width)[None, :] < shape.head_size
        squares = tl.sum(tl.where(inside, loaded.value_levels * loaded.value_levels, 0.0), 1)
        norms = tl.where(sources.in_codes, tl.sqrt_rn(squares) * loaded.value_steps, norms)
    return norms


@triton.jit
def _sums(end: tl.tensor, stride: tl.tensor, head: Head, numbers: tl.tensor) -> tl.tensor:
    sums = at(end, tl.float32) + (head.index * stride - head.entries)
    return tl.load(sums + numbers, (numbers < head.entries) & (end != 0), other=0.0)


@triton.jit
def _protected(task: Task, head: Head, numbers: tl.tensor, positions: tl.tensor) -> tl.tensor:
    protected = (numbers < task.keep_first) | (numbers >= head.entries - task.keep_last)
    for span in range(task.span_count):
        edges = at(task.spans, tl.int64) + 2 * span
        protected |= (positions >= tl.load(edges)) & (positions < tl.load(edges + 1))
    return protected


@triton.jit
def _pool(work: Round, task: Task, head: Head) -> tl.tensor:
    """Mix in the moving average of the scores that are not protected. Returns the total."""
    scores, mix = work.scores + head.scratch, tuning_of(work).pooling_mix
    reach, total = tl.cast(task.reach, tl.int32), tl.full([TILE], 0, tl.float32)
    for first in range(0, head.entries, TILE):
        numbers = first + tl.arange(0, TILE)
        live, nearby = numbers < head.entries, tl.full([TILE], 0, tl.float32)
        for distance in range(-reach, reach + 1):
            others = numbers + distance
            present = (others >= 0) & (others < head.entries)
            nearby += tl.maximum(tl.load(scores + others, present, other=0.0), 0.0)
        own = tl.load(scores + numbers, live, other=0.0)
        mixed = (1 - mix) * own + mix * nearby / (2 * reach + 1)
        pooled = tl.where(_is_negated(own), own, mixed)
        tl.store(work.pooled + head.scratch + numbers, pooled, live)
        total += tl.where(live, tl.abs(pooled), 0.0)
    return tl.sum(total, 0)


@triton.jit
def _is_negated(scores: tl.tensor) -> tl.tensor:
    """Zero has a sign too."""
    return scores.to(tl.int32, bitcast=True) < 0


@triton.jit
def _bounded(scores: tl.tensor) -> tl.tensor:
    """A model that overflows must not take the sampler down with it. NaN becomes 0."""
    return tl.where(scores > 0, tl.minimum(scores, LARGEST_SCORE), 0.0)


@triton.jit
def _share(scores: tl.tensor, total: tl.tensor, count: tl.tensor) -> tl.tensor:
    return tl.where(total > 0, scores / total, 1.0 / count)


@triton.jit
def _stream(task: Task, head: Head, shape: tl.constexpr) -> tl.tensor:
    state = _scramble(tl.cast(task.seed, tl.uint64) + STEP)
    state = _scramble(state + tl.cast(task.number, tl.uint64) + STEP)
    state = _scramble(state + STEP)  # The attempt is 0: this sampler never draws again.
    layer = task.model_layer + head.index // shape.kv_heads
    state = _scramble(state + layer.to(tl.uint64) + STEP)
    return _scramble(state + (task.model_head + head.index % shape.kv_heads).to(tl.uint64) + STEP)


@triton.jit
def _scramble(bits: tl.tensor) -> tl.tensor:
    bits = (bits ^ (bits >> 30)) * FIRST_FACTOR
    bits = (bits ^ (bits >> 27)) * SECOND_FACTOR
    return bits ^ (bits >> 31)
