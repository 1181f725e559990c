"""The packed prefix cache: one arena for all requests that would pack the same one."""

from collections.abc import Hashable
from dataclasses import dataclass

from vllm.v1.core.block_pool import BlockPool
from vllm.v1.core.kv_cache_utils import KVCacheBlock
from vllm.v1.request import Request

from probkv_vllm.planning.plan import Plan
from probkv_vllm.protocol.report import ArenaSummary

# These only locate the eviction, which the key holds itself, or do not change it.
_NOT_IN_KEY = {"evict_at", "evict_after_message", "evict_from", "keep_system", "report"}


@dataclass(eq=False)
class ArenaBlocks:
    """An arena, as the scheduler sees it. Its blocks' reference counts are its own."""

    blocks: list[KVCacheBlock]
    key: Hashable | None = None
    packed: ArenaSummary | None = None
    """Known once the workers have answered."""
    lasting: bool = False
    """Likely to be used again, so reclaimed in LRU order, and not before all cached blocks."""

    @property
    def block_ids(self) -> list[int]:
        return [block.block_id for block in self.blocks]


def prefix_key(request: Request, plan: Plan) -> Hashable | None:
    """Equal for two requests exactly when their shared evictions would pack the same arena."""
    if plan.shared is None:
        return None
    point, lora = plan.shared.point, request.lora_request
    full_blocks, rest = divmod(point, plan.geometry.block_size)
    return (
        request.block_hashes[full_blocks - 1] if full_blocks else None,
        tuple(request.all_token_ids[point - rest : point]),
        plan.shared,
        plan.options.model_dump_json(exclude=_NOT_IN_KEY),
        # Block hashes cover these two, but a prefix shorter than a block has no hash.
        request.cache_salt,
        lora and (lora.lora_name, lora.lora_path),
    )


class ArenaCache:
    """Arenas by key. One that no request holds waits in vLLM's free queue until it is reclaimed."""

    def __init__(self, pool: BlockPool) -> None:
        self._pool = pool
        self._arenas: dict[Hashable, ArenaBlocks] = {}
        self._leaders: dict[Hashable, str] = {}

    def find(self, key: Hashable) -> ArenaBlocks | None:
        arena = self._arenas.get(key)
        return arena if arena and arena.packed else None

    def is_coming(self, key: Hashable) -> bool:
        """Whether a running request is on its way to this arena, so that others should wait."""
        arena = self._arenas.get(key)
        return key in self._leaders or (arena is not None and arena.packed is None)

    def lead(self, key: Hashable, request_id: str) -> None:
        self._leaders.setdefault(key, request_id)

    def resign(self, key: Hashable, request_id: str) -> None:
        if self._leaders.get(key) == request_id:
            del self._leaders[key]

    def add(self, key: Hashable, arena: ArenaBlocks) -> None:
        """The arena stays private if the key is taken."""
        if self._arenas.setdefault(key, arena) is arena:
            arena.key = key

    def hold(self, arena: ArenaBlocks) -> None:
        self._pool.touch(arena.blocks)
        arena.lasting = True

    def release(self, arena: ArenaBlocks) -> None:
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
            arena.key = None
