"""No step that the scheduler makes takes more memory for scoring than the profile was shown."""

import weakref
from contextlib import suppress
from dataclasses import replace
from functools import partial
from random import Random
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.runtime.jit import KernelInterface

from probkv_vllm import kernels
from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.cache.sums import ProbedRow
from probkv_vllm.checks.heads import blank_pool
from probkv_vllm.engine.worker.echo import Echo
from probkv_vllm.engine.worker.memory import set_aside
from probkv_vllm.engine.worker.metadata import new_scorer, new_tables
from probkv_vllm.engine.worker.rotation import rotations_in
from probkv_vllm.engine.worker.rows import scoring_rows
from probkv_vllm.kernels.layout import Batch, Logits
from probkv_vllm.options import OptionError
from probkv_vllm.protocol.step import orders_of
from tests.support.models import random_tokens

CPU, STEP = torch.device("cpu"), 1024
QUERIES = torch.empty(STEP, 32, 32)
PAPER = {"ratio": 0.5, "preset": "paper"}
KINDS = [
    PAPER,
    {"ratio": 0.5, "preset": "recent"},
    {"ratio": 0.5, "segment": 256, "evict_at": -1},
    {"ratio": 0.5, "segment": 128, "preset": "documents", "evict_at": -1},
    {"max_entries": 128},
]


class Allocations(TorchDispatchMode):
    """Of all the tensors that are made while it is entered."""

    def __init__(self):
        super().__init__()
        self.now = self.peak = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for storage in _storages(result) - _storages((args, kwargs)):
            self._add(storage.nbytes())
            weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size):
        self.now += size
        self.peak = max(self.peak, self.now)


def _storages(tree):
    return {each.untyped_storage() for each in tree_leaves(tree) if torch.is_tensor(each)}


class Scorer:
    """Does what a GPU's worker does to score each of the engine's steps, but launches nothing."""

    def __init__(self, engine, geometry):
        config, self.worker, self.gpu = (
            engine.scheduler.vllm_config,
            engine.worker,
            kernels.load("gpu"),
        )
        self.pool, self.memory = blank_pool(geometry, 1, torch.float32, CPU), Allocations()
        rope = torch.nn.Module()
        rope.inv_freq = torch.nn.Buffer(torch.ones(16))
        self.echo = Echo([next(rotations_in(rope))])
        with self.memory:
            tables = new_tables(config, geometry, CPU)
            self.decodes = new_scorer(config, geometry, QUERIES[0])
        self.store = ArenaStore(tables, self.gpu, Shard(geometry))
        self.store._longest_run = self.longest_run
        row = torch.zeros(1, dtype=torch.int32)
        self.batch = Batch(row, row, row.expand(1, 4096), row, tables, 0, STEP)
        engine.worker.execute = partial(self.execute, engine.worker.execute)

    def execute(self, execute, step):
        for request in step.finished_req_ids | step.preempted_req_ids:
            self.store.forget(request)
        with self.memory:
            self.score(orders_of(step), step.num_scheduled_tokens)
        return execute(step)

    def score(self, orders, tokens):
        order = [*tokens], [*tokens.values()], np.zeros(0), self.decodes.capacity
        rows = scoring_rows(self.store, self.echo, orders, *order)
        layer, step = (self.pool, 0, QUERIES[: sum(tokens.values())]), (self.batch, Logits(1.0))
        for scoring in rows.scoring:
            self.gpu.score(*layer, *step, scoring)
        if rows.probes:
            self.gpu.probe(*layer, rows.probes.rotary_of(0), *step, rows.probes.probing)
        self.store.end_step(orders.evict)
        for request, evict in orders.evict.items():
            if evict.replay:
                probing = self.store.begin_probing([ProbedRow(request, evict, 0, range(STEP))])
                self.gpu.probe(self.pool, 0, QUERIES, None, *step, probing)
        for request in orders.evict:
            self.store._attention.pop(request), self.store._probes.pop(request)

    def longest_run(self, row):
        last = getattr(self.worker.running.get(row.request), "last", None)
        return min(2 * last.keep, last.point - last.first) if last and not last.chained else 0


def shown_to_the_profile(config, geometry):
    runner, memory = SimpleNamespace(vllm_config=config, device=CPU), Allocations()
    with memory, set_aside(runner, geometry, QUERIES[0], False, lambda *_: None):
        return memory.now


def one_long_beside_many_short():
    yield 500, 1, PAPER
    yield from [(34, 1, PAPER)] * 15


def any_traffic():
    random = Random(0)
    for _ in range(80):
        yield random.choice([40, 130, 500, 990]), random.choice([1, 30]), random.choice(KINDS)


@pytest.mark.parametrize("traffic", [one_long_beside_many_short, any_traffic])
@pytest.mark.parametrize("layers", [1, 256], ids=["mostly scratch", "mostly sums"])
def test_scoring_stays_within_the_profile(start, monkeypatch, traffic, layers):
    for module in ("protocol.scratch", "cache.sums", "engine.scheduler.scoring"):
        monkeypatch.setattr(f"probkv_vllm.{module}.LANE_COLUMNS", 960)
    monkeypatch.setattr(KernelInterface, "__getitem__", lambda *_: lambda *_, **__: None)
    engine = start(blocks=4000, depth=2, chunk=STEP, max_num_seqs=32)
    geometry = replace(engine.geometry, layers=layers)
    scorer = Scorer(engine, geometry)
    fixed = scorer.memory.now
    for seed, (tokens, max_tokens, compression) in enumerate(traffic()):
        with suppress(OptionError):
            engine.add(random_tokens(tokens, seed), max_tokens, compression)
    engine.drain()

    assert engine.events["eviction"] >= 16
    shown = shown_to_the_profile(engine.scheduler.vllm_config, geometry)
    assert (shown - fixed) / 10 < scorer.memory.peak - fixed <= shown - fixed
