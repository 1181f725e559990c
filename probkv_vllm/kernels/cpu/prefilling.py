"""Causal attention for rows of many queries. A ticket is a sheaf of one KV head's queries."""

import numpy as np
import torch
from torch import Tensor

from probkv_vllm.kernels.cpu.heads import find_head, locate
from probkv_vllm.kernels.cpu.panels import add_values, pack_values
from probkv_vllm.kernels.cpu.rows import narrow, widen
from probkv_vllm.kernels.cpu.runtime import Int64s, Kernel, increment, scratch
from probkv_vllm.kernels.cpu.sheaves import (
    TILE,
    load_queries,
    new_sheaf,
    query_offset,
    visible,
    weigh,
)
from probkv_vllm.kernels.cpu.spec import Spec
from probkv_vllm.kernels.cpu.views import Step, spec_of, step_view, tokens_view
from probkv_vllm.kernels.cpu.words import copy_words
from probkv_vllm.kernels.layout import Batch, Logits, Pool

SHEAF = 192  # queries that share the cost of copying a tile: whole panels at every vector width


def prefill(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
) -> None:
    if batch.decodes < batch.seq_lens.shape[0]:
        arguments = *step_view(pool, layer, query, batch, logits), *tokens_view(pool, out)
        _prefill(spec_of(pool), torch.get_num_threads(), *arguments)


@Kernel
def _prefill(spec: Spec, tickets: Int64s, step: Step, out: int, out_stride: int) -> None:
    size, panel, kv_heads = spec.head_size, spec.panel, step.pool.kv_heads
    sheaf = new_sheaf(spec, SHEAF // panel)
    values = scratch((TILE, size), np.float32)
    weights = scratch((TILE, panel), np.float32)
    sums = scratch((SHEAF // panel, size, panel), np.float32)

    ticket, passed = increment(tickets, 0), 0
    for row in range(step.batch.decodes, step.batch.rows):
        row_start = step.batch.query_starts[row] * step.group
        row_end = step.batch.query_starts[row + 1] * step.group
        passed += -(-(row_end - row_start) // SHEAF) * kv_heads
        while ticket < passed:
            # Late queries see the most, so they go first and the threads finish together.
            remaining = passed - 1 - ticket
            head = find_head(step, row, remaining % kv_heads)
            start = row_start + remaining // kv_heads * SHEAF
            panels = load_queries(spec, step, head, start, sheaf)
            sums[:panels].fill(0)

            seen = sheaf.reach[panels - 1, -1]
            for first in range(0, seen, TILE):
                locate(spec, step, head, first, seen, sheaf.addresses, sheaf.log_weights)
                for i in range(TILE):
                    copy_words(spec, sheaf.addresses[i], sheaf.keys, i * spec.words)
                    widen(spec, sheaf.addresses[i] + spec.row_bytes, values, i * size)
                pack_values(spec, values, TILE)
                for p in range(panels):
                    count = visible(sheaf, p, first)
                    if count > 0:
                        weigh(spec, step, sheaf, p, first, weights)
                        add_values(spec, values, count, weights, sheaf.decays, sums[p])

            for q in range(min(SHEAF, row_end - start)):
                p, lane = q // panel, q % panel
                for d in range(size):
                    sheaf.row[d] = sums[p, d, lane]
                offset = query_offset(spec, step, head.kv_head, start + q, out_stride)
                narrow(spec, sheaf.row, 0, 1 / sheaf.totals[p, lane], out + offset)
            ticket = increment(tickets, 0)
