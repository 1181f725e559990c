"""vLLM's real scheduler over a pretend worker, whose slots record what was written to them."""

from collections import Counter, deque
from dataclasses import dataclass, field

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
from vllm.v1.request import Request
from vllm.v1.structured_output import StructuredOutputManager

from probkv_vllm.engine.config import geometry_of
from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.scheduler import AsyncScheduler, Scheduler
from probkv_vllm.options import Options, ServerOptions
from probkv_vllm.planning.admission import admit, check_plain_fit
from probkv_vllm.planning.plan import plan
from probkv_vllm.protocol import frontend
from probkv_vllm.protocol.report import ArenaSummary
from probkv_vllm.protocol.step import orders_of, with_answers

BLOCK = 16


@dataclass
class Client:
    """What one request must see. A slot's *meaning* is a hash of all that its entry depends on."""

    request: Request
    evictions: tuple
    options: Options | None
    peak: int
    meanings: list = field(default_factory=list)
    output: list = field(default_factory=list)
    report: dict | None = None
    finished: bool = False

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
        how = (eviction.start, eviction.keep, self.options.seed, self.options.window)
        return hash((self.meaning(eviction.point - 1), how))


@dataclass
class Running:
    table: list
    arena: list = field(default_factory=list)
    last: object = None
    scored: int = 0


class Engine:
    def __init__(self, config, blocks, depth):
        """`depth` steps may be in flight: 1, or 2 for async scheduling."""
        config.cache_config.num_gpu_blocks_override = config.cache_config.num_gpu_blocks = (
            blocks + 1
        )
        self.geometry, self.pool_blocks, self.depth = geometry_of(config, BLOCK), blocks, depth
        spec = AttentionSpec(block_size=BLOCK, num_kv_heads=2, head_size=32, dtype=torch.float32)
        layers = [{"layer": ArenaManager.layer_config(spec)}]
        groups = get_global_kv_cache_groups(config, layers)
        caches = get_kv_cache_configs(config, layers, [2**30], groups)
        self.scheduler = (AsyncScheduler if depth > 1 else Scheduler)(
            vllm_config=config,
            kv_cache_config=generate_scheduler_kv_cache_config(caches),
            structured_output_manager=StructuredOutputManager(config),
            block_size=BLOCK,
        )
        init_none_hash(sha256)
        self.pool = self.scheduler.blocks.block_pool
        self.clients, self.running, self.memory = {}, {}, {}
        self.in_flight, self.events = deque(), Counter()

    def add(self, prompt, max_tokens, compression=None, priority=0, salt=None, **fields):
        """Raises `OptionError` where the frontend would answer 400."""
        sizes, server = (len(prompt), max_tokens, self.geometry), ServerOptions()
        tokens, extra = len(prompt) + max_tokens - 1, None
        if ask := server.ask(compression):
            extra = {frontend.ASK: admit(ask, *sizes, self.pool_blocks, server).model_dump_json()}
            planned = plan(ask, *sizes)
            expected = (planned.evictions, planned.options, planned.peak_blocks(tokens))
        else:
            check_plain_fit(*sizes, self.pool_blocks)
            expected = ((), None, self.geometry.paged_blocks(0, tokens))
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

    def drain(self):
        for _ in range(20_000):
            if not self.scheduler.has_unfinished_requests():
                return
            assert self.step(), "requests are waiting, and nothing runs"
        raise AssertionError("requests keep running, and never finish")

    def held_by(self, request_id):
        blocks = list(self.scheduler.blocks.req_to_blocks.get(request_id, ()))
        if state := self.scheduler.blocks.compressed.get(request_id):
            blocks += state.reserved + (state.arena.blocks if state.arena else [])
        return [block.block_id for block in blocks if not block.is_null]

    def _receive(self, output):
        client = self.clients[output.request_id]
        client.output += output.new_token_ids
        if output.kv_transfer_params:
            client.report = output.kv_transfer_params[frontend.UPDATE]["report"]
        client.finished = output.finished

    def _execute(self, step):
        self.events["preemption"] += len(step.preempted_req_ids)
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
            self.running[request_id].arena = order.arena_blocks
            self.running[request_id].last = order.eviction
            answers[order.ticket] = order.packed
            self.events["packed hit"] += 1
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
            answers[order.ticket] = self._pack(request_id, order)
        return with_answers(ModelRunnerOutput(list(spans), sampled), answers)

    def _attend(self, request_id, span, orders):
        """Everything that the request reads is its own, and it stops at each eviction point."""
        client, running = self.clients[request_id], self.running[request_id]
        passed = [eviction for eviction in client.evictions if eviction.point < span.stop]
        assert running.last == (passed[-1] if passed else None)
        hole = range(running.last.start, running.last.point) if running.last else ()
        for position in range(span.stop):
            if position not in hole:
                slot = running.table[position // BLOCK], position % BLOCK
                assert self.memory.get(slot) == client.meaning(position)
        for block in running.arena:
            slots = {self.memory[block, offset] for offset in range(BLOCK)}
            assert slots == {client.arena_meaning(running.last)}
        if order := orders.score.get(request_id):
            running.scored += span.stop - max(span.start, order.eviction.scored_from)

    def _pack(self, request_id, order):
        client, running, eviction = (
            self.clients[request_id],
            self.running[request_id],
            order.eviction,
        )
        assert running.scored == eviction.point - eviction.scored_from
        assert len(order.arena_blocks) == eviction.blocks
        for position in range(eviction.tail_start, eviction.point):
            block = order.tail_blocks[position // BLOCK - eviction.tail_start // BLOCK]
            assert self.memory[block, position % BLOCK] == client.meaning(position)
        for block in order.arena_blocks:
            for offset in range(BLOCK):
                self.memory[block, offset] = client.arena_meaning(eviction)
        running.arena, running.last, running.scored = order.arena_blocks, eviction, 0
        self.events["rolling eviction" if eviction.number else "eviction"] += 1
        return ArenaSummary([[eviction.keep] * 2] * 2, None, 0.0)
