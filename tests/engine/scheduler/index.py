"""A subscriber that keeps one server's index by llm-d's rules, which docs/routers.md lists."""

from collections import Counter, defaultdict

import msgspec
from vllm.distributed.kv_events import BlockRemoved, BlockStored, KVEventBatch

from tests.engine.scheduler.worker import BLOCK

INDEXED = {"full_attention", "mla_attention", "sink_full_attention"}


class Index:
    """It stands in for vLLM's publisher."""

    def __init__(self, model):
        self.model, self.events, self.orphans = model, [], []
        self._stores = Counter()
        self._keys, self._places, self._kinds = {}, defaultdict(set), {}

    def publish(self, batch):
        for event in msgspec.msgpack.decode(
            msgspec.msgpack.encode(batch), type=KVEventBatch
        ).events:
            self.events.append(event)
            if isinstance(event, BlockStored):
                self._store(event)
            elif isinstance(event, BlockRemoved):
                self._remove(event)
            else:
                self._places.clear()
                self._stores.clear()

    def score(self, name, tokens, salt=None, images=()):
        """The tokens that a request by this name is expected to hit."""
        extras = [
            [image for image, (first, end) in images if first < at + BLOCK and at < end]
            + [salt] * bool(salt and not at)
            for at in range(0, len(tokens), BLOCK)
        ]
        held = [bool(self._places.get(key)) for key in _chain(name, tokens, extras)]
        return BLOCK * [*held, False].index(False)

    def _store(self, event):
        hashes, place = event.block_hashes, (event.medium, event.group_idx)
        if event.kv_cache_spec_kind:
            self._kinds[event.group_idx] = event.kv_cache_spec_kind
        if self._is_ignored(event):
            return
        if not event.token_ids:
            self._move(hashes, place)
            return
        if len(event.token_ids) != event.block_size * len(hashes):
            return
        if event.parent_block_hash is None:
            parent = event.lora_name or self.model
        elif event.parent_block_hash in self._keys:
            parent = self._keys[event.parent_block_hash][-1]
        else:
            self.orphans.append(event)
            return
        # An engine's block may be several of the router's. An image's offset is not read.
        parts = event.block_size // BLOCK
        extras = [
            [key if isinstance(key, str) else key[0] for key in keys or ()]
            for keys in event.extra_keys or [None] * len(hashes)
            for _ in range(parts)
        ]
        keys = _chain(parent, event.token_ids, extras)
        for index, engine_hash in enumerate(hashes):
            self._keys[engine_hash] = keys[index * parts :][:parts]
            self._stores[place, engine_hash] += 1
        for key in keys:
            self._places[key].add(place)

    def _move(self, hashes, place):
        """A store with no tokens gives another place to blocks that are known."""
        if keys := [self._keys[each][-1] for each in hashes if each in self._keys]:
            self._stores.update((place, each) for each in hashes)
        for key in keys:
            self._places[key].add(place)

    def _is_ignored(self, event):
        return event.group_idx is not None and self._kinds.get(event.group_idx) not in INDEXED

    def _remove(self, event):
        place = event.medium, event.group_idx
        for engine_hash in () if self._is_ignored(event) else event.block_hashes:
            self._stores[place, engine_hash] -= 1
            if self._stores[place, engine_hash] > 0:
                continue
            del self._stores[place, engine_hash]
            keys = self._keys.get(engine_hash, ())
            for key in keys:
                self._places[key].discard(place)
            if not any(self._places[key] for key in keys):
                self._keys.pop(engine_hash, None)


def _chain(parent, tokens, extras):
    blocks = (tokens[at : at + BLOCK] for at in range(0, len(tokens) - BLOCK + 1, BLOCK))
    return [
        parent := hash((parent, tuple(block), tuple(extra)))
        for block, extra in zip(blocks, extras, strict=False)
    ]
