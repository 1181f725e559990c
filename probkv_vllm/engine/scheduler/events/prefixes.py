"""The prefixes that a router has been told of, beside those that vLLM announces.

A router may or may not count repeated stores, and drops a block whose parent it does not know. So
each is stored once, after its parent, and removed once, when the last prefix through it has gone.
"""

from dataclasses import dataclass
from typing import Any

from vllm.distributed.kv_events import MEDIUM_GPU, BlockRemoved, BlockStored, KVCacheEvent
from vllm.utils.hashing import sha256
from vllm.v1.core.kv_cache_utils import (
    generate_block_hash_extra_keys,
    maybe_convert_block_hash,
    to_event_extra_keys,
)
from vllm.v1.request import Request


class Text:
    """A request as a router sees it: a model's name, and tokens.

    vLLM's hashes will not do. They leave out the preset, and beside a draft model they take in the
    next token, which would give one of the router's blocks two hashes.
    """

    def __init__(self, request: Request, model: str, preset: str, block_size: int) -> None:
        self.request, self._size = request, block_size
        adapter = request.lora_request
        served = adapter.name if adapter else model
        self.name = f"{served}:{preset}" if preset else served
        # A router takes `lora_name`, where there is one, for the name that requests give.
        self._lora_name = None if self.name == model else self.name
        self._lora_id = adapter.adapter_id if adapter else None
        self._hashes: list[bytes] = []
        self._extra_keys: list[tuple[Any, ...] | None] = []
        self._next_medium = 0

    def hashes(self, blocks: int) -> list[bytes]:
        """Of at least so many blocks."""
        request, size, hashes = self.request, self._size, self._hashes
        for start in range(len(hashes) * size, blocks * size, size):
            keys, self._next_medium = generate_block_hash_extra_keys(
                request, start, start + size, self._next_medium
            )
            # The adapter is in the name. Here llm-d would read it as an image's identifier.
            keys = tuple(key for key in keys or () if key[0] != "lora") or None
            tokens = request.all_token_ids[start : start + size]
            hashes.append(sha256((hashes[-1] if hashes else self.name, tokens, repr(keys))))
            self._extra_keys.append(keys)
        return hashes

    def stored(self, first: int, end: int) -> BlockStored:
        """With no group: a router keeps that apart from the plain blocks for the same tokens."""
        parent = maybe_convert_block_hash(self._hashes[first - 1]) if first else None
        return BlockStored(
            block_hashes=[*map(maybe_convert_block_hash, self._hashes[first:end])],
            parent_block_hash=parent,
            token_ids=self.request.all_token_ids[first * self._size : end * self._size],
            block_size=self._size,
            lora_id=self._lora_id,
            medium=MEDIUM_GPU,
            lora_name=self._lora_name,
            extra_keys=to_event_extra_keys(self._extra_keys[first:end]),
            session_id=self.request.session_id,
        )


@dataclass(slots=True)
class _Block:
    parent: bytes | None
    holders: int = 0
    """Its children, and the prefixes that end with it."""


class Prefixes:
    def __init__(self) -> None:
        self._blocks: dict[bytes, _Block] = {}
        self._events: list[KVCacheEvent] = []

    def __len__(self) -> int:
        return len(self._blocks)

    def hold(self, text: Text, blocks: int) -> bytes:
        """Announce the text's first blocks. Returns what `release` takes."""
        hashes, known = text.hashes(blocks), blocks
        while known and hashes[known - 1] not in self._blocks:
            known -= 1
        for index in range(known, blocks):
            self._blocks[hashes[index]] = _Block(hashes[index - 1] if index else None)
        for held in hashes[max(known - 1, 0) : blocks]:
            self._blocks[held].holders += 1
        if known < blocks:
            self._events.append(text.stored(known, blocks))
        return hashes[blocks - 1]

    def release(self, last: bytes | None) -> None:
        gone = []
        while last:
            block = self._blocks[last]
            block.holders -= 1
            if block.holders:
                break
            del self._blocks[last]
            gone.append(maybe_convert_block_hash(last))
            last = block.parent
        if gone:
            self._events.append(BlockRemoved(gone, MEDIUM_GPU))

    def take_events(self) -> list[KVCacheEvent]:
        events, self._events = self._events, []
        return events
