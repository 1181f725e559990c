"""What `prefill` and `score` share: a *sheaf* of panels of queries, meeting a tile of keys."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from probkv_vllm.kernels.cpu.heads import Head
from probkv_vllm.kernels.cpu.maths import LOWEST, soft_cap
from probkv_vllm.kernels.cpu.panels import DEPTH, dot_keys, soften
from probkv_vllm.kernels.cpu.runtime import jit, scratch
from probkv_vllm.kernels.cpu.spec import Spec
from probkv_vllm.kernels.cpu.views import Step
from probkv_vllm.kernels.cpu.words import copy_words

TILE = 64  # entries copied at a time, once for the whole sheaf


class Sheaf(NamedTuple):
    """A thread's scratch. A KV head's queries are numbered token by token, over the whole step."""

    queries: NDArray[np.float32]  # [panels, words, panel]
    reach: NDArray[np.int64]  # [panels, panel]: how many entries a query sees
    peaks: NDArray[np.float32]  # [panels, panel]
    totals: NDArray[np.float32]  # [panels, panel]
    decays: NDArray[np.float32]  # [panel]
    row: NDArray[np.float32]  # [head_size]
    addresses: NDArray[np.int64]  # [TILE]
    log_weights: NDArray[np.float32]  # [TILE]
    keys: NDArray[np.float32]  # [TILE, words]


@jit
def new_sheaf(spec: Spec, panels: int) -> Sheaf:
    return Sheaf(
        scratch((panels, spec.words, spec.panel), np.float32),
        scratch((panels, spec.panel), np.int64),
        scratch((panels, spec.panel), np.float32),
        scratch((panels, spec.panel), np.float32),
        scratch((spec.panel,), np.float32),
        scratch((spec.head_size,), np.float32),
        scratch((TILE,), np.int64),
        scratch((TILE,), np.float32),
        scratch((TILE, spec.words), np.float32),
    )


@jit
def query_offset(spec: Spec, step: Step, kv_head: int, query: int, stride: int) -> int:
    """Bytes into the step's queries or outputs."""
    token, member = query // step.group, query % step.group
    return token * stride + (kv_head * step.group + member) * spec.row_bytes


@jit
def load_queries(spec: Spec, step: Step, head: Head, first: int, sheaf: Sheaf) -> int:
    """Start on the queries from `first`, and return how many panels they take.

    Lanes past the row's last query repeat it.
    """
    end = step.batch.query_starts[head.row + 1] * step.group
    panels = min(len(sheaf.queries), -(-(end - first) // spec.panel))
    for p in range(panels):
        for lane in range(spec.panel):
            query = min(first + p * spec.panel + lane, end - 1)
            offset = query_offset(spec, step, head.kv_head, query, step.query_stride)
            copy_words(spec, step.query + offset, sheaf.row, 0)
            for d in range(spec.words):
                sheaf.queries[p, d, lane] = sheaf.row[d]
            sheaf.reach[p, lane] = head.length - (end - 1 - query) // step.group
            sheaf.peaks[p, lane], sheaf.totals[p, lane] = LOWEST, 0
    return panels


@jit
def visible(sheaf: Sheaf, p: int, first: int) -> int:
    """How much of the tile from entry `first` panel `p` needs. Not positive if none."""
    return min(TILE, -(-(sheaf.reach[p, -1] - first) // DEPTH) * DEPTH)


@jit
def weigh(
    spec: Spec, step: Step, sheaf: Sheaf, p: int, first: int, weights: NDArray[np.float32]
) -> None:
    """weights[i, lane] ← exp(logit − peak) for panel `p` and the sheaf's tile of keys."""
    count = visible(sheaf, p, first)
    dot_keys(spec, sheaf.keys, count, sheaf.queries[p], step.scale, weights)
    if step.softcap:
        soft_cap(spec, weights, count * spec.panel, step.softcap)
    if sheaf.reach[p, 0] < first + count:
        for lane in range(spec.panel):
            for i in range(max(0, sheaf.reach[p, lane] - first), count):
                weights[i, lane] = -np.inf
    soften(spec, weights, sheaf.log_weights, count, sheaf.peaks[p], sheaf.totals[p], sheaf.decays)
