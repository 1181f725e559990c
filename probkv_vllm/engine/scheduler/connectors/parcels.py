"""Copies any of the pool's blocks to and from vLLM's offloading connector.

Every block is as wide as the first group's, and is copied whole. So a window's or a state's block
travels as one of that group too.
"""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from vllm.distributed.kv_transfer.kv_connector.v1.offloading.common import (
    TransferJob,
    TransferJobStatus,
)
from vllm.v1.core.kv_cache_utils import KVCacheBlock
from vllm.v1.kv_offload.base import GPULoadStoreSpec, LookupResult, StoreTrigger, make_offload_key
from vllm.v1.request import Request

from probkv_vllm.planning.geometry import ceil_div


@dataclass(frozen=True)
class Parcel:
    """Blocks that are of use only all together. They fill whole chunks, the last repeated."""

    name: bytes
    blocks: int


Contents = Iterable[tuple[Parcel, Sequence[KVCacheBlock]]]


class Parcels:
    """The connector does everything for some request. Here that is a *courier*, which it has been
    told of, and which never runs."""

    def __init__(self, connector: Any) -> None:
        self._inner = connector.scheduler
        self._manager, self._config = self._inner.manager, self._inner.config
        self._stores: dict[int, TransferJob] = {}

    def most_to_store(self, courier: Request) -> int:
        """The tokens that the connector's settings and the request's own allow."""
        inner, limit = self._inner, self._status(courier).offload_token_limit
        writes = inner.access_mode.can_write and StoreTrigger.ON_COMPUTE in inner._store_handlers
        return self._allowed(writes, limit)

    def most_to_load(self, courier: Request) -> int:
        limit = self._status(courier).max_load_tokens
        return self._allowed(self._inner.access_mode.can_read, limit)

    def _allowed(self, permitted: bool, limit: int | None) -> int:
        if not (permitted and self._inner._offloading_enabled):
            return 0
        return sys.maxsize if limit is None else limit

    def store(self, courier: Request, contents: Contents) -> None:
        """The chunks that the connector lacks. It is told of all, and keeps the first longest."""
        chunks, context = self._chunks(contents), self._status(courier).make_req_context()
        trigger = StoreTrigger.ON_COMPUTE
        with self._manager.lock:
            room = self._manager.prepare_store([*chunks], context, trigger=trigger)
        if room and room.keys_to_store:
            blocks = [block for key in room.keys_to_store for block in chunks[key]]
            job = self._inner._track_store_job(
                courier.request_id,
                room.keys_to_store,
                trigger=trigger,
                fenced_block_ids=[*set(blocks)],
                deferred_fence_block_ids=None,
            )
            self._stores[job] = TransferJob(courier.request_id, self._spec(blocks), room.store_spec)

    def take_stores(self) -> dict[int, TransferJob]:
        stores, self._stores = self._stores, {}
        return stores

    def find(self, courier: Request, parcel: Parcel) -> LookupResult:
        """A hit only if all of it can be read now, and a miss if any of it is gone."""
        self._inner._acquire_step()
        context, worst = self._status(courier).make_req_context(), LookupResult.HIT
        for key in self._keys(parcel):
            if (found := self._manager.lookup(key, context)) is LookupResult.MISS:
                return found
            worst = worst if found is LookupResult.HIT else found
        return worst

    def claim(self, courier: Request, parcels: Iterable[Parcel]) -> bool:
        """Lower tiers start to bring them up. Returns whether the connector will serve them."""
        keys = [key for parcel in parcels for key in self._keys(parcel)]
        return self._manager.commit_hits(keys, self._status(courier).make_req_context()) is not None

    def load(self, courier: Request, contents: Contents, request: Request) -> None:
        """In the step that claimed them. The workers name `request` when they are done."""
        inner, status, chunks = self._inner, self._status(courier), self._chunks(contents)
        source = self._manager.prepare_load([*chunks], status.make_req_context())
        target = self._spec([block for chunk in chunks.values() for block in chunk])
        job = inner._generate_job_id()
        status.transfer_jobs.add(job)
        inner._current_batch_load_jobs[job] = TransferJob(request.request_id, source, target)
        inner._job_statuses[job] = TransferJobStatus(
            courier.request_id, self._config.num_workers, (*chunks,), is_store=False
        )

    def _status(self, courier: Request) -> Any:
        return self._inner._req_status[courier.request_id]

    def _keys(self, parcel: Parcel) -> list[bytes]:
        chunks = range(ceil_div(parcel.blocks, self._config.blocks_per_chunk))
        return [make_offload_key(sha256(parcel.name + b"%d" % n).digest(), 0) for n in chunks]

    def _chunks(self, contents: Contents) -> dict[bytes, list[int]]:
        chunks, size = dict[bytes, list[int]](), self._config.blocks_per_chunk
        for parcel, blocks in contents:
            ids = [block.block_id for block in blocks]
            ids += ids[-1:] * (-len(ids) % size)
            pieces = (ids[first : first + size] for first in range(0, len(ids), size))
            chunks.update(zip(self._keys(parcel), pieces, strict=True))
        return chunks

    def _spec(self, blocks: list[int]) -> GPULoadStoreSpec:
        others = [0] * (len(self._config.kv_group_configs) - 1)
        return GPULoadStoreSpec(blocks, [len(blocks), *others], [0, *others])
