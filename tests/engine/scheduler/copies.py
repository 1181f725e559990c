"""The workers' halves of vLLM's connectors, with copies that take many steps, as a GPU's may.

A copy fails the test if anything writes its source or its target before it is done.
"""

import json
from collections import deque
from copy import copy
from dataclasses import dataclass
from random import Random

from vllm.config import KVTransferConfig
from vllm.distributed.kv_transfer.kv_connector.v1.multi_connector import (
    MultiKVConnectorWorkerMetadata,
)
from vllm.distributed.kv_transfer.kv_connector.v1.offloading.common import OffloadingWorkerMetadata
from vllm.v1.outputs import KVConnectorOutput

BLOCK_BYTES, ARRIVING = 2**14, "arriving"


def transfer_config(halves):
    configs = [each.config | {"kv_role": "kv_both"} for each in halves]
    if len(configs) < 2:
        return KVTransferConfig(**configs[0]) if configs else None
    extra = {"connectors": configs}
    return KVTransferConfig("MultiConnector", kv_role="kv_both", kv_connector_extra_config=extra)


@dataclass
class Copy:
    source: dict
    target: dict
    pairs: list

    def __post_init__(self):
        self.contents = [copy(self.source.get(block)) for block, _ in self.pairs]
        self.target.update({block: ARRIVING for _, block in self.pairs})

    def finish(self, fails=False):
        for (source, target), contents in zip(self.pairs, self.contents, strict=True):
            assert self.source.get(source) == contents, "reused while a connector reads it"
            assert self.target[target] == ARRIVING, "reused while a connector writes it"
        if not fails:
            self.target.update(zip((block for _, block in self.pairs), self.contents, strict=True))


class Half:
    def __init__(self, delay=0.7, failures=0.0):
        """At each step a copy goes on with the chance `delay`."""
        self.delay, self.failures, self.random, self.pending = delay, failures, Random(0), {}

    def before(self, meta):
        pass

    def due(self):
        return [each for each in self.pending if self.random.random() >= self.delay]

    def fails(self, request_id):
        """A plain request would follow `kv_load_failure_policy`."""
        is_compressed = request_id in self.engine.scheduler.blocks.compressed
        return is_compressed and self.random.random() < self.failures


class Host(Half):
    """vLLM's offloading connector, with room for so many blocks."""

    def __init__(self, blocks, chunk=1, **timing):
        super().__init__(**timing)
        extra = {"cpu_bytes_to_use": blocks * BLOCK_BYTES, "blocks_per_chunk": chunk}
        self.config = {"kv_connector": "OffloadingConnector", "kv_connector_extra_config": extra}
        self.chunk, self.memory, self.loaded = chunk, {}, {}
        self.done = OffloadingWorkerMetadata()

    def before(self, meta):
        for job in meta.jobs_to_flush:
            if job in meta.store_jobs:
                self._store(job, meta.store_jobs.pop(job))
            if job in self.pending:
                self._finish(job)
                self.engine.events["flushed"] += 1

    def after(self, meta, output):
        for job, each in meta.store_jobs.items():
            self._store(job, each)
        for job, each in meta.load_jobs.items():
            pairs = [pair[::-1] for pair in self._pairs(each.dst_spec, each.src_spec)]
            self.pending[job] = each.req_id, Copy(self.memory, self.engine.worker.memory, pairs)
            is_compressed = each.req_id in self.engine.scheduler.blocks.compressed
            self.engine.events["arenas loaded" if is_compressed else "blocks loaded"] += 1
        for job in self.due():
            self._finish(job)
        output.finished_recving |= self.loaded.keys() - {None}
        output.failed_recving |= {loader for loader, failed in self.loaded.items() if failed}
        done, self.done, self.loaded = self.done, OffloadingWorkerMetadata(), {}
        return done

    def _finish(self, job):
        loader, transfer = self.pending.pop(job)
        transfer.finish(fails := self.fails(loader))
        self.done.mark_completed(job, success=not fails)
        self.loaded[loader] = fails
        self.engine.events["failed load"] += fails

    def _store(self, job, entry):
        pairs = self._pairs(entry.src_spec, entry.dst_spec)
        self.pending[job] = None, Copy(self.engine.worker.memory, self.memory, pairs)

    def _pairs(self, pool, host):
        """Each of the pool's blocks, with its chunk and its place in that."""
        blocks, chunks, pairs = iter(pool.block_ids.tolist()), iter(host.block_ids.tolist()), []
        for count, first in zip(pool.group_sizes, pool.block_indices, strict=True):
            for index in range(first, first + count):
                if index == first or not index % self.chunk:
                    chunk = next(chunks)
                pairs.append((next(blocks), (chunk, index % self.chunk)))
        assert next(chunks, None) is None
        return [pair for pair in pairs if pair[0]]


