"""Causal attention for rows of many queries. A ticket is a sheaf of one KV head's queries."""

import numpy as np
import torch
from torch import Tensor

from probkv_vllm.kernels.cpu.heads import find_head, locate
from probkv_vllm.kernels.cpu.maths import LOWEST, soft_cap
from probkv_vllm.kernels.cpu.panels import (
    TILE,
    add_values,
    dot_keys,
    hide_future,
    load_panel,
    query_offset,
    soften,
)
from probkv_vllm.kernels.cpu.rows import narrow, widen
from probkv_vllm.kernels.cpu.runtime import Int64s, Kernel, increment, scratch
from probkv_vllm.kernels.cpu.spec import Spec
from probkv_vllm.kernels.cpu.views import Step, spec_of, step_view, tokens_view
from probkv_vllm.kernels.layout import Batch, Logits, Pool

SHEAF = 192  # queries that share the cost of widening a tile: whole panels at every vector width


def prefill(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
) -> None:
    if batch.decodes < batch.seq_lens.shape[0]:
        arguments = *step_view(pool, layer, query, batch, logits), *tokens_view(pool, out)
        _prefill(spec_of(pool), torch.get_num_threads(), *arguments)


@Kernel
def _prefill(spec: Spec, tickets: Int64s, step: Step, out: int, out_stride: int) -> None:
    size, panel, kv_heads = spec.head_size, spec.panel, step.pool.kv_heads
    addresses = scratch((TILE,), np.int64)
    log_weights = scratch((TILE,), np.float32)
    keys = scratch((TILE, size), np.float32)
    values = scratch((TILE, size), np.float32)
    logits = scratch((TILE, panel), np.float32)
    decays = scratch((panel,), np.float32)
    spare = scratch((size,), np.float32)
    queries = scratch((SHEAF // panel, size, panel), np.float32)
    sums = scratch((SHEAF // panel, size, panel), np.float32)
    reach = scratch((SHEAF // panel, panel), np.int64)
    peaks = scratch((SHEAF // panel, panel), np.float32)
    totals = scratch((SHEAF // panel, panel), np.float32)

    ticket, passed = increment(tickets, 0), 0
    for row in range(step.batch.decodes, step.batch.rows):
        start = step.batch.query_starts[row] * step.group
        end = step.batch.query_starts[row + 1] * step.group
        passed += -(-(end - start) // SHEAF) * kv_heads
        while ticket < passed:
            # Late queries see the most, so they go first and the threads finish together.
            remaining = passed - 1 - ticket
            head = find_head(step, row, remaining % kv_heads)
            sheaf = start + remaining // kv_heads * SHEAF
            live = min(SHEAF, end - sheaf)
            panels = -(-live // panel)
            for p in range(panels):
                load_panel(spec, step, head, sheaf + p * panel, spare, queries[p], reach[p])
                for lane in range(panel):
                    peaks[p, lane], totals[p, lane] = LOWEST, 0
                for d in range(size):
                    for lane in range(panel):
                        sums[p, d, lane] = 0

            seen = reach[panels - 1, panel - 1]
            for first in range(0, seen, TILE):
                locate(spec, step, head, first, seen, addresses, log_weights)
                for i in range(TILE):
                    widen(spec, addresses[i], keys, i * size)
                    widen(spec, addresses[i] + spec.row_bytes, values, i * size)
                for p in range(panels):
                    count = min(TILE, reach[p, panel - 1] - first)
                    if count <= 0:
                        continue
                    dot_keys(spec, keys, count, queries[p], logits)
                    if step.softcap:
                        soft_cap(spec, logits, count * panel, step.softcap)
                    if reach[p, 0] < first + count:
                        hide_future(spec, logits, first, count, reach[p])
                    soften(spec, logits, log_weights, count, peaks[p], totals[p], decays)
                    add_values(spec, values, count, logits, decays, sums[p])

            for q in range(live):
                p, lane = q // panel, q % panel
                for d in range(size):
                    spare[d] = sums[p, d, lane]
                offset = query_offset(spec, step, head.kv_head, sheaf + q, out_stride)
                narrow(spec, spare, 0, 1 / totals[p, lane], out + offset)
            ticket = increment(tickets, 0)
