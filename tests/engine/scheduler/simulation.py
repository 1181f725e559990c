"""vLLM's real scheduler over a pretend worker."""

from collections import deque
from dataclasses import replace
from functools import partial
from inspect import signature

import torch
from vllm import SamplingParams
from vllm.config import VllmConfig
from vllm.multimodal.inputs import MultiModalFeatureSpec, PlaceholderRange
from vllm.utils.hashing import sha256
from vllm.v1.core import kv_cache_utils
from vllm.v1.core.encoder_cache_manager import EncoderCacheManager
from vllm.v1.core.kv_cache_planning import get_global_kv_cache_groups, plan_kv_cache
from vllm.v1.core.single_type_kv_cache_manager import (
    FullAttentionManager,
    MambaManager,
    SlidingWindowManager,
)
from vllm.v1.kv_cache_interface import AttentionSpec, MambaSpec
from vllm.v1.outputs import DraftTokenIds
from vllm.v1.request import Request, RequestStatus
from vllm.v1.structured_output import StructuredOutputManager

from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.scheduler import AsyncScheduler, Scheduler
from probkv_vllm.engine.worker.layers import drafts_in_long_blocks
from probkv_vllm.options import ServerOptions
from probkv_vllm.options.ask import Instruction
from probkv_vllm.planning.admission import Admission
from probkv_vllm.planning.evictions import Evictions
from probkv_vllm.protocol import frontend
from tests.engine.scheduler.copies import Copies
from tests.engine.scheduler.worker import BLOCK, Client, Worker

OPERATOR = {"presets": {"automatic": {"ratio": 0.75, "segment": 16}}}
DRAFTS, ENCODER_TOKENS = 3, 64


def _layers(model, caching):
    """Two full layers, and whatever else `model` names."""
    spec = AttentionSpec(block_size=BLOCK, num_kv_heads=2, head_size=32, dtype=torch.float32)
    drafts = ("draft.0",) if "eagle" in model else ()
    no_replay = "it is recurrent" if "recurrent" in model else None
    packed = ArenaManager.layer_config(spec, draft_layers=drafts, no_replay=no_replay)
    layers = dict.fromkeys(("layers.0", "layers.1"), packed)
    if "window" in model:
        window = SlidingWindowManager.layer_config(spec, sliding_window=21)
        layers |= dict.fromkeys(("layers.2", "layers.3", "layers.4"), window)
    if "recurrent" in model:
        state = MambaSpec(BLOCK if caching else 1024, shapes=((2048,),), dtypes=(torch.float32,))
        layers["layers.5"] = MambaManager.layer_config(state, enable_prefix_caching=caching)
    layers |= dict.fromkeys(drafts, replace(FullAttentionManager.layer_config(spec), is_draft=True))
    return layers | drafts_in_long_blocks(layers, ["layers.0", "layers.1"])


def _speculate(config, with_a_model):
    """What the scheduler reads of a speculative configuration."""
    properties = {
        "num_scheduled_spec_tokens": DRAFTS,
        "num_lookahead_tokens": DRAFTS * with_a_model,
        "num_prefill_lookahead_tokens": int(with_a_model),
    }
    config.__class__ = type("Speculating", (VllmConfig,), properties)
    config.num_hash_lookahead_tokens = int(with_a_model)


