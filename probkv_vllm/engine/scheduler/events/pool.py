"""vLLM's block pool, which announces only the blocks that a plain request could hit."""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol, Self

from vllm.distributed.kv_events import BlockStored, KVCacheEvent
from vllm.v1.core.block_pool import BlockPool
from vllm.v1.core.kv_cache_utils import (
    KVCacheBlock,
    get_block_hash,
    get_group_id,
    maybe_convert_block_hash,
)
from vllm.v1.request import Request

from probkv_vllm.engine.scheduler.keys import CacheKeys


class Listener(Protocol):
    def lose(self, key: bytes) -> None: ...
    def clear(self) -> None: ...
    def take_events(self) -> list[KVCacheEvent]: ...


class DiscreetPool(BlockPool):
    """A router keys a block by its tokens, so it would take a tail's blocks for plain ones."""

    @classmethod
    def of(cls, pool: BlockPool, listener: Listener) -> Self:
        """vLLM takes no class for its pool, and has already handed this one to its managers."""
        pool.__class__ = cls
        pool.report_to(listener)
        return pool

    def report_to(self, listener: Listener) -> None:
        self._listener = listener
        self._hidden: Counter[tuple[int, int | bytes]] = Counter()
        """The cached blocks that were not announced, by group and hash."""

    def cache_full_blocks(
        self,
        request: Request,
        blocks: list[KVCacheBlock],
        num_cached_blocks: int,
        num_full_blocks: int,
        block_size: int,
        kv_cache_group_id: int,
        block_mask: list[bool] | None = None,
        materialized: bool = False,
    ) -> None:
        def cache(first: int, end: int) -> None:
            mask = block_mask and block_mask[first - num_cached_blocks : end - num_cached_blocks]
            where = first, end, block_size, kv_cache_group_id
            BlockPool.cache_full_blocks(self, request, blocks, *where, mask, materialized)

        plain = _plain_tokens(request, kv_cache_group_id) // block_size
        border = min(max(plain, num_cached_blocks), num_full_blocks)
        cache(num_cached_blocks, border)
        if border < num_full_blocks:
            with self._unannounced():
                cache(border, num_full_blocks)

    def cache_partial_block(
        self,
        request: Request,
        block: KVCacheBlock,
        num_tokens: int,
        kv_cache_group_id: int,
        block_size: int,
    ) -> Any:
        arguments = request, block, num_tokens, kv_cache_group_id, block_size
        if num_tokens <= _plain_tokens(request, kv_cache_group_id):
            return super().cache_partial_block(*arguments)
        with self._unannounced():
            return super().cache_partial_block(*arguments)

    @contextmanager
    def _unannounced(self) -> Iterator[None]:
        """A block that fills up loses its partial hash, and that removal still has to go out."""
        queue = self.kv_event_queue
        before = len(queue)
        yield
        new, queue[before:] = queue[before:], []
        for event in new:
            if isinstance(event, BlockStored):
                self._hidden.update((event.group_idx, each) for each in event.block_hashes)
            else:
                queue.append(event)

    def _emit_block_removed_events(self, block_hashes: list[bytes]) -> None:
        for key in block_hashes:
            self._listener.lose(key)
            name = get_group_id(key), maybe_convert_block_hash(get_block_hash(key))
            if not (copies := self._hidden.pop(name, 0)):
                super()._emit_block_removed_events([key])
            elif copies > 1:
                self._hidden[name] = copies - 1

    def reset_prefix_cache(self) -> bool:
        if is_reset := super().reset_prefix_cache():
            self._hidden.clear()
            self._listener.clear()
        return is_reset

    def take_events(self) -> list[KVCacheEvent]:
        return super().take_events() + self._listener.take_events()


def _plain_tokens(request: Request, group: int) -> int:
    """Up to where its blocks in this group stand for a plain hit. Another group's do so only
    beside the first group's, which an eviction frees while the request holds on to the others."""
    if not (keys := CacheKeys.of(request)):
        return sys.maxsize
    return keys.plan.start if group else keys.plan.evictions[0].point
