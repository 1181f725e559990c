"""The packed caches of a worker's requests, through one step after another."""

from collections.abc import Callable, Container, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from probkv_vllm.cache.arena import Arena, Covered, Publication, upload
from probkv_vllm.cache.download import Moment
from probkv_vllm.cache.eviction import Evictor
from probkv_vllm.cache.listing import list_entries
from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.sums import ProbedRow, ProbeSums, ScoredRow, WindowSums
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Pool, Probing, ScoredDecode, Scoring
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.protocol.answers import Answer, ArenaSummary, Entries
from probkv_vllm.protocol.orders import Attach, Evict


class ArenaStore:
    """A request's *index* is the model runner's. Its state in the tables is that plus one.

    With `fused`, which needs Triton, the evictions that `FusedEvictor` takes go together.
    """

    def __init__(
        self, tables: ArenaTables, kernels: Kernels, shard: Shard, fused: bool = False
    ) -> None:
        self._tables, self._kernels, self._shard = tables, kernels, shard
        self._device = tables.holes.device
        self._states = np.zeros(len(tables.holes) - 1, dtype=np.int32)
        self._indices: dict[str, int] = {}
        self._chains: dict[str, list[Arena]] = {}
        self._attention = WindowSums(shard.geometry, self._device)
        self._probes = ProbeSums(shard.geometry, self._device)
        self._fused = None
        if fused:
            from probkv_vllm.cache.fused import FusedEvictor

            self._fused = FusedEvictor(tables, shard)

    def states(self, indices: np.ndarray | int) -> np.ndarray:
        """0 for a request with nothing packed."""
        return self._states[indices]

    @property
    def any_quantised(self) -> bool:
        return any(chain[0].bits for chain in self._chains.values())

    def forget(self, request: str) -> None:
        """The request has finished, or has been preempted and will start again."""
        self._attention.pop(request)
        if self._chains.pop(request, None):
            self._states[self._indices.pop(request)] = 0

    def attach_all(
        self, orders: Mapping[str, Attach], indices: Mapping[str, int], pool: Pool
    ) -> dict[int, Answer]:
        """Orders and indices are by request, and answers by ticket."""
        if not orders:
            return {}
        ids, summaries = zip(
            *(each for order in orders.values() for each in order.arenas), strict=True
        )
        kept = np.array([summary.kept_per_head for summary in summaries])[:, self._shard.layers]
        lengths = upload(np.ascontiguousarray(kept[:, :, self._shard.heads]), self._device)
        blocks = upload(np.concatenate(ids), self._device).split([len(own) for own in ids])
        means, longest = kept.mean((1, 2)).round().astype(int), kept.max((1, 2))
        bits = (order.eviction.spec.bits for order in orders.values() for _ in order.arenas)
        arenas = map(Arena, blocks, lengths, bits, means.tolist(), longest.tolist())
        added = {
            request: (list(islice(arenas, len(order.arenas))), self._own_part(order.arenas[-1][1]))
            for request, order in orders.items()
        }
        for request in orders:
            self._chains.pop(request, None)
        return self._publish(orders, indices, added, pool)

    def _own_part(self, summary: ArenaSummary) -> Answer:
        return partial(replace, summary, kept_per_head=summary.kept_per_head[self._shard.layers])

    def begin_scoring(self, rows: list[ScoredRow], tokens: int) -> list[Scoring]:
        return self._attention.begin(rows, self._longest_run, tokens)

    def begin_decodes(self, rows: list[ScoredRow]) -> list[ScoredDecode]:
        return [self._attention.begin_decode(row, self._longest_run) for row in rows]

    def begin_probing(self, rows: list[ProbedRow]) -> Probing:
        return self._probes.begin(rows)

    def end_step(self, evicting: Container[str]) -> None:
        self._attention.end_step(evicting)
        self._probes.end_step(evicting)

    def evict_all(
        self,
        orders: Mapping[str, Evict],
        indices: Mapping[str, int],
        pool: Pool,
        waiting: Callable[[], AbstractContextManager] = nullcontext,
    ) -> dict[int, Answer]:
        """The host waits for the device only inside `waiting()`, for those that are not fused."""
        added, together = {}, {}
        for request, order in orders.items():
            old = self._replaced(request, order.eviction)
            sums = self._attention.pop(request), self._probes.pop(request)
            covered = Covered(order, indices[request] + 1, old, *sums)
            if self._fused and self._fused.takes(order.eviction.spec):
                together[request] = covered
            else:
                with waiting():
                    added[request] = self._evict_alone(covered, pool)
        if self._fused and together:
            results = self._fused.evict(list(together.values()), pool)
            added |= zip(together, (([arena], answer) for arena, answer in results), strict=True)
        return self._publish(orders, indices, added, pool) if orders else {}

    def _evict_alone(self, covered: Covered, pool: Pool) -> tuple[list[Arena], Answer]:
        started, (order, _, old, attention, probes) = Moment(self._device), covered
        arena, summary = Evictor(
            pool, self._kernels, self._shard, order, old, attention, probes
        ).run()
        return [arena], partial(
            replace, summary, seconds=Moment(self._device).seconds_since(started)
        )

    def _longest_run(self, row: ScoredRow) -> int:
        arena = self._replaced(row.request, row.order.eviction)
        return arena.columns() if arena else 0

    def _replaced(self, request: str, eviction: Eviction) -> Arena | None:
        return None if eviction.chained or request not in self._chains else self._chains[request][0]

    def _publish(
        self,
        orders: Mapping[str, Attach | Evict],
        indices: Mapping[str, int],
        added: Mapping[str, tuple[list[Arena], Answer]],
        pool: Pool,
    ) -> dict[int, Answer]:
        publications, answers = {}, {}
        for request, order in orders.items():
            (arenas, answer), index, eviction = added[request], indices[request], order.eviction
            earlier = self._chains.get(request, []) if eviction.chained else []
            self._indices[request], self._chains[request] = index, earlier + arenas
            self._states[index] = index + 1
            publications[index + 1] = Publication((eviction.start, eviction.point), earlier, arenas)
            if order.list_entries:
                entries = list_entries(earlier + arenas, pool, self._shard)
                answer = partial(_with_entries, answer, entries)
            answers[order.ticket] = answer
        if self._fused:
            self._fused.publish(publications, pool)
            return answers
        for state, (hole, earlier, arenas) in publications.items():
            chain = [(arena.blocks, arena.lengths) for arena in earlier + arenas]
            self._tables.publish(state, hole, chain, pool.geometry, arenas[0].bits)
        return answers


def _with_entries(answer: Answer, entries: Callable[[], Entries]) -> ArenaSummary:
    return replace(answer(), entries=entries())
