"""What `prefill`, `score` and `probe` share: a tile of queries, in panels, meeting one of keys."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from probkv_vllm.kernels.cpu.codegen.maths import LOWEST, soft_cap
from probkv_vllm.kernels.cpu.codegen.operands import copy_operands
from probkv_vllm.kernels.cpu.codegen.runtime import jit, scratch
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.heads import Head
from probkv_vllm.kernels.cpu.panels import DEPTH, dot_keys, soften
from probkv_vllm.kernels.cpu.views import Step

TILE = 64  # entries copied at a time, once for all of the queries


class QueryTile(NamedTuple):
    """A thread's scratch. A KV head's queries are numbered token by token, over the whole step."""

    panels: NDArray[np.float32]  # [panels, operands, panel]
    reach: NDArray[np.int64]  # [panels, panel]: how many entries a query sees
    peaks: NDArray[np.float32]  # [panels, panel]
    totals: NDArray[np.float32]  # [panels, panel]
    decays: NDArray[np.float32]  # [panel]
    row: NDArray[np.float32]  # [head_size]
    addresses: NDArray[np.int64]  # [TILE]
    log_weights: NDArray[np.float32]  # [TILE]
    keys: NDArray[np.float32]  # [TILE, operands]


@jit
def new_query_tile(spec: Spec, panels: int) -> QueryTile:
    return QueryTile(
        scratch((panels, spec.operands, spec.panel), np.float32),
        scratch((panels, spec.panel), np.int64),
        scratch((panels, spec.panel), np.float32),
        scratch((panels, spec.panel), np.float32),
        scratch((spec.panel,), np.float32),
        scratch((spec.head_size,), np.float32),
        scratch((TILE,), np.int64),
        scratch((TILE,), np.float32),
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
            copy_operands(spec, base + offset, queries.row, 0)
            for d in range(spec.operands):
                queries.panels[p, d, lane] = queries.row[d]
    return panels


@jit
def load_queries(spec: Spec, step: Step, head: Head, first: int, queries: QueryTile) -> int:
    """Start a causal softmax for the queries from `first`, and return how many panels they take."""
    end = step.batch.query_starts[head.row + 1] * step.group
    panels = copy_queries(spec, step, head, first, step.query, step.query_stride, queries)
    for p in range(panels):
        for lane in range(spec.panel):
            query = min(first + p * spec.panel + lane, end - 1)
            queries.reach[p, lane] = head.length - (end - 1 - query) // step.group
            queries.peaks[p, lane], queries.totals[p, lane] = LOWEST, 0
    return panels


@jit
def visible(queries: QueryTile, p: int, first: int) -> int:
    """How much of the tile from entry `first` panel `p` needs. Not positive if none."""
    return min(TILE, -(-(queries.reach[p, -1] - first) // DEPTH) * DEPTH)


@jit
def weigh(
    spec: Spec, step: Step, queries: QueryTile, p: int, first: int, weights: NDArray[np.float32]
) -> None:
    """weights[i, lane] ← exp(logit − peak) for panel `p` and the current tile of keys."""
    count = visible(queries, p, first)
    dot_keys(spec, queries.keys, count, queries.panels[p], step.scale, weights)
    if step.softcap:
        soft_cap(spec, weights, count * spec.panel, step.softcap)
    if queries.reach[p, 0] < first + count:
        for lane in range(spec.panel):
            for i in range(max(0, queries.reach[p, lane] - first), count):
                weights[i, lane] = -np.inf
    soften(
        spec,
        weights,
        queries.log_weights,
        count,
        queries.peaks[p],
        queries.totals[p],
        queries.decays,
    )
