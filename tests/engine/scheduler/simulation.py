"""vLLM's real scheduler over a pretend worker, whose slots record what was written to them."""

from collections import Counter, deque
from dataclasses import dataclass, field
from functools import cached_property

import torch
from vllm import SamplingParams
from vllm.utils.hashing import sha256
from vllm.v1.core.kv_cache_planning import get_global_kv_cache_groups, get_kv_cache_configs
from vllm.v1.core.kv_cache_utils import (
    generate_scheduler_kv_cache_config,
    get_request_block_hasher,
    init_none_hash,
)
from vllm.v1.kv_cache_interface import AttentionSpec
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.request import Request, RequestStatus
from vllm.v1.structured_output import StructuredOutputManager

from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.scheduler import AsyncScheduler, Scheduler
from probkv_vllm.options import ServerOptions
from probkv_vllm.options.ask import Instruction
from probkv_vllm.planning.admission import admit, check_plain_fit
from probkv_vllm.planning.plan import Plan, plan
from probkv_vllm.proposals import Reads
from probkv_vllm.protocol import frontend
from probkv_vllm.protocol.answers import ArenaSummary
from probkv_vllm.protocol.step import orders_of, with_answers

BLOCK = 16
OPERATOR = {"presets": {"automatic": {"ratio": 0.75, "segment": 16}}}


@dataclass
class Client:
    """What one request must see. A slot's *meaning* is a hash of all that its entry depends on."""

    request: Request
    plan: Plan | None
    peak: int
    stalled: int = 0
    """Steps since it last ran, while it was running or first in line."""
    meanings: list = field(default_factory=list)
    output: list = field(default_factory=list)
    report: dict | None = None
    finished: bool = False

    @cached_property
    def evictions(self):
        return list(self.plan.evictions) if self.plan else []

    def token(self, position):
        prompt = self.request.prompt_token_ids
        return prompt[position] if position < len(prompt) else position % 2

    def meaning(self, position):
        while (at := len(self.meanings)) <= position:
            before = self.meanings[-1] if at else self.request.cache_salt
            for eviction in self.evictions:
                before = self.arena_meaning(eviction) if eviction.point == at else before
            self.meanings.append(hash((before, self.token(at))))
        return self.meanings[position]

    def arena_meaning(self, eviction):
        options = self.plan.options_of(eviction)
        how = (options.proposal, options.seed, options.keep_first, options.keep_last)
        where = (eviction.first, eviction.scored_from, eviction.keep)
        return hash((self.meaning(eviction.point - 1), how, where))

    def held_after(self, eviction):
        """The evictions whose arenas the request then holds."""
        return self.evictions[: eviction.number + 1] if eviction.chained else [eviction]


@dataclass
class Running:
    table: list
    arenas: list = field(default_factory=list)
    last: object = None
    scored: int = 0