class Engine:
    def __init__(self, config, blocks, depth, model="", default=None, copies=()):
        """`depth` steps may be in flight: 1, or 2 for async scheduling. `model` may name window,
        recurrent, ngram or eagle, and images or unbroken images. `copies` are connectors."""
        cache = config.cache_config
        cache.num_gpu_blocks_override = cache.num_gpu_blocks = blocks + 1
        self.pool_blocks, self.depth, self.unbroken = blocks, depth, "unbroken" in model
        self.recurrent = "recurrent" in model
        config.scheduler_config.disable_chunked_mm_input = self.unbroken
        if "ngram" in model or "eagle" in model:
            _speculate(config, "eagle" in model)
        self.scheduler = self._scheduler(config, _layers(model, cache.enable_prefix_caching))
        self.scheduler.max_num_encoder_input_tokens = ENCODER_TOKENS
        self.scheduler.encoder_cache_manager = EncoderCacheManager(ENCODER_TOKENS)
        self.pool, self.geometry = self.scheduler.blocks.block_pool, self.scheduler.geometry
        engine = frontend.EngineInfo.model_validate_json(vars(cache)[frontend.ENGINE]).capabilities
        engine = replace(engine, encoder_tokens=ENCODER_TOKENS)
        self.server, self.clients = (
            ServerOptions.parse(OPERATOR | {"default": default}).on(engine),
            {},
        )
        groups = self.scheduler.kv_cache_config.kv_cache_groups
        self.worker = Worker(groups, self.clients, self.view_of, self.unbroken)
        self.in_flight, self.events, self.idle_steps = deque(), self.worker.events, 0
        self._hashed, self.copies = [], Copies(self, copies)
        self.pool.cache_full_blocks = partial(self._note_hashes, self.pool.cache_full_blocks)

    def _scheduler(self, config, layers):
        groups = get_global_kv_cache_groups(config, [layers])
        # The frontend admits each request here, so the pool need not hold the longest.
        config.cache_config.num_gpu_blocks_override = 1 << 12
        caches, _ = plan_kv_cache(config, [layers], [2**30], groups)
        caches.num_blocks = self.pool_blocks + 1
        block_size, hash_block_size = kv_cache_utils.resolve_kv_cache_block_sizes(caches, config)
        caches.hash_block_size = hash_block_size
        kv_cache_utils.init_none_hash(sha256)
        return (AsyncScheduler if self.depth > 1 else Scheduler)(
            config, caches, StructuredOutputManager(config), block_size, hash_block_size
        )

    def add(self, prompt, max_tokens, compression=None, priority=0, salt=None, images=(), **fields):
        """Raises `OptionError` where the frontend would answer 400. Images are (name, span)."""
        sizes, server = (len(prompt), max_tokens), self.server
        tokens, extra, stages = len(prompt) + max_tokens - 1, None, None
        admission = Admission(server, self.geometry, self.pool_blocks)
        media, ahead = tuple(span for _, span in images), self.scheduler.num_prefill_lookahead
        unbroken = tuple((first - ahead, end) for first, end in media if self.unbroken)
        known = {"instruction": Instruction(first=(1, 2, 3)), "media": media, "unbroken": unbroken}
        known |= fields.pop("places", {})

        def admit(asks):
            asks = [ask.model_copy(update=known) for ask in asks]
            return admission.admit(admission.first_that_fits(asks, *sizes), *sizes)

        if ask := server.ask(compression, admit=admit):
            extra, stages = {frontend.ASK: ask.model_dump_json()}, admission.stages(ask, *sizes)
        else:
            admission.admit_plain(*sizes)
        if transfer := fields.pop("kv_transfer_params", None):
            extra = (extra or {}) | {"kv_transfer_params": transfer}
        plain = self.geometry.paged_blocks(0, tokens) + server.engine.other_blocks(tokens)
        request = Request(
            fields.pop("request_id", str(len(self.clients))),
            prompt,
            SamplingParams(max_tokens=max_tokens, ignore_eos=True, extra_args=extra),
            None,
            arrival_time=len(self.clients),
            priority=priority,
            cache_salt=salt,
            block_hasher=kv_cache_utils.get_request_block_hasher(
                BLOCK, sha256, self.scheduler.num_hash_lookahead_tokens
            ),
            mm_features=[
                MultiModalFeatureSpec(None, "image", name, PlaceholderRange(first, end - first))
                for name, (first, end) in images
            ],
            **fields,
        )
        client = Client(request, stages, stages.peak_blocks() if stages else plain)
        client.peak = max(client.peak, plain if client.may_run_plain else 0)
        client.peak += self.recurrent * (self.depth - 1)  # A state in flight, if there is room.
        client = self.clients.setdefault(request.request_id, client)
        self.scheduler.add_request(request)
        self.idle_steps = 0
        return client

    def step(self):
        """Returns whether this step or the last computed or answered anything. One may pass in
        making room: by a preemption, in the encoder, or for a segment."""
        step = self.scheduler.schedule()
        self._count_stalls(step)
        self.in_flight.append((step, self.copies.around(self.worker.execute, step)))
        self._check_what_was_hashed(step)
        busy = any(each.total_num_scheduled_tokens for each, _ in self.in_flight)
        busy |= self.copies.are_busy
        while len(self.in_flight) >= self.depth:
            for outputs in self.scheduler.update_from_output(*self.in_flight.popleft()).values():
                for output in outputs.outputs:
                    self._receive(output)
        if self.depth == 1 and self.scheduler.num_spec_tokens:
            names = list(step.num_scheduled_tokens)
            drafts = [[0] * self.worker.random.randint(0, DRAFTS) for _ in names]
            self.scheduler.update_draft_token_ids(DraftTokenIds(names, drafts))
        self.idle_steps = 0 if busy else self.idle_steps + 1
        return self.idle_steps < 2

    def run(self, steps):
        for _ in range(steps):
            self.step()

    def drain(self, each_step=lambda: None):
        for _ in range(20_000):
            if not (self.scheduler.has_unfinished_requests() or self.copies.are_busy):
                return
            assert self.step(), f"nothing runs, and these wait: {self._waiting()}"
            each_step()
        raise AssertionError("requests keep running, and never finish")

    def _waiting(self):
        queues = self.scheduler.kv_holding_waiting, self.scheduler.waiting
        return [[(r.request_id, r.status.name, r.num_computed_tokens) for r in q] for q in queues]

    def preempt(self, request):
        """As when another request needs its blocks."""
        self.scheduler.running.remove(request)
        self.scheduler._preempt_request(request, 0.0)

    def held_by(self, request_id):
        groups = self.scheduler.kv_cache_manager.coordinator.get_blocks(request_id)
        blocks = [block for group in groups for block in group]
        if state := self.scheduler.blocks.compressed.get(request_id):
            blocks += state.reserved + [block for arena in state.arenas for block in arena.blocks]
            blocks += state.checkpoint
        return [block.block_id for block in blocks if not block.is_null]

    def view_of(self, request_id):
        if self.clients[request_id].request.is_finished() and request_id in self.worker.running:
            return self.worker.running[request_id].view
        state = self.scheduler.blocks.compressed.get(request_id)
        return self.clients[request_id].view(state.plan.evictions if state else Evictions())

    def _note_hashes(self, cache_full_blocks, *args, **kwargs):
        request, blocks, _, _, size, *_ = signature(cache_full_blocks).bind(*args, **kwargs).args
        before = [block.block_hash for block in blocks]
        cache_full_blocks(*args, **kwargs)
        self._hashed += [
            (
                self.view_of(request.request_id),
                block,
                block.block_hash,
                range(index * size, (index + 1) * size),
            )
            for index, block in enumerate(blocks)
            if block.block_hash != before[index]
        ]

    def _check_what_was_hashed(self, step):
        """Nothing unwritten is ever hit: after each step, a cached block holds what it says."""
        for view, block, hashed_as, positions in self._hashed:
            self.events["preempted in the step that hashed it"] += (
                view.request.status == RequestStatus.PREEMPTED
                and view.request.request_id in step.preempted_req_ids
            )
            if block.block_hash == hashed_as:
                assert self.worker.holds(block.block_id, view, positions), "hashed and unwritten"
        self._hashed.clear()

    def _count_stalls(self, step):
        alive = self.scheduler.requests.values()
        by_priority = self.scheduler.scheduler_config.policy == "priority"
        first = min(alive, key=lambda r: (by_priority * r.priority, r.arrival_time), default=None)
        for request in alive:
            client = self.clients[request.request_id]
            is_due = request is first or request.status == RequestStatus.RUNNING
            waits = is_due and request.request_id not in step.num_scheduled_tokens
            client.stalled = client.stalled + 1 if waits else 0

    def _receive(self, output):
        client = self.clients[output.request_id]
        client.output += output.new_token_ids
        params = dict(output.kv_transfer_params or {})
        if update := params.pop(frontend.UPDATE, None):
            client.report = update["report"]
        client.handed_off = params or None
        client.finished = output.finished


def assert_holds_nothing(engine):
    assert engine.pool.get_num_free_blocks() == engine.pool_blocks
    manager = engine.scheduler.blocks
    assert not manager.compressed
    assert not manager.scoring
    assert not engine.scheduler.courses
    assert manager.arenas.saved_blocks == 0


def assert_ended_well(engine):
    assert_holds_nothing(engine)
    for client in engine.clients.values():
        if client.request.status != RequestStatus.FINISHED_ABORTED:
            assert client.finished
            assert len(client.output) == client.request.max_tokens
            assert (client.report is None) == (client.plan is None)
            if client.report and "went on uncompressed" not in client.report.get("reason", ""):
                assert client.report["evictions"] == client.ran_under[client.request.max_tokens - 1]
            assert not any(client.ran_under[: len(client.output)]) or client.report["applied"]
