"""Sum attention over queries, for an eviction. A ticket is a share of one KV head's queries."""

import torch
from torch import Tensor

from probkv_vllm.kernels.cpu.codegen.runtime import Floats, Int64s, Kernel, increment, jit
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.columns import (
    KEPT_TILES,
    QUERIES,
    SUM,
    new_weights,
    reduce_tile,
    shared_out,
    weigh_entries,
)
from probkv_vllm.kernels.cpu.heads import Head, find_head
from probkv_vllm.kernels.cpu.parts import score_in_parts
from probkv_vllm.kernels.cpu.query_tiles import TILE, load_queries, save_log_masses
from probkv_vllm.kernels.cpu.views import Part, Step, address, group_of, spec_of_part, step_view
from probkv_vllm.kernels.layout import Batch, Logits, Pool, Scoring


def score(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, scoring: Scoring
) -> None:
    score_in_parts(_score_part, pool, layer, query, batch, logits, scoring)


def _score_part(
    pool: Pool,
    layer: int,
    query: Tensor,
    batch: Batch,
    logits: Logits,
    scoring: Scoring,
    part: Part | None,
) -> None:
    tasks = scoring.tasks.contiguous()
    heads = len(tasks) * pool.geometry.kv_heads
    if not heads:
        return
    queries = scoring.max_queries * group_of(pool, query)
    with shared_out(scoring.sums[layer], heads, queries, SUM) as sums:
        _score(
            spec_of_part(pool, query, part),
            torch.get_num_threads(),
            *step_view(pool, layer, query, batch, logits, part),
            address(tasks, torch.int64),
            heads,
            len(sums),
            address(scoring.query_weights, torch.float32),
            address(sums, torch.float32),
            sums.shape[2],
            scoring.packed_columns,
            KEPT_TILES,
        )


@Kernel
def _score(
    spec: Spec,
    tickets: Int64s,
    step: Step,
    tasks: Int64s,
    heads: int,
    shares: int,
    query_weights: Floats,
    sums: Floats,  # [shares, kv_heads, columns]
    columns: int,
    packed_columns: int,
    kept: int,
) -> None:
    panel, kv_heads = spec.panel, step.pool.kv_heads
    weights = new_weights(spec, kept)
    queries, tiles, factors, reduced = weights

    ticket = increment(tickets, 0)
    while ticket < heads * shares:
        share, task = ticket % shares, 4 * (ticket // shares // kv_heads)
        head = find_head(step, tasks[task], ticket // shares % kv_heads)
        end = step.batch.query_starts[head.row + 1] * step.group
        origin = (share * kv_heads + head.kv_head) * columns
        for start in range(tasks[task + 1] * step.group + share * QUERIES, end, shares * QUERIES):
            panels, floor, seen = load_queries(spec, step, head, start, queries)
            weigh_entries(spec, step, head, queries, panels, range(floor, seen), tiles)
            save_log_masses(spec, step, head, start, queries)

            for q in range(panels * panel):
                p, lane = q // panel, q % panel
                weight = query_weights[(start + q) // step.group] if start + q < end else 0
                factors[p, lane] = weight / (step.group * queries.totals[p, lane])

            for first in range(floor, seen, TILE):
                reduce_tile(spec, step, head, weights, panels, floor, first, SUM)
                for i in range(min(TILE, seen - first)):
                    column = _column(head, first + i, tasks[task + 2], tasks[task + 3])
                    if column >= (0 if packed_columns else tasks[task + 3]):
                        sums[origin + column] += reduced[i]
        ticket = increment(tickets, 0)


@jit
def _column(head: Head, entry: int, tail_start: int, tail_column: int) -> int:
    """Negative for an entry that has none."""
    if head.packed_start <= entry < head.packed_end:
        return tail_column + entry - head.packed_end
    position = entry if entry < head.packed_start else entry + head.tail_shift
    return tail_column + position - tail_start if position >= tail_start else -1
