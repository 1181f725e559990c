"""A pretend worker, whose slots record what was written to them."""

import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from vllm.v1.core.single_type_kv_cache_manager import MambaManager
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.request import Request

from probkv_vllm.planning.plan import Plan
from probkv_vllm.proposals import Reads
from probkv_vllm.protocol.answers import ArenaSummary
from probkv_vllm.protocol.step import orders_of, with_answers

BLOCK = 16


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

    @cached_property
    def images(self):
        places = ((each.identifier, each.mm_position) for each in self.request.mm_features)
        return [(name, range(at.offset, at.offset + at.length)) for name, at in places]

    def token(self, position):
        prompt = self.request.prompt_token_ids
        return prompt[position] if position < len(prompt) else position % 2

    def meaning(self, position):
        while (at := len(self.meanings)) <= position:
            before = self.meanings[-1] if at else self.request.cache_salt
            for eviction in self.evictions:
                before = self.arena_meaning(eviction) if eviction.point == at else before
            images = [name for name, span in self.images if at in span]
            self.meanings.append(hash((before, self.token(at), *images)))
        return self.meanings[position]

    def arena_meaning(self, eviction):
        where = (eviction.first, eviction.scored_from, eviction.keep)
        return hash((self.meaning(eviction.point - 1), eviction.spec, where))

    def held_after(self, eviction):
        """The evictions whose arenas the request then holds."""
        return self.evictions[: eviction.number + 1] if eviction.chained else [eviction]


@dataclass
class Running:
    tables: list
    computed: int
    arenas: list = field(default_factory=list)
    last: object = None
    scored: int = 0


