"""Announces what a request leaves in the caches, under the model name that would find it again."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from vllm.distributed.kv_events import KVCacheEvent, KVEventBatch
from vllm.v1.core.kv_cache_utils import make_block_hash_with_group_id
from vllm.v1.request import Request, RequestStatus

from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.events.claims import Claims
from probkv_vllm.engine.scheduler.events.pool import DiscreetPool
from probkv_vllm.engine.scheduler.events.prefixes import Text
from probkv_vllm.engine.scheduler.keys import CacheKeys
from probkv_vllm.engine.scheduler.others import OtherGroups
from probkv_vllm.planning.evictions import Evictions

# Under a cap, a few blocks may stand for any number of tokens. Under `compact`, for 6 times theirs.
RECORDS_PER_BLOCK = 32

OWN_OPTIONS = ":own"
"""In place of a preset, for options that no model name asks for. No preset's name has a colon."""

Stretch = dict[int, bytes]
"""An arena, if there is one, and the blocks after it: their keys, by the position of their ends."""


@dataclass
class _Followed:
    text: Text
    looked_up_at: tuple[int, bool] | None = None


class Announcer:
    """It asks the caches what a request would hit, so it need not know how that came there."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler
        self._model: str = scheduler.vllm_config.model_config.served_model_name
        self._blocks: ArenaManager = scheduler.blocks
        self._others: OtherGroups = scheduler.others
        self._pool = DiscreetPool.of(self._blocks.block_pool, self)
        self._blocks.arenas.on_drop = self.lose
        self._followed: dict[Request, _Followed] = {}
        self._lost: list[bytes] = []
        self.claims = Claims(RECORDS_PER_BLOCK * self._pool.num_gpu_blocks)

    def follow(self, request: Request) -> None:
        """From when it is scheduled under a plan until it stops running."""
        if not (course := self._scheduler.courses.get(request.request_id)):
            return
        if (preset := course.stages.ask.model_preset) is None:
            preset = OWN_OPTIONS
        if preset or CacheKeys.of(request):  # Under the model's own name, plain blocks are vLLM's.
            text = Text(request, self._model, preset, self._blocks.block_size)
            self._followed[request] = _Followed(text)

    def lose(self, key: bytes) -> None:
        if key in self.claims:
            self._lost.append(key)

    def clear(self) -> None:
        """An idle or sleeping engine takes no step, so vLLM's `AllBlocksCleared` would wait."""
        had_announced = bool(self.claims.prefixes)
        self.claims = Claims(RECORDS_PER_BLOCK * self._pool.num_gpu_blocks)
        if had_announced:
            events = self._scheduler.kv_cache_manager.take_events()
            self._scheduler.kv_event_publisher.publish(KVEventBatch(time.time(), events))

    def take_events(self) -> list[KVCacheEvent]:
        """New claims come first, so that a prefix which only changes its support stays stored."""
        for request, followed in list(self._followed.items()):
            if request.status != RequestStatus.RUNNING:
                self._announce(self._followed.pop(request).text)
            elif followed.looked_up_at != (progress := self._progress(request)):
                followed.looked_up_at = progress
                self._announce(followed.text)
        while self._lost:
            if not self._is_cached(key := self._lost.pop()):
                self.claims.drop(key)
        return self.claims.prefixes.take_events()

    def _progress(self, request: Request) -> tuple[int, bool]:
        """Changes with each segment, and at the prompt's end. A cap evicts too often to count."""
        state = self._blocks.compressed.get(request.request_id)
        return state.done if state and state.plan.chained else 0, request.is_prefill_chunk

    def _announce(self, text: Text) -> None:
        size = self._blocks.block_size
        stretches = [*self._stretches(text.request)]
        if self._others.exist:
            self._claim_with_others(text, stretches)
            return
        for stretch in reversed(stretches):  # The longest first, for one event.
            for end, key in reversed(stretch.items()):
                self.claims.claim(key, text, end // size)

    def _claim_with_others(self, text: Text, stretches: list[Stretch]) -> None:
        """A hit ends only where the other groups are cached too. Of those places, each stretch's
        last and its arena's end are claimed."""
        request, reach = text.request, text.request.num_tokens
        for stretch in reversed(stretches):
            first, is_claimed = min(stretch, default=0), False
            for end, key in reversed(stretch.items()):
                if end > reach or (is_claimed and end > first):
                    continue
                if not self.claims.is_open(in_all_groups := (key,), text):
                    is_claimed = True
                    continue
                groups, reach = self._others.find(request, end)
                if is_claimed := reach == end:
                    theirs = (each.block_hash for group in groups for each in group)
                    self.claims.add(in_all_groups, (key, *filter(None, theirs)))
                    self.claims.claim(in_all_groups, text, end // self._blocks.block_size)

    def _stretches(self, request: Request) -> Iterator[Stretch]:
        """All that a request with this text and plan could start from, by `find_packed`'s rules."""
        keys = CacheKeys.of(request)
        evictions = keys.plan.evictions if keys else Evictions()
        yield (plain := self._stretch(request, evictions, 0, None))
        if not keys or ((start := keys.plan.start) and start not in plain):
            return
        before = [plain[start]] if start else []
        for number in range(evictions.up_to(request.num_tokens)):
            point = evictions[number].point
            key = keys.knows(request, point) and keys.arena(request, number)
            if key and key in self._blocks.arenas:
                self.claims.add(key, before)
                yield {point: key} | self._stretch(request, evictions, number + 1, key)
                before = [key] if keys.plan.chained else before
            elif keys.plan.chained:
                return

    def _stretch(
        self, request: Request, evictions: Evictions, done: int, before: bytes | None
    ) -> Stretch:
        """The cached blocks after so many evictions, up to those that the next has to score."""
        size, found = self._blocks.block_size, {}
        last, upcoming = evictions.get(done - 1), evictions.get(done)
        first = last.point // size if last else 0
        end = upcoming.computed_from // size if upcoming else None
        for index, block_hash in enumerate(request.block_hashes[first:end], first + 1):
            key = make_block_hash_with_group_id(block_hash, self._blocks.kv_cache_group_id)
            if not self._is_cached(key):
                break
            self.claims.add(key, [before] if before else [])
            found[index * size] = before = key
        return found

    def _is_cached(self, key: bytes) -> bool:
        """A block's hash with its group, or an arena's key."""
        blocks = self._pool.cached_block_hash_to_block
        return blocks.get_one_block(key) is not None or key in self._blocks.arenas