class Engine:
    def __init__(self, config, blocks, depth):
        """`depth` steps may be in flight: 1, or 2 for async scheduling."""
        config.cache_config.num_gpu_blocks_override = config.cache_config.num_gpu_blocks = (
            blocks + 1
        )
        self.pool_blocks, self.depth = blocks, depth
        spec = AttentionSpec(block_size=BLOCK, num_kv_heads=2, head_size=32, dtype=torch.float32)
        layers = [dict.fromkeys(("layers.0", "layers.1"), ArenaManager.layer_config(spec))]
        groups = get_global_kv_cache_groups(config, layers)
        caches = get_kv_cache_configs(config, layers, [2**30], groups)
        self.scheduler = (AsyncScheduler if depth > 1 else Scheduler)(
            vllm_config=config,
            kv_cache_config=generate_scheduler_kv_cache_config(caches),
            structured_output_manager=StructuredOutputManager(config),
            block_size=BLOCK,
        )
        init_none_hash(sha256)
        self.pool, self.geometry = self.scheduler.blocks.block_pool, self.scheduler.geometry
        engine = frontend.EngineInfo.model_validate_json(vars(config.cache_config)[frontend.ENGINE])
        self.server = ServerOptions.parse(OPERATOR).on(engine.capabilities)
        self.clients, self.running, self.memory = {}, {}, {}
        self.in_flight, self.events = deque(), Counter()

    def add(self, prompt, max_tokens, compression=None, priority=0, salt=None, **fields):
        """Raises `OptionError` where the frontend would answer 400."""
        sizes, server = (len(prompt), max_tokens, self.geometry), self.server
        tokens, extra = len(prompt) + max_tokens - 1, None
        if ask := server.ask(compression):
            ask = ask.model_copy(update={"instruction": Instruction(first=(1, 2, 3))})
            extra = {frontend.ASK: admit(ask, *sizes, self.pool_blocks, server).model_dump_json()}
            planned = plan(ask, *sizes)
            expected = (planned, planned.peak_blocks(tokens))
        else:
            check_plain_fit(*sizes, self.pool_blocks)
            expected = (None, self.geometry.paged_blocks(0, tokens))
        request = Request(
            fields.pop("request_id", str(len(self.clients))),
            prompt,
            SamplingParams(max_tokens=max_tokens, ignore_eos=True, extra_args=extra),
            None,
            arrival_time=len(self.clients),
            priority=priority,
            cache_salt=salt,
            block_hasher=get_request_block_hasher(BLOCK, sha256),
            **fields,
        )
        client = self.clients.setdefault(request.request_id, Client(request, *expected))
        self.scheduler.add_request(request)
        return client

    def step(self):
        """Returns whether anything was computed or answered."""
        step = self.scheduler.schedule()
        self._count_stalls(step)
        self.in_flight.append((step, self._execute(step)))
        busy = any(each.total_num_scheduled_tokens for each, _ in self.in_flight)
        while len(self.in_flight) >= self.depth:
            for outputs in self.scheduler.update_from_output(*self.in_flight.popleft()).values():
                for output in outputs.outputs:
                    self._receive(output)
        return busy

    def run(self, steps):
        for _ in range(steps):
            self.step()

    def drain(self, each_step=lambda: None):
        for _ in range(20_000):
            if not self.scheduler.has_unfinished_requests():
                return
            assert self.step(), "requests are waiting, and nothing runs"
            each_step()
        raise AssertionError("requests keep running, and never finish")

    def preempt(self, request):
        """As when another request needs its blocks."""
        self.scheduler.running.remove(request)
        self.scheduler._preempt_request(request, 0.0)

    def held_by(self, request_id):
        blocks = list(self.scheduler.blocks.req_to_blocks.get(request_id, ()))
        if state := self.scheduler.blocks.compressed.get(request_id):
            blocks += state.reserved + [block for arena in state.arenas for block in arena.blocks]
        return [block.block_id for block in blocks if not block.is_null]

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
        if output.kv_transfer_params:
            client.report = output.kv_transfer_params[frontend.UPDATE]["report"]
        client.finished = output.finished

    def _execute(self, step):
        for request_id in step.preempted_req_ids:
            last, client = self.running[request_id].last, self.clients[request_id]
            self.events["preemption"] += 1
            if last and last.chained and last != client.evictions[-1]:
                self.events["preemption between segments"] += 1
        for request_id in step.finished_req_ids | step.preempted_req_ids:
            self.running.pop(request_id, None)
        computed = {new.req_id: new.num_computed_tokens for new in step.scheduled_new_reqs}
        for new in step.scheduled_new_reqs:
            self.running[new.req_id] = Running(list(new.block_ids[0]))
            self.events["prefix hit"] += new.num_computed_tokens > 0
        old = step.scheduled_cached_reqs
        computed |= zip(old.req_ids, old.num_computed_tokens, strict=True)
        for request_id, blocks in zip(old.req_ids, old.new_block_ids, strict=True):
            self.running[request_id].table += blocks[0] if blocks else []

        orders, answers, sampled = orders_of(step), {}, []
        for request_id, order in orders.attach.items():
            running, eviction = self.running[request_id], order.eviction
            running.arenas, running.last = [blocks for blocks, _ in order.arenas], eviction
            answers[order.ticket] = order.arenas[-1][1]
            self.events["packed hit"] += 1
            self.events["hit in a tail"] += computed[request_id] > eviction.point
            if eviction.chained and eviction != self.clients[request_id].evictions[-1]:
                self.events["hit in part of a chain"] += 1
        spans = {
            r: range(computed[r], computed[r] + n) for r, n in step.num_scheduled_tokens.items()
        }
        for request_id, span in spans.items():
            for position in span:
                block = self.running[request_id].table[position // BLOCK]
                self.memory[block, position % BLOCK] = self.clients[request_id].meaning(position)
        for request_id, span in spans.items():
            self._attend(request_id, span, orders)
            request = self.clients[request_id].request
            sampled.append([] if request.is_prefill_chunk else [span.stop % 2])
        for request_id, order in orders.evict.items():
            answers[order.ticket] = self._pack(request_id, order, spans[request_id])
        return with_answers(ModelRunnerOutput(list(spans), sampled), answers)

    def _attend(self, request_id, span, orders):
        """Everything that the request reads is its own, and it stops at each eviction point."""
        client, running = self.clients[request_id], self.running[request_id]
        passed = [eviction for eviction in client.evictions if eviction.point < span.stop]
        assert running.last == (passed[-1] if passed else None)
        self._read(client, running, running.table, span.stop)
        if order := orders.score.get(request_id):
            running.scored += span.stop - max(span.start, order.eviction.scored_from)

    def _read(self, client, running, table, end):
        hole = range(running.last.start, running.last.point) if running.last else ()
        for position in range(end):
            if position not in hole:
                slot = table[position // BLOCK], position % BLOCK
                assert self.memory.get(slot) == client.meaning(position)
        held = client.held_after(running.last) if running.last else []
        for blocks, eviction in zip(running.arenas, held, strict=True):
            slots = {self.memory[block, offset] for block in blocks for offset in range(BLOCK)}
            assert slots == {client.arena_meaning(eviction)}

    def _pack(self, request_id, order, span):
        client, running, eviction = (
            self.clients[request_id],
            self.running[request_id],
            order.eviction,
        )
        assert running.scored == eviction.point - eviction.scored_from
        assert len(order.arena_blocks) == eviction.blocks
        assert Reads.ECHO not in order.options.reads or span.start <= eviction.tail_start
        if replay := order.replay:
            self.events["replay"] += 1
            for position in range(eviction.point, eviction.point + len(replay.tokens)):
                self.memory[replay.block_table[position // BLOCK], position % BLOCK] = "replayed"
            self._read(client, running, replay.block_table, eviction.point)
        for position in range(eviction.tail_start, eviction.point):
            block = order.tail_blocks[position // BLOCK - eviction.tail_start // BLOCK]
            assert self.memory[block, position % BLOCK] == client.meaning(position)
        for block in order.arena_blocks:
            for offset in range(BLOCK):
                self.memory[block, offset] = client.arena_meaning(eviction)
        earlier = running.arenas if eviction.chained else []
        running.arenas, running.last, running.scored = [*earlier, order.arena_blocks], eviction, 0
        later = "later segment" if eviction.chained else "rolling eviction"
        self.events[later if eviction.number else "eviction"] += 1
        # As uneven as each layer's budget and the covered tokens allow.
        most = min(2 * eviction.keep, eviction.point - eviction.first)
        return ArenaSummary([[most, 2 * eviction.keep - most]] * 2, None)


def assert_ended_well(engine):
    assert engine.pool.get_num_free_blocks() == engine.pool_blocks
    manager = engine.scheduler.blocks
    assert not manager.compressed
    assert not manager.scoring
    assert manager.arenas.saved_blocks == 0
    for client in engine.clients.values():
        if client.request.status != RequestStatus.FINISHED_ABORTED:
            assert client.finished
            assert len(client.output) == client.request.max_tokens
            assert (client.report is None) == (client.plan is None)
            assert not client.report or client.report["evictions"] == len(client.evictions)
