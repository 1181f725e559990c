"""Keeps arenas in vLLM's offloading connector, beside the plain requests' blocks.

An arena's bytes mean nothing without its summary, and another packing of the same tokens may round
another way. So each packing is stored under a random name, which only this process knows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice, takewhile
from secrets import token_bytes
from typing import Any
from weakref import WeakKeyDictionary

from cachetools import LRUCache
from vllm.v1.core.kv_cache_manager import KVCacheBlocks
from vllm.v1.core.kv_cache_utils import KVCacheBlock
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.kv_offload.base import LookupResult
from vllm.v1.metrics.cache_hit_source import CacheHitSource
from vllm.v1.request import Request

from probkv_vllm.engine.scheduler.connectors.adapter import Finished
from probkv_vllm.engine.scheduler.connectors.parcels import Contents, Parcel, Parcels
from probkv_vllm.engine.scheduler.connectors.plain import PlainOnly, blank
from probkv_vllm.engine.scheduler.request import CompressedRequest, Load
from probkv_vllm.engine.scheduler.sharing import ArenaBlocks
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.protocol.answers import ArenaSummary

# At 2,048 tokens each, that is 33 million. A summary takes about 10 kB for 36 layers of 8 heads.
_REMEMBERED = 1 << 14


@dataclass(frozen=True)
class _Stored:
    parcel: Parcel
    summary: ArenaSummary


@dataclass(kw_only=True)
class _HostLoad(Load):
    stored: list[_Stored]
    head: Parcel | None
    others: Parcel | None

    @property
    def parcels(self) -> list[Parcel]:
        arenas = (each.parcel for each in self.stored)
        return [each for each in (self.head, *arenas, self.others) if each]


class Offloading(PlainOnly):
    def __init__(self, connector: Any, scheduler: Any) -> None:
        super().__init__(connector, scheduler)
        self._parcels, self._numbers, self._prefix = Parcels(connector), count(), token_bytes()
        self._stored: LRUCache[bytes, _Stored] = LRUCache(_REMEMBERED)
        """By the arena's key."""
        self._copies: WeakKeyDictionary[ArenaBlocks, _Stored] = WeakKeyDictionary()
        self._couriers: dict[str, Request] = {}
        """For look-ups, which a lower tier may answer some steps later."""
        self._undecided: set[str] = set()
        self._taken: list[int] = []
        pool = self._blocks.block_pool
        pool.get_new_blocks = partial(self._note_taken, pool.get_new_blocks)

    def _note_taken(self, take: Any, blocks: int) -> list[KVCacheBlock]:
        taken = take(blocks)
        self._taken += (block.block_id for block in taken)
        return taken

    def build_connector_meta(self, step: SchedulerOutput) -> Any:
        """The connector finishes its copies out of a block before that is written again. It would
        not hear of a compressed request's blocks, but it does look at those that are zeroed."""
        taken, self._taken = self._taken, []
        written = [*(step.new_block_ids_to_zero or ()), *taken]
        meta = super().build_connector_meta(replace(step, new_block_ids_to_zero=written))
        meta.store_jobs |= self._parcels.take_stores()
        self._undecided.clear()
        return meta

    def on_new_request(self, request: Request) -> None:
        super().on_new_request(request)
        if request.request_id in self._scheduler.courses:
            self._couriers[request.request_id] = self._courier(request)

    def request_finished_all_groups(
        self, request: Request, block_ids: tuple[list[int], ...]
    ) -> Finished:
        if courier := self._couriers.pop(request.request_id, None):
            self._end(courier)
        return super().request_finished_all_groups(request, block_ids)

    def _courier(self, request: Request) -> Request:
        courier = blank(request)
        courier.request_id = f"{request.request_id}/probkv-{next(self._numbers)}"
        self._connector.on_new_request(courier)
        return courier

    def keep(self, state: CompressedRequest, eviction: Eviction, arenas: list[ArenaBlocks]) -> None:
        """A chain goes once it is whole. Of a cap's many arenas, those that a prompt leaves do."""
        plan, number = state.plan, eviction.number
        is_left = number == plan.reportable.start or (plan.rolls and number in plan.lasting)
        if state.keys and is_left:
            courier = self._courier(state.request)
            passed = plan.evictions.up_to(self._parcels.most_to_store(courier))
            numbered = zip(range(number + 1 - len(arenas), passed), arenas, strict=False)
            if allowed := dict(numbered):
                self._parcels.store(courier, self._contents(state, allowed))
            self._end(courier)

    def _contents(self, state: CompressedRequest, arenas: dict[int, ArenaBlocks]) -> Contents:
        """Those that are still in the pool. The request may have let go of some already."""
        if head := self._blocks.cached_head(state):
            yield self._head(state), head
        # A window is many times an arena's size, so it goes only where a request may well go on.
        ends = {max(arenas), state.plan.lasting.stop - 1}
        for number, arena in arenas.items():
            if arena.key and arena.summary:
                new = _Stored(Parcel(token_bytes(), len(arena.blocks)), arena.summary)
                stored = self._stored[arena.key] = self._copies.setdefault(arena, new)
                yield stored.parcel, arena.blocks
                point = state.plan.evictions[number].point
                if number in ends and (others := self._others.cached_at(state.request, point)):
                    yield self._others_at(stored, point), others

    def _head(self, state: CompressedRequest) -> Parcel:
        blocks = state.plan.start // self._blocks.block_size
        return Parcel(self._prefix + state.request.block_hashes[blocks - 1], blocks)

    def _others_at(self, stored: _Stored, point: int) -> Parcel:
        return Parcel(stored.parcel.name + b"others", self._others.blocks_at(point))

    def offer(self, state: CompressedRequest, reached: int) -> Load | None:
        courier, found = self._couriers[state.request.request_id], dict[Parcel, LookupResult]()

        def has(parcel: Parcel) -> bool:
            if parcel not in found:
                found[parcel] = self._parcels.find(courier, parcel)
            return found[parcel] is not LookupResult.MISS

        most = self._parcels.most_to_load(courier)
        for load in self._loads(state, range(reached + 1, reached + most + 1), has):
            if not load.parcels or not all(map(has, load.parcels)):
                continue
            results = {found[parcel] for parcel in load.parcels}
            if LookupResult.RETRY not in results and not self._parcels.claim(courier, load.parcels):
                return None
            if results == {LookupResult.HIT}:
                return load
            self._undecided.add(state.request.request_id)
            break
        return None

    def _loads(
        self, state: CompressedRequest, points: range, has: Callable[[Parcel], bool]
    ) -> Iterator[_HostLoad]:
        """Those that would end at one of these points, the longest first."""
        plan, in_pool = state.plan, self._blocks.arenas.find
        keys = [*islice(state.attachable(), plan.evictions.up_to(points.stop - 1))]
        known = [self._stored.get(key) for key in keys]
        lacks_head = plan.start and not self._blocks.cached_head(state)
        held = len([*takewhile(in_pool, keys)])
        if plan.chained:
            chain = takewhile(lambda each: each and has(each.parcel), known[held:])
            del known[held + len([*chain]) :]
        for done in range(len(known), plan.evictions.up_to(points.start - 1), -1):
            point, last = plan.evictions[done - 1].point, known[done - 1]
            if last is None:
                continue
            first = held if plan.chained else done - (not in_pool(keys[done - 1]))
            stored = [each for each in known[first:done] if each]
            yield _HostLoad(
                source=self,
                done=done,
                tokens=point,
                summaries=[each.summary for each in stored],
                is_optional=True,
                stored=stored,
                head=self._head(state) if lacks_head else None,
                others=self._others_at(last, point) if self._others.exist else None,
            )

    def get_num_new_matched_tokens(self, request: Request, local: int) -> tuple[int | None, bool]:
        plain = super().get_num_new_matched_tokens(request, local)
        if load := self._own_load(request):
            return load.tokens - local, True
        return (None, False) if request.request_id in self._undecided else plain

    def update_state_after_alloc(self, request: Request, blocks: KVCacheBlocks, new: int) -> None:
        load = self._own_load(request)
        if not isinstance(load, _HostLoad):
            return super().update_state_after_alloc(request, blocks, new)
        self._copies.update(zip(load.arenas, load.stored, strict=True))
        targets = [arena.blocks for arena in load.arenas]
        if load.head:
            targets.insert(0, blocks.blocks[0][: load.head.blocks])
        if load.others:
            targets.append(self._others.held_at(request, load.tokens))
        contents = zip(load.parcels, targets, strict=True)
        self._parcels.load(self._couriers[request.request_id], contents, request)

    def get_external_cache_hit_sources(self, request: Request, tokens: int) -> dict[Any, int]:
        if self._own_load(request):
            return {CacheHitSource.HOST: tokens}
        return self._connector.get_external_cache_hit_sources(request, tokens)