class Nixl(Half):
    """vLLM's NIXL connector. A decoder's reads from its `prefiller`, which has one too."""

    def __init__(self, prefiller=None, **timing):
        super().__init__(**timing)
        self.config = {"kv_connector": "NixlConnector", "kv_load_failure_policy": "recompute"}
        self.prefiller, self.released, self.moved = prefiller, set(), 0

    def after(self, meta, output):
        for request_id, each in meta.reqs_to_recv.items():
            groups = zip(each.local_block_ids, each.remote.block_ids, strict=False)
            pairs = [pair for group in groups for pair in self._pairs(*group)]
            for used in self.engine.copies.used_in_flight:
                assert used.isdisjoint(block for _, block in pairs), "a step in flight needs it"
            memories = self.prefiller.engine.worker.memory, self.engine.worker.memory
            self.pending[request_id] = each, Copy(*memories, pairs)
            self.moved += len(pairs)
            state = self.engine.scheduler.blocks.compressed.get(request_id)
            self.engine.events["arenas received"] += bool(pairs and state and state.done)
        for request_id in self.due():
            each, transfer = self.pending.pop(request_id)
            transfer.finish(fails := each.awaiting_kvs and self.fails(request_id))
            self.prefiller.released.add(each.remote.request_id)
            self.engine.events["failed load"] += fails
            output.finished_recving |= {request_id} if each.awaiting_kvs else set()
            output.failed_recving |= {request_id} if fails else set()
        output.finished_sending, self.released = self.released, set()

    @staticmethod
    def _pairs(local, remote):
        assert len(local) <= len(remote)
        return zip(remote[len(remote) - len(local) :], local, strict=True)


def prefill(prefiller, prompt, *rest):
    """As a proxy asks. Returns what that passes on to the decoder."""
    client = prefiller.add(prompt, 1, *rest, kv_transfer_params={"do_remote_decode": True})
    prefiller.drain()
    return json.loads(json.dumps(client.handed_off))


class Copies:
    def __init__(self, engine, halves):
        self.engine, self.halves = engine, halves
        self._moved = deque(maxlen=engine.depth)
        """Whether each step had copies. The scheduler hears of their end that much later."""
        self.used_in_flight = deque(maxlen=engine.depth - 1)
        """The blocks of each earlier step that a GPU may still be running."""
        for half in halves:
            half.engine = engine

    @property
    def are_busy(self):
        scheduler = self.engine.scheduler
        is_owed = any(self._moved) or scheduler.deferred_frees
        return bool(self.halves and (is_owed or scheduler.connector.has_pending_push_work()))

    def around(self, execute, step):
        if not self.halves:
            return execute(step)
        whole, memory = step.kv_connector_metadata, self.engine.worker.memory
        metas = list(zip(self.halves, getattr(whole, "metadata", [whole]), strict=True))
        for half, meta in metas:
            half.before(meta)
        memory.used = set()
        output = execute(step)
        used, memory.used = memory.used, set()
        ours = output.kv_connector_output = KVConnectorOutput(set(), set())
        answers = [half.after(meta, ours) for half, meta in metas]
        is_one = len(answers) == 1
        ours.kv_connector_worker_meta = (
            answers[0] if is_one else MultiKVConnectorWorkerMetadata(tuple(answers))
        )
        self.used_in_flight.append(used)
        ended = ours.finished_recving or ours.finished_sending
        self._moved.append(ended or any(half.pending for half in self.halves))
        return output
