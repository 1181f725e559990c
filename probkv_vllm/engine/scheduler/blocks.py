"""The block manager: reserves arenas, and gives a request's evicted blocks back to the pool."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

from vllm.config import VllmConfig
from vllm.v1.core.kv_cache_utils import KVCacheBlock
from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager
from vllm.v1.request import Request, RequestStatus

from probkv_vllm.engine.config import server_options
from probkv_vllm.engine.scheduler.keys import CacheKeys, Digests
from probkv_vllm.engine.scheduler.request import CompressedRequest, Load
from probkv_vllm.engine.scheduler.scoring import ScoringBudget
from probkv_vllm.engine.scheduler.sharing import ArenaBlocks, ArenaCache
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.geometry import ceil_div
from probkv_vllm.planning.plan import Plan
from probkv_vllm.proposals import Reads


class ArenaManager(FullAttentionManager):
    """Arenas stay out of `req_to_blocks`, which mirrors the worker's block table."""

    @dataclass(frozen=True, slots=True)
    class Params:
        """From the workers, which have the model: why it lacks those probes, if it does."""

        no_echo: str | None = None
        no_replay: str | None = None
        no_bits: str | None = None
        draft_layers: tuple[str, ...] = ()
        pipeline: tuple[tuple[str, ...], ...] = ()
        """The layers of each of its ranks."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.params: ArenaManager.Params = self.manager_config.params
        self.compressed: dict[str, CompressedRequest] = {}
        self.arenas = ArenaCache(self.block_pool)
        self.scoring = ScoringBudget()
        self._chaining: set[CompressedRequest] = set()
        self._digests: Digests | None = None
        self.headroom = 0
        """What must stay free beside the compressed request that is being admitted."""

    @classmethod
    def max_allocated_blocks_per_request(
        cls, config: Any, block_size: int, dcp_sharded: bool, vllm_config: VllmConfig
    ) -> int:
        """vLLM will not start unless the pool holds this many blocks."""
        if server_options(vllm_config).allow_oversized:
            return 1
        return super().max_allocated_blocks_per_request(
            config, block_size, dcp_sharded, vllm_config
        )

    def put_under(self, request: Request, plan: Plan) -> CompressedRequest | None:
        """In place of any other plan. The request must hold no block."""
        if old := self.compressed.get(request.request_id):
            if old.plan is plan:
                return old
            del self.compressed[request.request_id]
            self.scoring.release(request.request_id)
            if old.keys:
                old.keys.remove(request)
        if not plan.evictions:
            return None
        if not self._digests or self._digests.plan is not plan:  # A request's choices share both.
            self._digests = Digests(plan)
        keys = CacheKeys(request, self._digests) if self.enable_caching else None
        state = self.compressed[request.request_id] = CompressedRequest(request, plan, keys)
        return state

    def plain_hashes(self, request: Request) -> list[bytes]:
        state = self.compressed.get(request.request_id)
        return state.keys.plain_hashes if state and state.keys else request.block_hashes

    def find_packed(
        self, state: CompressedRequest, most_tokens: int
    ) -> tuple[list[KVCacheBlock], int] | None:
        """The blocks and tokens of the longest hit in arenas and their tail, if there is one."""
        plan, size = state.plan, self.block_size
        state.hit, state.done = self._find_arenas(state, most_tokens)
        head = self.cached_head(state) if state.hit else []
        if not state.hit or len(head) < plan.start // size:
            state.hit, state.done = [], 0
            return None
        point = plan.evictions[state.done - 1].point
        if state.upcoming:
            most_tokens = min(most_tokens, state.upcoming.computed_from)
        hole = [self._null_block] * (point // size - plan.start // size)
        blocks = [*head, *hole, *self._cached(state.request, point, most_tokens)]
        return blocks, max(len(blocks) * size, point)

    def cached_head(self, state: CompressedRequest) -> list[KVCacheBlock]:
        """The blocks before its first arena, if the pool has all of them."""
        head = self._cached(state.request, 0, state.plan.start)
        return head if len(head) == state.plan.start // self.block_size else []

    def in_pool(self, state: CompressedRequest, done: int) -> list[ArenaBlocks]:
        """The leading ones of the arenas that it would hold after so many evictions."""
        first = 0 if state.plan.chained else max(done - 1, 0)
        found = map(self.arenas.find, islice(state.attachable(first), done - first))
        return [arena for arena in takewhile(bool, found) if arena]

    def expect(self, state: CompressedRequest, load: Load) -> list[KVCacheBlock]:
        """In place of its last look-up. Returns the start of its table, as far as that is local."""
        state.hit, state.done = self.in_pool(state, load.done), load.done
        head = self.cached_head(state)
        if not state.hit or len(head) < state.plan.start // self.block_size:
            return head
        point = state.plan.held_after(load.done)[len(state.hit) - 1].point
        return head + [self._null_block] * (point // self.block_size - len(head))

    def _cached(self, request: Request, first: int, end: int) -> list[KVCacheBlock]:
        """The blocks from the one that holds position `first`, up to a miss."""
        hashes = request.block_hashes[first // self.block_size : end // self.block_size]
        cached = (self.block_pool.get_cached_block(h, [self.kv_cache_group_id]) for h in hashes)
        return [found[0] for found in takewhile(bool, cached)]

    def _find_arenas(self, state: CompressedRequest, tokens: int) -> tuple[list[ArenaBlocks], int]:
        """The arenas to start from, and the evictions that they stand for."""
        most = state.plan.evictions.up_to(tokens)
        if state.plan.chained:
            chain = self.in_pool(state, most)
            return chain, len(chain)
        for done, key in reversed(list(enumerate(islice(state.attachable(), most), 1))):
            if arena := self.arenas.find(key):
                return [arena], done
        return [], 0

    def _has_partial_local_hit(self, *args: Any) -> bool:
        # A packed hit may end inside a block, but nothing of that block needs copying.
        return False

    def get_num_blocks_to_allocate(
        self,
        request_id: str,
        num_tokens: int,
        new_computed_blocks: Sequence[KVCacheBlock],
        total_computed_tokens: int,
        num_local_computed_tokens: int,
        num_tokens_main_model: int,
        apply_admission_cap: bool = False,
        prefill_end: int = 0,
    ) -> int:
        state, table = self.compressed.get(request_id), self.req_to_blocks.get(request_id, ())
        paged = 0  # As in most steps of a decode.
        if new_computed_blocks or num_tokens > len(table) * self.block_size:
            counts = total_computed_tokens, num_local_computed_tokens, num_tokens_main_model
            paged = super().get_num_blocks_to_allocate(
                request_id, num_tokens, new_computed_blocks, *counts, prefill_end=prefill_end
            )
        if apply_admission_cap and table:
            # It was admitted before its load. To wait for more room now could be to wait for ever.
            return self.growth(state) if state else paged
        promised = sum(map(self.growth, self._chaining)) if apply_admission_cap else 0
        if state is None:
            return paged + promised
        packed = [block for arena in state.hit for block in arena.blocks] if state.hit else []
        if apply_admission_cap:
            # Admission asks for the peak, less the blocks that other requests already hold.
            found = (*new_computed_blocks, *packed)
            held = sum(block.ref_cnt > 0 and not block.is_null for block in found)
            return state.plan.peak_blocks(num_tokens, state.done) - held + promised + self.headroom
        if state.load:
            hole = self._hole(state)
            paged -= len(range(max(hole.start, len(new_computed_blocks)), hole.stop))
            paged += sum(
                each.blocks for each in state.plan.held_after(state.done)[len(state.hit) :]
            )
        if packed:
            paged += self._get_num_evictable_blocks(packed)
        return paged + state.blocks_to_reserve(num_tokens)

    def _hole(self, state: CompressedRequest) -> range:
        """The places in its table for which its arenas stand."""
        last, size = state.plan.evictions.get(state.done - 1), self.block_size
        return range(state.plan.start // size, last.point // size) if last else range(0)

    def growth(self, state: CompressedRequest, tokens: int = 0) -> int:
        """What a request will yet take from the pool on its way to `tokens`, or to those it has."""
        plan, request = state.plan, state.request
        last = plan.evictions.get(state.done - 1)
        held = len(self.req_to_blocks[request.request_id]) - len(self._hole(state))
        held += len(state.reserved) + (last.held_blocks if last else 0)
        return max(plan.peak_blocks(tokens or request.num_tokens, state.done) - held, 0)

    def add_local_computed_blocks(
        self, request_id: str, new_computed_blocks: Sequence[KVCacheBlock], *args: Any
    ) -> None:
        if self.enable_caching:
            super().add_local_computed_blocks(request_id, new_computed_blocks, *args)
        else:  # They are its own, from an earlier stage.
            self.block_pool.touch(new_computed_blocks)
            self.req_to_blocks[request_id] += new_computed_blocks
        if state := self.compressed.get(request_id):
            state.cached_blocks = len(new_computed_blocks)
            state.arenas, state.hit = state.hit, []
            for arena in state.arenas:
                self.arenas.hold(arena)

    def allocate_external_computed_blocks(self, request_id: str, *args: Any, **kwargs: Any) -> None:
        state = self.compressed.get(request_id)
        if not (state and (load := state.load)):
            return super().allocate_external_computed_blocks(request_id, *args, **kwargs)
        table, hole = self.req_to_blocks[request_id], self._hole(state)
        new = range(len(table), ceil_div(load.tokens, self.block_size))
        load.places = [index for index in new if index not in hole]
        blocks = iter(self.block_pool.get_new_blocks(len(load.places)))
        table += (self._null_block if index in hole else next(blocks) for index in new)
        for eviction, summary in zip(self._loading(state), load.summaries, strict=True):
            arena = self._add_arena(
                state, eviction, self.block_pool.get_new_blocks(eviction.blocks)
            )
            arena.summary, arena.lasting = summary, True
            load.arenas.append(arena)
            if key := state.key_of(eviction):
                self.arenas.lead(key, request_id)

    def end_load(self, state: CompressedRequest, has_arrived: bool) -> None:
        """Others have waited for its arenas, and find them only now."""
        arenas = state.load.arenas if state.load else []
        for eviction, arena in zip(self._loading(state), arenas, strict=False):
            self.arenas.resign(key := state.key_of(eviction), state.request.request_id)
            if key and has_arrived:
                self.arenas.add(key, arena)
        if has_arrived:
            state.load = None

    def _loading(self, state: CompressedRequest) -> list[Eviction]:
        count = len(state.load.summaries) if state.load else 0
        return state.plan.held_after(state.done)[-count:] if count else []

    def allocate_new_blocks(
        self, request_id: str, num_tokens: int, num_tokens_main_model: int
    ) -> list[KVCacheBlock]:
        state = self.compressed.get(request_id)
        if state and (eviction := state.upcoming):
            if blocks := state.blocks_to_reserve(num_tokens):
                state.reserved = self.block_pool.get_new_blocks(blocks)
            if eviction.chained or state.leads or eviction.point <= state.request.num_tokens:
                self.lead(state)
            # A draft model's slots are not scored.
            is_scored = num_tokens_main_model > eviction.scored_from
            if is_scored and not self.scoring.has_turn(request_id):
                self._book(state, eviction)
        if num_tokens <= len(self.req_to_blocks[request_id]) * self.block_size:
            return []
        return super().allocate_new_blocks(request_id, num_tokens, num_tokens_main_model)

    def _book(self, state: CompressedRequest, eviction: Eviction) -> None:
        """Unless only a newcomer's padding reaches the window."""
        request = state.request
        runs = request.status == RequestStatus.RUNNING
        scores = runs or request.num_tokens > eviction.scored_from
        if scores and Reads.ECHO not in eviction.spec.reads:
            self.scoring.book(request, eviction, state.columns(eviction))

    def evict(self, state: CompressedRequest, eviction: Eviction) -> list[int]:
        """Swap what the eviction covers for the reserved arena. Returns the block table as it was
        from the eviction's tail on."""
        request_id, size = state.request.request_id, self.block_size
        first, last = eviction.tail_start // size, eviction.point // size
        blocks, scratch = self.req_to_blocks[request_id], state.reserved[eviction.blocks :]
        table = [block.block_id for block in blocks[first : last + 1]]
        own = blocks[max(first, state.cached_blocks) : last]
        self._remove_blocks_in_range(request_id, first, last)
        self.block_pool.free_blocks(scratch)
        if not eviction.chained:
            self._release_arenas(state)

        arena = self._add_arena(state, eviction, state.reserved[: eviction.blocks])
        state.reserved, state.done = [], eviction.number + 1
        self.scoring.release(request_id)
        self._share_last_arena(state)
        self.lead(state)
        if arena.lasting or state.plan.rolls:
            self.block_pool.deprioritize_blocks(each for each in reversed(own) if each.block_hash)
        return table

    def _add_arena(
        self, state: CompressedRequest, eviction: Eviction, blocks: list[KVCacheBlock]
    ) -> ArenaBlocks:
        saved = eviction.point // self.block_size - eviction.first // self.block_size - len(blocks)
        state.arenas.append(ArenaBlocks(blocks, saved, eviction.number in state.plan.lasting))
        self.arenas.saved_blocks += saved
        return state.arenas[-1]

    def keep_checkpoint(self, state: CompressedRequest, blocks: list[KVCacheBlock]) -> None:
        """In place of the last one, unless it would take more than the arenas have saved."""
        if len(blocks) <= sum(arena.saved_blocks for arena in state.arenas):
            self.block_pool.touch(blocks)
            self.block_pool.free_blocks(state.checkpoint)
            state.checkpoint = blocks

    def lead(self, state: CompressedRequest) -> None:
        """Let others wait for the upcoming arena, unless it needs tokens yet to be generated."""
        key, request_id = state.key_of(state.upcoming), state.request.request_id
        if key != state.leads:
            self.arenas.resign(state.leads, request_id)
            state.leads = key
        if key:
            self.arenas.lead(key, request_id)
        if state.plan.chained and state.upcoming:
            self._chaining.add(state)
        else:
            self._chaining.discard(state)

    def _share_last_arena(self, state: CompressedRequest) -> None:
        is_written = state.arenas and not state.load
        if is_written and (key := state.key_of(state.plan.evictions[state.done - 1])):
            self.arenas.add(key, state.arenas[-1])

    def _release_arenas(self, state: CompressedRequest) -> None:
        # Under async scheduling, a generated token is not known when its eviction is ordered.
        self._share_last_arena(state)
        while state.arenas:  # The end of a chain is of no use without its start, so it goes first.
            self.arenas.release(state.arenas.pop())

    def pop_blocks_for_free(self, request_id: str) -> list[KVCacheBlock]:
        blocks = super().pop_blocks_for_free(request_id)
        state = self.compressed.get(request_id)
        if state is None:
            return blocks
        if state.arenas and state.plan.rolls and not state.plan.covered:
            state.arenas[-1].lasting = True  # A capped chat's next turn goes on from here.
        # In LRU order, the tail goes before the arenas that it needs, and those before the head.
        head = blocks[: state.plan.start // self.block_size] if state.arenas else blocks
        self.block_pool.free_blocks(reversed(blocks[len(head) :]))
        self.block_pool.free_blocks(state.checkpoint)
        self.end_load(state, has_arrived=False)
        self._release_arenas(state)
        self.arenas.resign(state.leads, request_id)
        self.scoring.release(request_id)
        self._chaining.discard(state)
        if state.request.is_finished():
            del self.compressed[request_id]
        else:
            self.compressed[request_id] = CompressedRequest(state.request, state.plan, state.keys)
        return [*head, *state.reserved]
