"""What `prefill`, `score` and `probe` share: a tile of queries, in panels, meeting one of keys."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from probkv_vllm.kernels.cpu.codegen.maths import soft_cap
from probkv_vllm.kernels.cpu.codegen.operands import copy_query
from probkv_vllm.kernels.cpu.codegen.runtime import jit, scratch
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.heads import (
    Head,
    Located,
    new_located,
    save_log_mass,
    sink_of,
    window_start,
)
from probkv_vllm.kernels.cpu.panels import DEPTH, dot_keys, soften
from probkv_vllm.kernels.cpu.views import Step

TILE = 64  # entries copied at a time, once for all of the queries


class QueryTile(NamedTuple):
    """A thread's scratch. A KV head's queries are numbered token by token, over the whole step."""

    panels: NDArray[np.float32]  # [panels, operands, panel]
    floor: NDArray[np.int64]  # [panels, panel]: the first entry that a query sees
    reach: NDArray[np.int64]  # [panels, panel]: the one after its last
    seen: NDArray[np.int64]  # [panels, 2]: the floor and reach of a panel's queries together
    clear: NDArray[np.int64]  # [panels, 2]: those of what each of them sees, and so needs no mask
    peaks: NDArray[np.float32]  # [panels, panel]
    totals: NDArray[np.float32]  # [panels, panel]
    decays: NDArray[np.float32]  # [panel]
    row: NDArray[np.float32]  # [head_size]
    located: Located  # a tile
    keys: NDArray[np.float32]  # [TILE, operands]


@jit
def new_query_tile(spec: Spec, panels: int) -> QueryTile:
    return QueryTile(
        scratch((panels, spec.operands, spec.panel), np.float32),
        scratch((panels, spec.panel), np.int64),
        scratch((panels, spec.panel), np.int64),
        scratch((panels, 2), np.int64),
        scratch((panels, 2), np.int64),
        scratch((panels, spec.panel), np.float32),
        scratch((panels, spec.panel), np.float32),
        scratch((spec.panel,), np.float32),
        scratch((spec.head_size,), np.float32),
        new_located(spec, TILE),
        scratch((TILE, spec.operands), np.float32),
    )


@jit
def query_offset(spec: Spec, step: Step, kv_head: int, query: int, stride: int) -> int:
    """Bytes into the step's queries or outputs."""
    token, member = query // step.group, query % step.group
    return token * stride + (kv_head * step.group + member) * spec.row_bytes


@jit
def copy_queries(
    spec: Spec, step: Step, head: Head, first: int, base: int, stride: int, queries: QueryTile
) -> int:
    """Fill the panels from the tokens at the address `base`, and return how many that takes.

    Lanes past the row's last query repeat it.
    """
    end = step.batch.query_starts[head.row + 1] * step.group
    panels = min(len(queries.panels), -(-(end - first) // spec.panel))
    for p in range(panels):
        for lane in range(spec.panel):
            query = min(first + p * spec.panel + lane, end - 1)
            offset = query_offset(spec, step, head.kv_head, query, stride)
            copy_query(spec, base + offset, queries.row, 0)
            for d in range(spec.operands):
                queries.panels[p, d, lane] = queries.row[d]
    return panels


@jit
def load_queries(
    spec: Spec, step: Step, head: Head, first: int, queries: QueryTile
) -> tuple[int, int, int]:
    """Start a causal softmax for the queries from `first`.

    Returns how many panels they take, and the start and the end of the entries that they see.
    """
    end = step.batch.query_starts[head.row + 1] * step.group
    panels = copy_queries(spec, step, head, first, step.query, step.query_stride, queries)
    spans, seen, clear = step.batch.spans, queries.seen, queries.clear
    start, stop = head.length, 0
    for p in range(panels):
        seen[p, 0], seen[p, 1], clear[p, 0], clear[p, 1] = head.length, 0, 0, head.length
        for lane in range(spec.panel):
            query = min(first + p * spec.panel + lane, end - 1)
            token, query_head = query // step.group, head.kv_head * step.group + query % step.group
            reach = head.length - (end - 1 - query) // step.group
            floor = window_start(step, reach)
            if step.quantised:
                reach = head.length
            elif step.batch.has_spans and spans[2 * token + 1]:
                floor = min(floor, spans[2 * token])  # It is above 0 only where nothing is packed.
                reach = spans[2 * token + 1] - head.tail_shift
            queries.floor[p, lane], queries.reach[p, lane] = floor, reach
            seen[p, 0], seen[p, 1] = min(seen[p, 0], floor), max(seen[p, 1], reach)
            clear[p, 0], clear[p, 1] = max(clear[p, 0], floor), min(clear[p, 1], reach)
            queries.peaks[p, lane], queries.totals[p, lane] = sink_of(step, token, query_head)
        start, stop = min(start, seen[p, 0]), max(stop, seen[p, 1])
    return panels, start, stop


@jit
def save_log_masses(spec: Spec, step: Step, head: Head, first: int, queries: QueryTile) -> None:
    """Once the queries from `first` have seen all of their entries."""
    end = step.batch.query_starts[head.row + 1] * step.group
    for query in range(first, min(first + len(queries.panels) * spec.panel, end)):
        p, lane = divmod(query - first, spec.panel)
        token, query_head = query // step.group, head.kv_head * step.group + query % step.group
        save_log_mass(step, token, query_head, queries.peaks[p, lane], queries.totals[p, lane])


@jit
def show_all(queries: QueryTile, end: int) -> None:
    """Let every query see the entries up to `end`."""
    queries.floor.fill(0)
    queries.reach.fill(end)
    for p in range(len(queries.panels)):
        queries.seen[p, 0] = queries.clear[p, 0] = 0
        queries.seen[p, 1] = queries.clear[p, 1] = end


@jit
def visible(queries: QueryTile, p: int, first: int) -> int:
    """How much of the tile from entry `first` panel `p` needs. Not positive if none."""
    if first + TILE <= queries.seen[p, 0]:
        return 0
    return min(TILE, -(-(queries.seen[p, 1] - first) // DEPTH) * DEPTH)


@jit
def weigh(
    spec: Spec, step: Step, queries: QueryTile, p: int, first: int, weights: NDArray[np.float32]
) -> None:
    """weights[i, lane] ← exp(logit − peak) for panel `p` and the current tile of keys."""
    count = visible(queries, p, first)
    dot_keys(spec, queries.keys, count, queries.panels[p], step.scale, weights)
    if step.softcap:
        soft_cap(spec, weights, count * spec.panel, step.softcap)
    if first < queries.clear[p, 0] or queries.clear[p, 1] < first + count:
        for lane in range(spec.panel):
            for i in range(min(count, queries.floor[p, lane] - first)):
                weights[i, lane] = -np.inf
            for i in range(max(0, queries.reach[p, lane] - first), count):
                weights[i, lane] = -np.inf
    soften(
        spec,
        weights,
        queries.located.log_weights,
        count,
        queries.peaks[p],
        queries.totals[p],
        queries.decays,
    )
