"""The block manager: reserves arenas, and gives a request's evicted blocks back to the pool."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from vllm.config import VllmConfig
from vllm.v1.core.kv_cache_utils import KVCacheBlock
from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager
from vllm.v1.request import Request

from probkv_vllm.engine.config import server_options
from probkv_vllm.engine.scheduler.scoring import ScoringBudget
from probkv_vllm.engine.scheduler.sharing import ArenaBlocks, ArenaCache, prefix_key
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.plan import Plan


@dataclass(eq=False)
class CompressedRequest:
    """How far a compressed request is through its plan. A preemption starts it again."""

    request: Request
    plan: Plan
    key: Hashable | None
    done: int = 0
    arena: ArenaBlocks | None = None
    reserved: list[KVCacheBlock] = field(default_factory=list)
    hit: ArenaBlocks | None = None
    """What the last look-up found, for as long as the request is waiting."""
    cached_blocks: int = 0
    """The leading blocks that it found in the ordinary prefix cache."""

    @property
    def upcoming(self) -> Eviction | None:
        return self.plan.evictions.get(self.done)

    @property
    def may_share(self) -> bool:
        """Prompt logprobs, for one, need their tokens computed."""
        shared = self.plan.shared
        if self.key is None or shared is None:
            return False
        return shared.point <= self.request.get_max_cache_hit_length()

    def blocks_to_reserve(self, tokens: int) -> int:
        eviction = self.upcoming
        known = max(tokens, self.request.num_tokens)
        if eviction is None or self.reserved or not self.plan.reserves(eviction, known):
            return 0
        return eviction.blocks


class ArenaManager(FullAttentionManager):
    """Arenas stay out of `req_to_blocks`, which mirrors the worker's block table."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.compressed: dict[str, CompressedRequest] = {}
        self.arenas = ArenaCache(self.block_pool)
        self.scoring = ScoringBudget()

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

    def add_request(self, request: Request, plan: Plan) -> None:
        key = prefix_key(request, plan) if self.enable_caching else None
        self.compressed[request.request_id] = CompressedRequest(request, plan, key)

    def find_packed(
        self, state: CompressedRequest, head: Sequence[KVCacheBlock]
    ) -> list[KVCacheBlock] | None:
        """The blocks of a hit in the packed prefix cache, given those of an ordinary look-up."""
        state.hit, state.done = None, 0
        shared, head_blocks = state.plan.shared, state.plan.start // self.block_size
        if shared is None or not state.may_share or len(head) < head_blocks:
            return None
        state.hit = self.arenas.find(state.key)
        if state.hit is None:
            return None
        state.done = shared.number + 1
        hole = shared.point // self.block_size - head_blocks
        return [*head[:head_blocks], *[self._null_block] * hole]

    def _has_partial_local_hit(self, *args: Any) -> bool:
        # A packed hit may end inside a block, but nothing of that block needs copying.
        return False

    def get_num_blocks_to_allocate(
        self,
        request_id: str,
        num_tokens: int,
        new_computed_blocks: Sequence[KVCacheBlock],
        *args: Any,
        apply_admission_cap: bool = False,
        **kwargs: Any,
    ) -> int:
        paged = super().get_num_blocks_to_allocate(
            request_id, num_tokens, new_computed_blocks, *args, **kwargs
        )
        state = self.compressed.get(request_id)
        if state is None:
            return paged
        packed = state.hit.blocks if state.hit else []
        if apply_admission_cap:
            # Admission asks for the peak, less the blocks that other requests already hold.
            found = (*new_computed_blocks, *packed)
            held = sum(block.ref_cnt > 0 and not block.is_null for block in found)
            return state.plan.peak_blocks(num_tokens, state.done) - held
        return paged + self._get_num_evictable_blocks(packed) + state.blocks_to_reserve(num_tokens)

    def add_local_computed_blocks(
        self, request_id: str, new_computed_blocks: Sequence[KVCacheBlock], *args: Any
    ) -> None:
        super().add_local_computed_blocks(request_id, new_computed_blocks, *args)
        if state := self.compressed.get(request_id):
            state.cached_blocks = len(new_computed_blocks)
            if state.hit:
                self.arenas.hold(state.hit)
                state.arena, state.hit = state.hit, None

    def allocate_new_blocks(
        self, request_id: str, num_tokens: int, *args: Any
    ) -> list[KVCacheBlock]:
        state = self.compressed.get(request_id)
        if state and (eviction := state.upcoming):
            if blocks := state.blocks_to_reserve(num_tokens):
                state.reserved = self.block_pool.get_new_blocks(blocks)
            if state.key and state.plan.shared and state.done <= state.plan.shared.number:
                self.arenas.lead(state.key, request_id)
            if num_tokens > eviction.scored_from:
                packed = state.arena and state.arena.packed
                longest = packed.longest_run if packed else state.plan.longest_run(eviction)
                self.scoring.book(state.request, eviction, eviction.columns(longest))
        return super().allocate_new_blocks(request_id, num_tokens, *args)

    def cache_blocks(self, request: Request, num_tokens: int, *args: Any, **kwargs: Any) -> None:
        if state := self.compressed.get(request.request_id):
            # Entries computed after an eviction are approximate, and no plain request may see them.
            num_tokens = min(num_tokens, state.plan.evictions[0].point)
        super().cache_blocks(request, num_tokens, *args, **kwargs)

    def evict(self, state: CompressedRequest, eviction: Eviction) -> tuple[list[int], ArenaBlocks]:
        """Swap the tail and the old arena for the reserved one. Returns the tail's block ids."""
        request_id, size, options = state.request.request_id, self.block_size, state.plan.options
        first, last = eviction.tail_start // size, eviction.point // size
        blocks = self.req_to_blocks[request_id]
        tail = [block.block_id for block in blocks[first : last + 1]]
        own = blocks[max(first, state.cached_blocks) : last]
        self._remove_blocks_in_range(request_id, first, last)
        if state.arena:
            self.arenas.release(state.arena)
        arena = state.arena = ArenaBlocks(state.reserved)
        state.reserved, state.done = [], eviction.number + 1
        self.scoring.release(request_id)

        if state.key and eviction == state.plan.shared:
            self.arenas.resign(state.key, request_id)
            self.arenas.add(state.key, arena)
        # Reclaim first what will not be used again. A chosen eviction point marks a document, whose
        # packed form serves the next question. Otherwise this is a growing chat, whose next turn
        # needs the plain blocks.
        if options.evict_at != -1 or options.evict_after_message is not None:
            arena.lasting = True
            self.block_pool.deprioritize_blocks(
                block for block in reversed(own) if block.block_hash
            )
        return tail, arena

    def pop_blocks_for_free(self, request_id: str) -> list[KVCacheBlock]:
        blocks = super().pop_blocks_for_free(request_id)
        state = self.compressed.get(request_id)
        if state is None:
            return blocks
        if state.arena:
            self.arenas.release(state.arena)
        self.arenas.resign(state.key, request_id)
        self.scoring.release(request_id)
        if state.request.is_finished():
            del self.compressed[request_id]
        else:
            self.compressed[request_id] = CompressedRequest(state.request, state.plan, state.key)
        return [*blocks, *state.reserved]
