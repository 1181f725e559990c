"""A pool's highest priority that is not kept, by radix selection: a digit in each launch."""

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.evicting.tasks import (
    TILE,
    Head,
    Round,
    Task,
    head_of,
    is_idle,
    of_heads,
    task_of,
)

DIGITS, BITS, BINS = tl.constexpr(4), tl.constexpr(8), tl.constexpr(256)


@triton.jit(do_not_specialize=["digit"])
def count_digits(work: Round, digit: tl.tensor, shape: tl.constexpr) -> None:
    """Add to the pool's histogram of this digit the keys that begin as its threshold does."""
    task = task_of(work)
    if is_idle(task):
        return
    head = head_of(work, task, shape)
    leading, _ = threshold_of(work, task, head, digit)
    counts = tl.full([BINS], 0, tl.int32)
    for first in range(0, head.entries, TILE):
        numbers = first + tl.arange(0, TILE)
        live = numbers < head.entries
        keys = tl.load(work.keys + head.scratch + numbers, live, other=0)
        keys >>= BITS * (DIGITS - 1 - digit)
        counts += tl.histogram(keys & (BINS - 1), BINS, live & (keys >> BITS == leading))
    tl.atomic_add(_histogram(work, task, head, digit), counts, counts > 0, sem="relaxed")


@triton.jit
def tally(work: Round, shape: tl.constexpr) -> None:
    task = task_of(work)
    if is_idle(task):
        return
    head = head_of(work, task, shape)
    threshold, _ = threshold_of(work, task, head, DIGITS)
    above, equal = tl.full([TILE], 0, tl.int32), tl.full([TILE], 0, tl.int32)
    for first in range(0, head.entries, TILE):
        numbers = first + tl.arange(0, TILE)
        keys = tl.load(work.keys + head.scratch + numbers, numbers < head.entries, other=-1)
        above += (keys > threshold).to(tl.int32)
        equal += (keys == threshold).to(tl.int32)
    tallies = of_heads(work.tallies, head.index, 2, shape)
    tl.store(tallies, tl.sum(above, 0))
    tl.store(tallies + 1, tl.sum(equal, 0))


@triton.jit
def threshold_of(
    work: Round, task: Task, head: Head, digits: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Its first `digits`, and how many of the keys that begin with them are kept.

    It is 0, and below every key, if the budget holds the whole pool.
    """
    leading, room = tl.full([], 0, tl.int32), tl.cast(task.keep * task.pool_heads, tl.int32)
    for digit in range(digits):
        counts = tl.load(_histogram(work, task, head, digit))
        higher = tl.sum(counts, 0) - tl.cumsum(counts, 0)
        leading = leading * BINS + tl.sum((higher > room).to(tl.int32), 0)
        room -= tl.max(tl.where(higher > room, 0, higher), 0)
    return leading, room


@triton.jit
def _histogram(work: Round, task: Task, head: Head, digit: tl.tensor) -> tl.tensor:
    pool = task.first_pool + head.index // task.pool_heads
    return work.histograms + (pool * DIGITS + digit) * BINS + tl.arange(0, BINS)
