"""Reduce the probes' attention on a segment. A ticket is a share of one KV head's probes."""

import torch
from torch import Tensor

from probkv_vllm.kernels.cpu.codegen.runtime import Floats, Int64s, Kernel, increment
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.columns import (
    KEPT_TILES,
    MAXIMUM,
    QUERIES,
    SQUARES,
    new_weights,
    reduce_tile,
    shared_out,
    weigh_entries,
)
from probkv_vllm.kernels.cpu.heads import find_head
from probkv_vllm.kernels.cpu.query_tiles import TILE, copy_queries, load_queries, show_all
from probkv_vllm.kernels.cpu.views import Step, address, group_of, spec_of, step_view, tokens_view
from probkv_vllm.kernels.layout import SINKS, Batch, Logits, Pool, Probing
from probkv_vllm.kernels.rotary import Rotary
from probkv_vllm.planning.geometry import ceil_div


def probe(
    pool: Pool,
    layer: int,
    query: Tensor,
    rotary: Rotary | None,
    batch: Batch,
    logits: Logits,
    probing: Probing,
) -> None:
    tasks = probing.tasks.contiguous()
    heads = len(tasks) * pool.geometry.kv_heads
    if not heads:
        return
    probes = rotary.apply(query) if rotary else query
    queries = probing.max_queries * group_of(pool, query)
    reduction = MAXIMUM if probing.maximum else SQUARES
    with shared_out(probing.sums[layer], heads, queries, reduction) as sums:
        _probe(
            spec_of(pool, query.dtype),
            torch.get_num_threads(),
            *step_view(pool, layer, query, batch, logits),
            *tokens_view(probes, query.dtype),
            address(tasks, torch.int64),
            heads,
            len(sums),
            reduction,
            address(sums, torch.float32),
            sums.shape[2],
            min(KEPT_TILES, ceil_div(probing.max_columns, TILE)),
        )


@Kernel
def _probe(
    spec: Spec,
    tickets: Int64s,
    step: Step,
    probes: int,
    probes_stride: int,
    tasks: Int64s,
    heads: int,
    shares: int,
    reduction: int,
    sums: Floats,  # [shares, kv_heads, columns]
    columns: int,
    kept: int,
) -> None:
    panel, kv_heads = spec.panel, step.pool.kv_heads
    weights = new_weights(spec, kept)
    queries, tiles, factors, reduced = weights
    passing = tiles[kept:]

    ticket = increment(tickets, 0)
    while ticket < heads * shares:
        share, task = ticket % shares, 6 * (ticket // shares // kv_heads)
        head = find_head(step, tasks[task], ticket // shares % kv_heads)
        start, end = tasks[task + 2] - head.tail_shift, tasks[task + 3] - head.tail_shift
        copy = tasks[task + 4] - head.tail_shift
        origin = (share * kv_heads + head.kv_head) * columns + tasks[task + 5] - start
        last = step.batch.query_starts[head.row + 1] * step.group
        for at in range(tasks[task + 1] * step.group + share * QUERIES, last, shares * QUERIES):
            panels, _, seen = load_queries(spec, step, head, at, queries)
            weigh_entries(spec, step, head, queries, panels, range(copy, seen), passing)

            # The same softmax goes on, with the probes in the queries' place.
            copy_queries(spec, step, head, at, probes, probes_stride, queries)
            show_all(queries, min(SINKS, start))
            weigh_entries(spec, step, head, queries, panels, range(min(SINKS, start)), passing)
            show_all(queries, end)
            weigh_entries(spec, step, head, queries, panels, range(start, end), tiles)

            for q in range(panels * panel):
                p, lane = q // panel, q % panel
                factors[p, lane] = 1 / queries.totals[p, lane] if at + q < last else 0

            for first in range(start, end, TILE):
                reduce_tile(spec, step, head, weights, panels, start, first, reduction)
                for i in range(min(TILE, end - first)):
                    old = sums[origin + first + i]
                    new = max(old, reduced[i]) if reduction == MAXIMUM else old + reduced[i]
                    sums[origin + first + i] = new
        ticket = increment(tickets, 0)
