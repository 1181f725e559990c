"""Causal attention for rows of many queries. A ticket is a tile of one KV head's queries."""

import numpy as np
import torch
from torch import Tensor

from probkv_vllm.kernels.cpu.codegen.operands import copy_operands
from probkv_vllm.kernels.cpu.codegen.rows import narrow, widen
from probkv_vllm.kernels.cpu.codegen.runtime import Int64s, Kernel, increment, scratch
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.heads import find_head, locate
from probkv_vllm.kernels.cpu.panels import add_values, pack_values
from probkv_vllm.kernels.cpu.parts import attend_in_parts
from probkv_vllm.kernels.cpu.query_tiles import (
    TILE,
    load_queries,
    new_query_tile,
    query_offset,
    save_log_masses,
    visible,
    weigh,
)
from probkv_vllm.kernels.cpu.views import Part, Step, spec_of_part, step_view, tokens_view
from probkv_vllm.kernels.layout import Batch, Logits, Pool

QUERIES = 192  # queries that share the cost of copying a tile: whole panels at every vector width


def prefill(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
) -> None:
    rows = slice(batch.decodes, len(batch.seq_lens))
    if rows.start < rows.stop:
        attend_in_parts(_prefill_part, rows, pool, layer, query, batch, logits, out)


def _prefill_part(
    pool: Pool,
    layer: int,
    query: Tensor,
    batch: Batch,
    logits: Logits,
    out: Tensor,
    part: Part | None,
) -> None:
    arguments = *step_view(pool, layer, query, batch, logits, part), *tokens_view(out, query.dtype)
    _prefill(spec_of_part(pool, query, part), torch.get_num_threads(), *arguments)


@Kernel
def _prefill(spec: Spec, tickets: Int64s, step: Step, out: int, out_stride: int) -> None:
    size, panel, kv_heads = spec.head_size, spec.panel, step.pool.kv_heads
    queries = new_query_tile(spec, QUERIES // panel)
    values = scratch((TILE, size), np.float32)
    weights = scratch((TILE, panel), np.float32)
    sums = scratch((QUERIES // panel, size, panel), np.float32)

    ticket, passed = increment(tickets, 0), 0
    for row in range(step.batch.decodes, step.batch.rows):
        row_start = step.batch.query_starts[row] * step.group
        row_end = step.batch.query_starts[row + 1] * step.group
        passed += -(-(row_end - row_start) // QUERIES) * kv_heads
        while ticket < passed:
            # Late queries see the most, so they go first and the threads finish together.
            remaining = passed - 1 - ticket
            head = find_head(step, row, remaining % kv_heads)
            start = row_start + remaining // kv_heads * QUERIES
            panels, floor, seen = load_queries(spec, step, head, start, queries)
            sums[:panels].fill(0)

            for first in range(floor, seen, TILE):
                locate(spec, step, head, first, seen, queries.located)
                for i in range(TILE):
                    entry = queries.located.addresses[i]
                    copy_operands(spec, entry, queries.keys, i * spec.operands)
                    widen(spec, entry + spec.key_bytes, values, i * size)
                pack_values(spec, values, TILE)
                for p in range(panels):
                    count = visible(queries, p, first)
                    if count > 0:
                        weigh(spec, step, queries, p, first, weights)
                        add_values(spec, values, count, weights, queries.decays, sums[p])

            save_log_masses(spec, step, head, start, queries)
            for q in range(min(QUERIES, row_end - start)):
                p, lane = q // panel, q % panel
                for d in range(size):
                    queries.row[d] = sums[p, d, lane]
                offset = query_offset(spec, step, head.kv_head, start + q, out_stride)
                factor = step.value_scale / queries.totals[p, lane]
                narrow(spec, queries.row, 0, factor, out + offset)
            ticket = increment(tickets, 0)
