"""Evictions with the priority sampler, for many requests and all of their layers at once.

A program owns one head of one request, and only integers are added atomically, so what a request
keeps never depends on the others. `estimator/` is the reference.
"""

import torch
from torch import Tensor

from probkv_vllm.kernels.gpu.evicting.packing import pack_kept
from probkv_vllm.kernels.gpu.evicting.priorities import prioritize, weigh
from probkv_vllm.kernels.gpu.evicting.tasks import Round
from probkv_vllm.kernels.gpu.evicting.threshold import BINS, DIGITS, count_digits, tally
from probkv_vllm.kernels.gpu.spec import shape_of
from probkv_vllm.kernels.layout import ArenaTables, Pool

ENTRY_BYTES = 4 * 4
POOL_BYTES = 4 * DIGITS.value * BINS.value


def evict(
    pool: Pool, tables: ArenaTables, tasks: Tensor, tunings: Tensor, entries: int, pools: int
) -> None:
    """Carry out the rows of `tasks`, which cover so many `entries` in so many `pools`."""
    shape = shape_of(pool.geometry)
    grid = shape.heads, len(tasks)
    work = Round(
        tasks,
        tunings,
        pool.entries,
        pool.exact.log_weights,
        pool.exact.origins,
        pool.basis,
        pool.signs,
        tables.runs,
        tables.runs.stride(2),
        tables.arenas,
        tables.arenas.stride(0),
        scores=tunings.new_empty(entries),
        pooled=tunings.new_empty(entries),
        probed=tunings.new_empty(entries),
        keys=tunings.new_empty(entries, dtype=torch.int32),
        totals=tunings.new_empty(len(tasks), shape.heads, 3),
        histograms=tunings.new_zeros(pools, DIGITS.value, BINS.value, dtype=torch.int32),
        tallies=tunings.new_empty(len(tasks), shape.heads, 2, dtype=torch.int32),
    )
    weigh[grid](work, shape, num_warps=8)
    prioritize[grid](work, shape)
    for digit in range(DIGITS.value):
        count_digits[grid](work, digit, shape)
    tally[grid](work, shape)
    pack_kept[grid](work, shape, num_warps=8)
