"""The packed caches of a worker's requests, through one step after another."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from probkv_vllm.cache.arena import Arena, upload
from probkv_vllm.cache.eviction import Evictor
from probkv_vllm.cache.shard import Shard
from probkv_vllm.estimator import checked
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Pool, Scoring
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.proposals import ProposalError, installed
from probkv_vllm.protocol.orders import Attach, Evict, Score
from probkv_vllm.protocol.report import ArenaSummary


@dataclass(frozen=True)
class ScoredRow:
    """A request whose queries are scored in this step."""

    request: str
    order: Score
    row: int
    tokens: range  # its place among the step's tokens


class ArenaStore:
    """A request's *index* is the model runner's. Its state in the tables is that plus one."""

    def __init__(self, tables: ArenaTables, kernels: Kernels, shard: Shard) -> None:
        self._tables, self._kernels, self._shard = tables, kernels, shard
        self._device = tables.holes.device
        self._states = np.zeros(len(tables.holes) - 1, dtype=np.int32)
        self._arenas: dict[str, tuple[int, Arena]] = {}
        self._attention: dict[str, Tensor] = {}
        self._step_sums: dict[str, Tensor] = {}

    def states(self, indices: np.ndarray) -> np.ndarray:
        """0 for a request with nothing packed."""
        return self._states[indices]

    def forget(self, request: str) -> None:
        """The request has finished, or has been preempted and will start again."""
        self._attention.pop(request, None)
        if request in self._arenas:
            index, _ = self._arenas.pop(request)
            self._states[index] = 0

    def attach(self, request: str, index: int, order: Attach, pool: Pool) -> ArenaSummary:
        lengths = torch.tensor(order.packed.kept_per_head)[:, self._shard.heads].contiguous()
        blocks = upload(order.arena_blocks, self._device)
        arena = Arena(blocks, upload(lengths, self._device), order.packed.longest_run)
        self._publish(request, index, arena, order.eviction)
        return self._detailed(order.packed, arena, order, pool)

    def begin_scoring(self, rows: list[ScoredRow], tokens: int) -> Scoring:
        """Lay out one kernel call a layer for all of the step's scored rows."""
        tail_columns = [self._longest_run(row.request) for row in rows]
        widths = [row.order.eviction.columns(n) for row, n in zip(rows, tail_columns, strict=True)]
        edges = list(accumulate(widths, initial=0))
        geometry = self._shard.geometry
        sums = torch.zeros(geometry.layers, geometry.kv_heads, edges[-1], device=self._device)
        tasks, weights, most_queries = [], torch.zeros(tokens), 0
        for row, tail_column, (left, right) in zip(
            rows, tail_columns, pairwise(edges), strict=True
        ):
            eviction, end = row.order.eviction, row.order.end
            queries = min(len(row.tokens), end - eviction.scored_from)
            first = row.tokens.stop - queries
            ages = eviction.point - torch.arange(end - queries, end)
            weights[first : row.tokens.stop] = _prior(row.order.options.proposal, ages)
            tasks.append((row.row, first, eviction.tail_start, left + tail_column))
            most_queries = max(most_queries, queries)
            self._step_sums[row.request] = sums[..., left:right]
        on_device = upload(tasks, self._device), upload(weights, self._device)
        return Scoring(*on_device, sums, most_queries, max(widths))

    def end_scoring(self, evicting: Mapping[str, Evict]) -> None:
        """Add the step's sums to those of each request's earlier steps."""
        for request, sums in self._step_sums.items():
            if request in self._attention:
                self._attention[request] += sums
            else:
                # A view would keep the other requests' columns alive.
                self._attention[request] = sums if request in evicting else sums.clone()
        self._step_sums = {}

    def evict(self, request: str, index: int, order: Evict, pool: Pool) -> ArenaSummary:
        elapsed = _stopwatch(self._device)
        _, old = self._arenas.get(request, (index, None))
        attention = self._attention.pop(request, None)
        arena, summary = Evictor(pool, self._kernels, self._shard, order, old, attention).run()
        self._publish(request, index, arena, order.eviction)
        return self._detailed(replace(summary, seconds=elapsed()), arena, order, pool)

    def _longest_run(self, request: str) -> int:
        return self._arenas[request][1].longest if request in self._arenas else 0

    def _publish(self, request: str, index: int, arena: Arena, eviction: Eviction) -> None:
        """In place: a captured graph holds the tables' addresses."""
        state = self._states[index] = index + 1
        self._arenas[request] = (index, arena)
        hole, chain = (eviction.start, eviction.point), [(arena.blocks, arena.lengths)]
        self._tables.publish(state, hole, chain, self._shard.geometry)

    def _detailed(
        self, packed: ArenaSummary, arena: Arena, order: Attach | Evict, pool: Pool
    ) -> ArenaSummary:
        if not order.list_entries:
            return packed
        return replace(packed, entries=arena.entries(pool, self._shard))


def _prior(proposal: str, ages: Tensor) -> Tensor | float:
    try:
        return checked.prior(installed()[proposal], ages.float())
    except ProposalError:
        return torch.nan  # It reaches the proposal's scores, and the eviction reports that.


def _stopwatch(device: torch.device) -> Callable[[], float]:
    """On a GPU the host's clock would also count the forward pass that is still queued."""
    if device.type == "cpu":
        started = time.perf_counter()
        return lambda: time.perf_counter() - started
    start, end = (torch.Event(device, enable_timing=True) for _ in range(2))
    start.record()

    def elapsed() -> float:
        end.record()
        end.synchronize()
        return start.elapsed_time(end) / 1000

    return elapsed
