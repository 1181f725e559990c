"""The cache groups that are not compressed: sliding-window, recurrent and draft layers.

They stay vLLM's. A request's block hashes already keep what they compute after an eviction from
plain requests. But an arena serves another request only if they, too, are cached up to its end.
"""

from collections.abc import Collection
from typing import Any

from vllm.config import VllmConfig
from vllm.v1.core.kv_cache_utils import KVCacheBlock
from vllm.v1.core.single_type_kv_cache_manager import MambaManager, SlidingWindowManager
from vllm.v1.kv_cache_interface import KVCacheGroup, prefix_lookup_groups
from vllm.v1.request import Request

from probkv_vllm.options.capabilities import OtherGroup
from probkv_vllm.planning.geometry import ceil_div


class OtherGroups:
    def __init__(self, config: VllmConfig, coordinator: Any, draft_layers: Collection[str]) -> None:
        _, *self._groups = groups = coordinator.kv_cache_config.kv_cache_groups
        _, *self._managers = coordinator.single_type_managers
        _, *self._lookups = prefix_lookup_groups(groups)
        self.exist = bool(self._groups)
        self._config, self._pool = config, coordinator.block_pool
        self.alignment: int = coordinator.scheduler_block_size if self._groups else 1
        """A hit in all of them ends at a multiple of this."""
        self.of_target = [
            manager
            for manager, group in zip(self._managers, self._groups, strict=True)
            if group.layer_names[0] not in draft_layers
        ]
        self.windows = [each for each in self.of_target if isinstance(each, SlidingWindowManager)]

    @property
    def sizes(self) -> tuple[OtherGroup, ...]:
        return tuple(map(self._size, self._groups, self._managers))

    def _size(self, group: KVCacheGroup, manager: Any) -> OtherGroup:
        most = group.max_allocated_blocks_per_request(self._config)
        if isinstance(manager, MambaManager):
            # A request has all of its states, however short it is.
            return OtherGroup(1, most + self._has_uncounted_state(manager))
        return OtherGroup(group.block_size, most)

    def _has_uncounted_state(self, manager: MambaManager) -> bool:
        """The state at the last multiple of `alignment` is kept for a chat's next turn. vLLM counts
        it if the attention's blocks are longer than a state's, but not if only a draft's are."""
        lags = self._config.cache_config.block_size <= manager.block_size < self.alignment
        return lags and manager.keep_decode_resume_state

    @property
    def checkpoint_blocks(self) -> int:
        """The most from which the target's windows and states go on. A draft's never leave."""
        end = ceil_div(self._config.model_config.max_model_len, self.alignment) * self.alignment
        return sum(len(_needed(each, end)) for each in self.of_target if each.enable_caching)

    def checkpoint(self, request: Request, point: int) -> list[KVCacheBlock]:
        """Those blocks at this point, if all are cached."""
        groups = self.find(request, point)[0] if self._pool.enable_caching else []
        pairs = zip(self._managers, groups, strict=False)
        own = (blocks for manager, blocks in pairs if manager in self.of_target)
        return [block for blocks in own for block in blocks if not block.is_null]

    def blocks_at(self, tokens: int) -> int:
        """What a request holds in them while it decodes at this length."""
        return sum(self.counts_at(tokens))

    def counts_at(self, tokens: int) -> list[int]:
        return [len(_needed(manager, tokens)) for manager in self._managers]

    def window_growth(self, request: Request, tokens: int) -> int:
        """The most that the windows will yet take from the pool on its way to `tokens`."""

        def growth(window: SlidingWindowManager) -> int:
            new = ceil_div(tokens, window.block_size) - len(
                window.req_to_blocks[request.request_id]
            )
            held = len(_needed(window, request.num_computed_tokens))
            return max(min(new, window.max_admission_blocks_per_request - held), 0)

        return sum(map(growth, self.windows))

    def cached_at(self, request: Request, point: int) -> list[KVCacheBlock]:
        """Those blocks, group after group, if all are cached."""
        return self._at(self.find(request, point)[0], point)

    def held_at(self, request: Request, point: int) -> list[KVCacheBlock]:
        return self._at([each.req_to_blocks[request.request_id] for each in self._managers], point)

    def _at(self, tables: list[list[KVCacheBlock]], point: int) -> list[KVCacheBlock]:
        pairs = zip(self._managers, tables, strict=False)
        return [table[index] for manager, table in pairs for index in _needed(manager, point)]

    def find(self, request: Request, tokens: int) -> tuple[list[list[KVCacheBlock]], int]:
        """Their blocks for a hit of this length. Or if that comes back shorter, none is longer."""
        found: dict[int, list[KVCacheBlock]] = {}
        for lookup in self._lookups:
            blocks, reached = lookup.manager_cls.find_longest_cache_hit(
                request.block_hashes,
                tokens - tokens % self.alignment,
                lookup.group_ids,
                self._pool,
                lookup.block_size,
                lookup.manager_config,
                self.alignment,
            )
            if reached < tokens:
                return [], reached
            found |= zip(lookup.group_ids, blocks, strict=True)
        return [found[group] for group in sorted(found)], tokens

    def cache_at(self, request: Request, point: int) -> None:
        """By itself, vLLM caches a window or a state only where prompts end or part."""
        if point % self.alignment or point >= request.num_tokens:
            return
        for manager in self._managers:
            blocks, needed = manager.req_to_blocks[request.request_id], _needed(manager, point)
            new = [blocks[index].block_hash is None for index in needed]
            if manager.enable_caching and any(new):
                where = needed.start, needed.stop, manager.block_size, manager.kv_cache_group_id
                self._pool.cache_full_blocks(request, blocks, *where, block_mask=new)

    def replay_tables(self, request: Request, point: int, scratch: list[int]) -> list[list[int]]:
        """Each window group's blocks up to the point, and then its share of the scratch blocks."""
        tables, share = [], len(scratch) // (1 + len(self.windows))
        for number, manager in enumerate(self.windows, 1):
            own = manager.req_to_blocks[request.request_id][: point // manager.block_size]
            tables.append([block.block_id for block in own] + scratch[number * share :][:share])
        return tables


def _needed(manager: Any, tokens: int) -> range:
    """The blocks from which a request goes on after so many tokens."""
    size = manager.block_size
    return range(manager.get_num_skipped_tokens(tokens) // size, ceil_div(tokens, size))