class Worker:
    def __init__(self, groups, clients, unbroken):
        self.groups, self.clients, self.unbroken = groups, clients, unbroken
        self.running, self.encoded, self.events = {}, set(), Counter()
        # By block: its slots by offset, or else one meaning for the whole of an arena or a state.
        self.memory = defaultdict(dict)
        self.random = random.Random(0)

    def execute(self, step):
        self._update_requests(step)
        orders, answers, sampled = orders_of(step), {}, []
        for request_id, order in orders.attach.items():
            answers[order.ticket] = self._attach(request_id, order)
        spans = {}
        for request_id, tokens in step.num_scheduled_tokens.items():
            running, client = self.running[request_id], self.clients[request_id]
            drafts = len(step.scheduled_spec_decode_tokens.get(request_id, ()))
            assert not drafts or request_id not in orders.score | orders.evict
            is_padding = drafts and running.computed < client.request.num_prompt_tokens
            accepted = 0 if is_padding else self.random.randint(0, drafts)
            self.events["padding"] += bool(is_padding)
            self.events["rejected draft"] += drafts - accepted
            self.events["accepted after an eviction"] += accepted * bool(running.last)
            end = running.computed + tokens - drafts + accepted
            spans[request_id], running.computed = range(running.computed, end), end
            self._write(client, running.tables, spans[request_id], drafts - accepted)
            generated = [(end - age) % 2 for age in range(accepted, -1, -1)]
            sampled.append([] if client.request.is_prefill_chunk else generated)
        for request_id, span in spans.items():
            self._attend(request_id, span, orders)
        for request_id, order in orders.evict.items():
            answers[order.ticket] = self._pack(request_id, order, spans[request_id])
        later = {ticket: partial(replace, summary) for ticket, summary in answers.items()}
        return with_answers(ModelRunnerOutput(list(spans), sampled), later)

    def holds(self, block, client, positions):
        """Whether the block has the client's entries there, or its state after them."""
        slots = self.memory[block]
        if not isinstance(slots, dict):
            return slots == client.meaning(positions[-1])
        # A tail's first block is hit only beside the arena that stands for its earlier slots.
        first = max(
            [positions.start, *(each.point for each in client.evictions if each.point in positions)]
        )
        written = range(first, positions.stop)
        return all(slots.get(at % len(positions)) == client.meaning(at) for at in written)

    def _update_requests(self, step):
        for request_id in step.preempted_req_ids:
            last, client = self.running[request_id].last, self.clients[request_id]
            self.events["preemption"] += 1
            if last and last.chained and last != client.evictions[-1]:
                self.events["preemption between segments"] += 1
        for request_id in step.finished_req_ids | step.preempted_req_ids:
            self.running.pop(request_id, None)
        for new in step.scheduled_new_reqs:
            self.running[new.req_id] = Running([*map(list, new.block_ids)], new.num_computed_tokens)
            self.events["prefix hit"] += new.num_computed_tokens > 0
        old = step.scheduled_cached_reqs
        for request_id, groups in zip(old.req_ids, old.new_block_ids, strict=True):
            for table, blocks in zip(self.running[request_id].tables, groups or (), strict=False):
                table += blocks
        self.encoded -= set(step.free_encoder_mm_hashes)
        for request_id, numbers in step.scheduled_encoder_inputs.items():
            self.encoded |= {self.clients[request_id].images[number][0] for number in numbers}

    def _attach(self, request_id, order):
        running, eviction = self.running[request_id], order.eviction
        running.arenas, running.last = [blocks for blocks, _ in order.arenas], eviction
        self.events["packed hit"] += 1
        self.events["quantised hit"] += bool(eviction.spec.bits)
        self.events["hit in a tail"] += running.computed > eviction.point
        if eviction.chained and eviction != self.clients[request_id].evictions[-1]:
            self.events["hit in part of a chain"] += 1
        return order.arenas[-1][1]

    def _write(self, client, tables, span, rejected):
        for group, table in zip(self.groups, tables, strict=True):
            size = group.block_size
            if group.manager_cls is MambaManager:
                # Without prefix caching, one block holds the state from first to last.
                size = size if group.manager_config.params.enable_prefix_caching else 2**24
                if span.start:
                    state = self.memory[table[(span.start - 1) // size]]
                    assert state == client.meaning(span.start - 1)
                if span.start % size and span.start // size < (last := span[-1] // size):
                    # Accepted drafts crossed a border, and the block before it gets that state.
                    self.memory[table[last - 1]] = client.meaning(last * size - 1)
                self.memory[table[span[-1] // size]] = client.meaning(span[-1])
                continue
            for position in range(span.start, span.stop + rejected):
                meaning = client.meaning(position) if position in span else "rejected"
                self._store(table, position, size, meaning)

    def _store(self, table, position, size, meaning):
        block = table[position // size]
        assert block, "the null block"
        if not isinstance(self.memory[block], dict):
            self.memory[block] = {}
        self.memory[block][position % size] = meaning

    def _attend(self, request_id, span, orders):
        """Everything that the request reads is its own, and it stops at each eviction point."""
        client, running = self.clients[request_id], self.running[request_id]
        passed = [eviction for eviction in client.evictions if eviction.point < span.stop]
        assert running.last == (passed[-1] if passed else None)
        self._read(client, running, running.tables, span.start, span.stop)
        if order := orders.score.get(request_id):
            assert order.end == span.stop
            running.scored += span.stop - max(span.start, order.eviction.scored_from)
        for name, image in client.images:
            if image.start < span.stop and span.start < image.stop:
                assert name in self.encoded
                assert not self.unbroken or image.stop <= span.stop
                self.events["image"] += 1

    def _read(self, client, running, tables, first_query, end):
        hole = range(running.last.start, running.last.point) if running.last else ()
        for number, (group, table) in enumerate(zip(self.groups, tables, strict=False)):
            if group.manager_cls is MambaManager:
                continue
            size, reach = group.block_size, group.sliding_window_reach or first_query
            for position in range(max(first_query - reach, 0), end):
                if number or position not in hole:
                    slots = self.memory[table[position // size]]
                    assert slots[position % size] == client.meaning(position)
        held = client.held_after(running.last) if running.last else []
        for blocks, eviction in zip(running.arenas, held, strict=True):
            assert {self.memory[block] for block in blocks} == {client.arena_meaning(eviction)}

    def _pack(self, request_id, order, span):
        client, running = self.clients[request_id], self.running[request_id]
        eviction = order.eviction
        assert span.stop == eviction.point
        assert running.scored == eviction.point - eviction.scored_from
        assert len(order.arena_blocks) == eviction.blocks
        assert Reads.ECHO not in eviction.spec.reads or span.start <= eviction.tail_start
        if replay := order.replay:
            self.events["replay"] += 1
            replayed = range(eviction.point, eviction.point + len(replay.tokens))
            for number, table in enumerate(replay.block_tables):
                for position in replayed:
                    self._store(table, position, BLOCK, number)
            for number, table in enumerate(replay.block_tables):
                assert {self.memory[table[at // BLOCK]][at % BLOCK] for at in replayed} == {number}
            self._read(client, running, replay.block_tables, eviction.point, eviction.point)
        for position in range(eviction.tail_start, eviction.point):
            block = order.tail_blocks[position // BLOCK - eviction.tail_start // BLOCK]
            assert self.memory[block][position % BLOCK] == client.meaning(position)
        for block in order.arena_blocks:
            self.memory[block] = client.arena_meaning(eviction)
        earlier = running.arenas if eviction.chained else []
        running.arenas, running.last, running.scored = [*earlier, order.arena_blocks], eviction, 0
        later = "later segment" if eviction.chained else "rolling eviction"
        self.events[later if eviction.number else "eviction"] += 1
        # As uneven as each layer's budget and the covered tokens allow.
        most = min(2 * eviction.keep, eviction.point - eviction.first)
        return ArenaSummary([[most, 2 * eviction.keep - most]] * 2, None)
