"""The packed caches of a worker's requests, through one step after another."""

import time
from collections.abc import Callable, Container
from dataclasses import replace

import numpy as np
import torch

from probkv_vllm.cache.arena import Arena, chain_entries, upload
from probkv_vllm.cache.eviction import Evictor
from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.sums import ProbedRow, ProbeSums, ScoredRow, WindowSums
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Pool, Probing, Scoring
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.protocol.answers import ArenaSummary
from probkv_vllm.protocol.orders import Attach, Evict


class ArenaStore:
    """A request's *index* is the model runner's. Its state in the tables is that plus one."""

    def __init__(self, tables: ArenaTables, kernels: Kernels, shard: Shard) -> None:
        self._tables, self._kernels, self._shard = tables, kernels, shard
        self._device = tables.holes.device
        self._states = np.zeros(len(tables.holes) - 1, dtype=np.int32)
        self._indices: dict[str, int] = {}
        self._chains: dict[str, list[Arena]] = {}
        self._attention = WindowSums(shard.geometry, self._device)
        self._probes = ProbeSums(shard.geometry, self._device)

    def states(self, indices: np.ndarray | int) -> np.ndarray:
        """0 for a request with nothing packed."""
        return self._states[indices]

    def forget(self, request: str) -> None:
        """The request has finished, or has been preempted and will start again."""
        self._attention.pop(request)
        if self._chains.pop(request, None):
            self._states[self._indices.pop(request)] = 0

    def attach(self, request: str, index: int, order: Attach, pool: Pool) -> ArenaSummary:
        ids, summaries = zip(*order.arenas, strict=True)
        lengths = torch.tensor([summary.kept_per_head for summary in summaries])
        lengths = upload(lengths[:, :, self._shard.heads].contiguous(), self._device)
        blocks = upload([block for arena in ids for block in arena], self._device)
        longest = (summary.longest_run for summary in summaries)
        chain = list(map(Arena, blocks.split([len(arena) for arena in ids]), lengths, longest))
        return self._publish(request, index, chain, order, summaries[-1], pool)

    def begin_scoring(self, rows: list[ScoredRow], tokens: int) -> list[Scoring]:
        covered = {row.request: self._covered(row.request, row.order.eviction) for row in rows}
        runs = {request: arena.longest if arena else 0 for request, arena in covered.items()}
        return self._attention.begin(rows, runs, tokens)

    def begin_probing(self, rows: list[ProbedRow]) -> Probing:
        return self._probes.begin(rows)

    def end_step(self, evicting: Container[str]) -> None:
        self._attention.end_step(evicting)
        self._probes.end_step(evicting)

    def evict(self, request: str, index: int, order: Evict, pool: Pool) -> ArenaSummary:
        elapsed, old = _stopwatch(self._device), self._covered(request, order.eviction)
        sums = self._attention.pop(request), self._probes.pop(request)
        arena, summary = Evictor(pool, self._kernels, self._shard, order, old, *sums).run()
        chain = [arena] if old else [*self._chains.get(request, ()), arena]
        return self._publish(
            request, index, chain, order, replace(summary, seconds=elapsed()), pool
        )

    def _covered(self, request: str, eviction: Eviction) -> Arena | None:
        """The arena that this eviction replaces."""
        return None if eviction.chained or request not in self._chains else self._chains[request][0]

    def _publish(
        self,
        request: str,
        index: int,
        chain: list[Arena],
        order: Attach | Evict,
        summary: ArenaSummary,
        pool: Pool,
    ) -> ArenaSummary:
        self._indices[request], self._chains[request] = index, chain
        self._states[index] = index + 1
        hole = order.eviction.start, order.eviction.point
        arenas = [(arena.blocks, arena.lengths) for arena in chain]
        self._tables.publish(index + 1, hole, arenas, pool.geometry)
        if not order.list_entries:
            return summary
        return replace(summary, entries=chain_entries(chain, pool, self._shard))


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
