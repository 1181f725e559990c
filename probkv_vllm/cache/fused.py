"""A step's evictions together, in Triton, with no wait for the device."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from torch import Tensor

from probkv_vllm.cache.arena import Arena, Covered, Publication, upload
from probkv_vllm.cache.download import Download, Moment
from probkv_vllm.cache.shard import Shard
from probkv_vllm.kernels.gpu import evicting
from probkv_vllm.kernels.gpu.evicting.publishing import Chain, Link, publish
from probkv_vllm.kernels.gpu.evicting.tasks import Task, Tuning
from probkv_vllm.kernels.layout import ArenaTables, Pool
from probkv_vllm.options.schema import EvictionSpec
from probkv_vllm.protocol.answers import Answer, ArenaSummary
from probkv_vllm.protocol.scratch import ROUND_BYTES

_PROPOSALS = {"echo", "replay", "min_var", "min_var_harmonic"}
# The kernel adds up each moving average afresh.
_WIDEST_POOLING = 127
_RECENT = EvictionSpec()
_ANY_VALUE = (
    "scope", "window_mix", "pooling_mix", "keep_first", "keep_last", "seed",
    "weight_temperature", "max_weight", "correction", "bits",
)  # fmt: skip
# The values that the kernels take, by field. A spec with any other field goes through torch.
_TAKES: dict[str, Callable[[EvictionSpec], bool]] = {
    "sampler": lambda spec: spec.sampler == "priority",
    "proposal": lambda spec: spec.proposal in _PROPOSALS,
    "proposal_temperature": lambda spec: spec.proposal_temperature == 1,
    "uniform_mix": lambda spec: spec.uniform_mix == 0,
    "pooling": lambda spec: spec.pooling <= (1 if spec.probes else _WIDEST_POOLING),
    **dict.fromkeys(_ANY_VALUE, lambda spec: True),
}


@lru_cache(64)
def _is_fused(spec: EvictionSpec) -> bool:
    return all(name in _TAKES and _TAKES[name](spec) for name in type(spec).model_fields)


class _Piece(NamedTuple):
    task: Task
    tuning: Tuning
    entries_per_head: int


class FusedEvictor:
    def __init__(self, tables: ArenaTables, shard: Shard) -> None:
        self._tables, self._shard, self._geometry = tables, shard, shard.geometry
        self._device = tables.holes.device
        self._most_segments, self._most_blocks = tables.runs.shape[3], tables.arenas.shape[1]

    def takes(self, spec: EvictionSpec) -> bool:
        """Ranks that share a KV head would first have to join their sums."""
        return self._shard.copies == 1 and _is_fused(spec)

    def evict(self, evictions: Sequence[Covered], pool: Pool) -> list[tuple[Arena, Answer]]:
        started, geometry = Moment(self._device), self._geometry
        lists = [
            numbers
            for order in (each.order for each in evictions)
            for numbers in (
                order.arena_blocks,
                order.tail_blocks,
                [*chain(*order.eviction.protected)],
            )
        ]
        uploaded = upload(np.fromiter(chain(*lists), np.int64), self._device)
        parts = uploaded.split([len(numbers) for numbers in lists])
        lengths = uploaded.new_empty(len(evictions), geometry.layers, geometry.kv_heads)
        results = lengths.unbind()
        pieces = [
            self._piece(each, results[row], *parts[3 * row : 3 * row + 3])
            for row, each in enumerate(evictions)
        ]
        for tasks, tunings, entries, pools in _rounds(pieces):
            tables = self._table(tasks), self._table(tunings, np.float32)
            evicting.evict(pool, self._tables, *tables, entries, pools)

        download = Download(
            self._shard.gather(lengths.flatten(0, 1)).unflatten(0, lengths.shape[:2])
        )
        covered = sum(piece.entries_per_head for piece in pieces)

        def summary(row: int) -> ArenaSummary:
            (kept,), seconds = download.wait(), download.arrival.seconds_since(started)
            share = pieces[row].entries_per_head / covered
            return ArenaSummary(kept[row].tolist(), None, seconds * share)

        def arena(row: int) -> Arena:
            task, eviction = pieces[row].task, evictions[row].order.eviction
            at_most = min(task.keep * task.pool_heads, eviction.point - eviction.first)
            bits = eviction.spec.bits
            return Arena(parts[3 * row], results[row], bits, task.keep, at_most, (download, row))

        return [(arena(row), partial(summary, row)) for row in range(len(evictions))]

    def publish(self, publications: Mapping[int, Publication], pool: Pool) -> None:
        """By state."""
        chains: list[Chain] = []
        links: list[Link] = []
        for state, (hole, earlier, added) in publications.items():
            blocks, first_link = sum(arena.blocks.shape[0] for arena in earlier), len(links)
            links += [
                Link(arena.lengths.data_ptr(), arena.blocks.data_ptr(), len(arena.blocks))
                for arena in added
            ]
            kept = len(earlier), blocks
            chains.append(Chain(state, *hole, bool(added[0].bits), *kept, first_link, len(links)))
            blocks += sum(link.block_count for link in links[first_link:])
            if len(earlier + added) > self._most_segments or blocks > self._most_blocks:
                raise ValueError(f"A chain of {blocks} blocks does not fit the tables.")
        publish(self._tables, self._table(chains), self._table(links), pool.geometry)

    def _table(self, rows: Sequence[tuple], dtype: type = np.int64) -> Tensor:
        return upload(np.array(rows, dtype), self._device)

    def _piece(
        self,
        covered: Covered,
        lengths: Tensor,
        arena_blocks: Tensor,
        tail_blocks: Tensor,
        spans: Tensor,
    ) -> _Piece:
        order, geometry = covered.order, self._geometry
        spec, eviction = order.eviction.spec, order.eviction
        tail = eviction.point - eviction.tail_start
        # The arena's eviction had the same options, so it left as much in every pool.
        entries = tail + (covered.old.keep if covered.old else 0)
        averaged = _RECENT if spec.probes else spec
        window, probes = _end_and_stride(covered.attention), _end_and_stride(covered.probes)
        task = Task(
            state=covered.state if covered.old else 0,
            tail_start=eviction.tail_start,
            tail=tail,
            quantised=bool(spec.bits),
            keep=min(eviction.keep, entries),
            keep_first=spec.keep_first,
            keep_last=spec.keep_last,
            pool_heads={"head": 1, "layer": geometry.kv_heads, "global": geometry.heads}[
                spec.scope
            ],
            reach=averaged.pooling // 2 if covered.attention is not None else 0,
            seed=spec.seed,
            number=eviction.number,
            model_layer=self._shard.layers.start,
            model_head=self._shard.heads.start,
            span_count=len(order.eviction.protected),
            spans=spans.data_ptr(),
            tail_blocks=tail_blocks.data_ptr(),
            arena_blocks=arena_blocks.data_ptr(),
            lengths=lengths.data_ptr(),
            window=window[0],
            window_stride=window[1],
            probes=probes[0],
            probes_stride=probes[1],
            end_head=geometry.heads,
        )
        tuning = Tuning(
            pooling_mix=averaged.pooling_mix,
            window_share=spec.window_mix if spec.probes else 1,
            least_uniform=1 / (spec.max_weight or math.inf),
            weight_power=1 / max(spec.weight_temperature, 1e-30) if spec.correction else 0,
            max_log_weight=spec.max_log_weight,
        )
        return _Piece(task, tuning, entries)


def _rounds(pieces: list[_Piece]) -> Iterator[tuple[list[Task], list[Tuning], int, int]]:
    """As many pools at a time as `ROUND_BYTES` of scratch hold, with their entries and count."""
    tasks: list[Task] = []
    tunings: list[Tuning] = []
    entries = pools = 0
    for task, tuning, per_head in pieces:
        pool_bytes = evicting.ENTRY_BYTES * per_head * task.pool_heads + evicting.POOL_BYTES
        first = 0
        while first < task.end_head:
            room = ROUND_BYTES - evicting.ENTRY_BYTES * entries - evicting.POOL_BYTES * pools
            if tasks and room < pool_bytes:
                yield tasks, tunings, entries, pools
                tasks, tunings, entries, pools = [], [], 0, 0
                continue
            heads = min(max(room // pool_bytes, 1) * task.pool_heads, task.end_head - first)
            tasks.append(
                task._replace(
                    first_head=first,
                    end_head=first + heads,
                    first_entry=entries - first * per_head,
                    first_pool=pools - first // task.pool_heads,
                )
            )
            tunings.append(tuning)
            first += heads
            entries += heads * per_head
            pools += heads // task.pool_heads
    yield tasks, tunings, entries, pools


def _end_and_stride(sums: Tensor | None) -> tuple[int, int]:
    if sums is None:
        return 0, 0
    return sums.data_ptr() + sums.shape[2] * sums.itemsize, sums.stride(1)
