"""The packed prefix cache: one arena for all requests that would pack the same one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from vllm.v1.core.block_pool import BlockPool
from vllm.v1.core.kv_cache_utils import KVCacheBlock

from probkv_vllm.protocol.answers import ArenaSummary


@dataclass(eq=False)
class ArenaBlocks:
    """An arena, as the scheduler sees it. Its blocks' reference counts are its own."""

    blocks: list[KVCacheBlock]
    saved_blocks: int
    """The ordinary blocks that it stands for, less its own."""
    lasting: bool
    """Likely to be used again, so reclaimed in LRU order, and not before all cached blocks."""
    key: bytes | None = None
    summary: ArenaSummary | None = None
    """Known once the workers have answered."""

    @property
    def holders(self) -> int:
        return self.blocks[0].ref_cnt

    @cached_property
    def longest_run(self) -> int:
        assert self.summary
        return self.summary.longest_run

    @property
    def block_ids(self) -> list[int]:
        return [block.block_id for block in self.blocks]


class ArenaCache:
    """Arenas by key. One that no request holds waits in vLLM's free queue until it is reclaimed."""

    def __init__(self, pool: BlockPool) -> None:
        self._pool = pool
        self._arenas: dict[bytes, ArenaBlocks] = {}
        self._leaders: dict[bytes, str] = {}
        self.saved_blocks = 0
        """By the arenas that requests hold now. One that several share counts once."""
        self.on_drop: Callable[[bytes], None] | None = None

    def __contains__(self, key: bytes) -> bool:
        """Even before the workers have answered, since a request would wait for that."""
        return key in self._arenas

    def find(self, key: bytes) -> ArenaBlocks | None:
        arena = self._arenas.get(key)
        return arena if arena and arena.summary else None

    def is_coming(self, key: bytes) -> bool:
        """Whether a running request is on its way to this arena, so that others should wait."""
        arena = self._arenas.get(key)
        return key in self._leaders or (arena is not None and arena.summary is None)

    def lead(self, key: bytes, request_id: str) -> None:
        self._leaders.setdefault(key, request_id)

    def resign(self, key: bytes | None, request_id: str) -> None:
        if key and self._leaders.get(key) == request_id:
            del self._leaders[key]

    def add(self, key: bytes, arena: ArenaBlocks) -> None:
        """The arena stays private if the key is taken."""
        if self._arenas.setdefault(key, arena) is arena:
            arena.key = key

    def hold(self, arena: ArenaBlocks) -> None:
        if not arena.holders:
            self.saved_blocks += arena.saved_blocks
        self._pool.touch(arena.blocks)
        arena.lasting = True

    def release(self, arena: ArenaBlocks) -> None:
        if arena.holders == 1:
            self.saved_blocks -= arena.saved_blocks
        if arena.key is None:
            self._pool.free_blocks(arena.blocks)
            return
        self._pool.unpin_blocks(arena.blocks, lambda _reused: self._drop(arena))
        if not arena.lasting:
            self._pool.deprioritize_blocks(arena.blocks)

    def _drop(self, arena: ArenaBlocks) -> None:
        """One of its blocks has been given away, or the cache has been reset."""
        if arena.key is not None:
            del self._arenas[arena.key]
            if self.on_drop:
                self.on_drop(arena.key)
            arena.key = None
