"""A pretend worker, whose slots record what was written to them."""

import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from vllm.v1.core.single_type_kv_cache_manager import MambaManager
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.request import Request

from probkv_vllm.planning.stages import Stages
from probkv_vllm.proposals import Reads
from probkv_vllm.protocol.answers import ArenaSummary
from probkv_vllm.protocol.step import orders_of, with_answers

BLOCK = 16


@dataclass
class Client:
    request: Request
    stages: Stages | None
    peak: int
    stalled: int = 0
    """Steps since it last ran, while it was running or first in line."""
    computed: int = 0
    """Tokens, with all that were computed again."""
    views: dict = field(default_factory=dict)
    ran_under: list = field(default_factory=list)
    """For each token of its answer: the evictions that had been done."""
    output: list = field(default_factory=list)
    report: dict | None = None
    finished: bool = False
    handed_off: dict | None = None
    """The `kv_transfer_params` of its response."""

    @property
    def plan(self):
        return self.stages and self.stages.first

    @property
    def may_run_plain(self):
        return self.stages and (self.stages.ask.by_default or self.plan.options.when == "needed")

    def view(self, evictions):
        return self.views.setdefault(evictions, View(self.request, list(evictions)))


@dataclass
class View:
    """What a request must see under one plan. A slot's *meaning* is a hash of all that its entry
    depends on."""

    request: Request
    evictions: list
    meanings: list = field(default_factory=list)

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
    view: View
    tables: list
    computed: int
    arenas: list = field(default_factory=list)
    last: object = None
    scored: int = 0


class Memory(defaultdict):
    """By block: its slots by offset, or else one meaning for the whole of an arena or a state."""

    def __init__(self):
        super().__init__(dict)
        self.used = set()

    def __getitem__(self, block):
        self.used.add(block)
        return super().__getitem__(block)

    def __setitem__(self, block, contents):
        self.used.add(block)
        super().__setitem__(block, contents)


class Worker:
    def __init__(self, groups, clients, view_of, unbroken):
        self.groups, self.clients, self.view_of, self.unbroken = groups, clients, view_of, unbroken
        self.preemptions = Counter()
        self.running, self.encoded, self.events = {}, set(), Counter()
        self.memory, self.random = Memory(), random.Random(0)

    def execute(self, step):
        self._update_requests(step)
        orders, answers, sampled = orders_of(step), {}, []
        for request_id, order in orders.attach.items():
            answers[order.ticket] = self._attach(request_id, order)
        spans = {}
        for request_id, tokens in step.num_scheduled_tokens.items():
            running, client = self.running[request_id], self.clients[request_id]
            client.computed += tokens
            drafts = len(step.scheduled_spec_decode_tokens.get(request_id, ()))
            assert not drafts or request_id not in orders.score | orders.evict
            is_padding = drafts and running.computed < client.request.num_prompt_tokens
            accepted = 0 if is_padding else self.random.randint(0, drafts)
            self.events["padding"] += bool(is_padding)
            self.events["rejected draft"] += drafts - accepted
            self.events["accepted after an eviction"] += accepted * bool(running.last)
            end = running.computed + tokens - drafts + accepted
            spans[request_id], running.computed = range(running.computed, end), end
            self._write(running.view, running.tables, spans[request_id], drafts - accepted)
            generated = [(end - age) % 2 for age in range(accepted, -1, -1)]
            sampled.append([] if client.request.is_prefill_chunk else generated)
            if sampled[-1]:
                self._check_plan(client, running.view, range(end - accepted, end + 1))
        for request_id, span in spans.items():
            self._attend(request_id, span, orders)
        for request_id, order in orders.evict.items():
            answers[order.ticket] = self._pack(request_id, order, spans[request_id])
        later = {ticket: partial(replace, summary) for ticket, summary in answers.items()}
        return with_answers(ModelRunnerOutput(list(spans), sampled), later)

    def _check_plan(self, client, view, lengths):
        """Each token comes from the cache that a text of that length is to have."""
        for length in lengths:
            due = client.stages.at(length).evictions if client.stages else ()
            assert view.evictions == list(due) or (client.may_run_plain and not view.evictions)
            self.events["excused"] += view.evictions != list(due)
            del client.ran_under[length - client.request.num_prompt_tokens :]
            client.ran_under.append(sum(each.point < length for each in view.evictions))

    def holds(self, block, view, positions):
        """Whether the block has the request's entries there, or its state after them."""
        slots = self.memory[block]
        if not isinstance(slots, dict):
            return slots == view.meaning(positions[-1])
        # A tail's first block is hit only beside the arena that stands for its earlier slots.
        first = max(
            [positions.start, *(each.point for each in view.evictions if each.point in positions)]
        )
        written = range(first, positions.stop)
        return all(slots.get(at % len(positions)) == view.meaning(at) for at in written)

    def _update_requests(self, step):
        for request_id in step.preempted_req_ids:
            running, count = (
                self.running.get(request_id),
                self.clients[request_id].request.num_preemptions,
            )
            if count == self.preemptions[request_id]:
                self.events["rewind"] += bool(running)
                self.events["gone back to plain"] += not self.view_of(request_id).evictions
                continue
            self.preemptions[request_id] = count
            self.events["preemption"] += 1
            if running and (
                running.last and running.last.chained and running.last != running.view.evictions[-1]
            ):
                self.events["preemption between segments"] += 1
        for request_id in step.finished_req_ids | step.preempted_req_ids:
            self.running.pop(request_id, None)
        for new in step.scheduled_new_reqs:
            self.running[new.req_id] = Running(
                self.view_of(new.req_id), [*map(list, new.block_ids)], new.num_computed_tokens
            )
            self.events["prefix hit"] += new.num_computed_tokens > 0
        old = step.scheduled_cached_reqs
        for request_id, groups in zip(old.req_ids, old.new_block_ids, strict=True):
            for table, blocks in zip(self.running[request_id].tables, groups or (), strict=False):
                table += blocks
        self.encoded -= set(step.free_encoder_mm_hashes)
        for request_id, numbers in step.scheduled_encoder_inputs.items():
            self.encoded |= {self.running[request_id].view.images[number][0] for number in numbers}

    def _attach(self, request_id, order):
        running, eviction = self.running[request_id], order.eviction
        running.arenas, running.last = [blocks for blocks, _ in order.arenas], eviction
        self.events["packed hit"] += 1
        self.events["quantised hit"] += bool(eviction.spec.bits)
        self.events["hit in a tail"] += running.computed > eviction.point
        if eviction.chained and eviction != running.view.evictions[-1]:
            self.events["hit in part of a chain"] += 1
        return order.arenas[-1][1]

    def _write(self, view, tables, span, rejected):
        for group, table in zip(self.groups, tables, strict=True):
            size = group.block_size
            if group.manager_cls is MambaManager:
                # Without prefix caching, one block holds the state from first to last.
                size = size if group.manager_config.params.enable_prefix_caching else 2**24
                if span.start:
                    state = self.memory[table[(span.start - 1) // size]]
                    assert state == view.meaning(span.start - 1)
                if span.start % size and span.start // size < (last := span[-1] // size):
                    # Accepted drafts crossed a border, and the block before it gets that state.
                    self.memory[table[last - 1]] = view.meaning(last * size - 1)
                self.memory[table[span[-1] // size]] = view.meaning(span[-1])
                continue
            for position in range(span.start, span.stop + rejected):
                meaning = view.meaning(position) if position in span else "rejected"
                self._store(table, position, size, meaning)

    def _store(self, table, position, size, meaning):
        block = table[position // size]
        assert block, "the null block"
        if not isinstance(self.memory[block], dict):
            self.memory[block] = {}
        self.memory[block][position % size] = meaning

    def _attend(self, request_id, span, orders):
        """Everything that the request reads is its own, and it stops at each eviction point."""
        running = self.running[request_id]
        view = running.view
        passed = [eviction for eviction in view.evictions if eviction.point < span.stop]
        assert running.last == (passed[-1] if passed else None)
        self._read(view, running, running.tables, span.start, span.stop)
        if order := orders.score.get(request_id):
            assert order.end == span.stop
            running.scored += span.stop - max(span.start, order.eviction.scored_from)
        for name, image in view.images:
            if image.start < span.stop and span.start < image.stop:
                assert name in self.encoded
                assert not self.unbroken or image.stop <= span.stop
                self.events["image"] += 1

    def _read(self, view, running, tables, first_query, end):
        hole = range(running.last.start, running.last.point) if running.last else ()
        for number, (group, table) in enumerate(zip(self.groups, tables, strict=False)):
            if group.manager_cls is MambaManager:
                continue
            size, reach = group.block_size, group.sliding_window_reach or first_query
            for position in range(max(first_query - reach, 0), end):
                if number or position not in hole:
                    slots = self.memory[table[position // size]]
                    assert slots[position % size] == view.meaning(position)
        held = view.held_after(running.last) if running.last else []
        for blocks, eviction in zip(running.arenas, held, strict=True):
            assert {self.memory[block] for block in blocks} == {view.arena_meaning(eviction)}

    def _pack(self, request_id, order, span):
        running, eviction = self.running[request_id], order.eviction
        view = running.view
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
            self._read(view, running, replay.block_tables, eviction.point, eviction.point)
        for position in range(eviction.tail_start, eviction.point):
            block = order.tail_blocks[position // BLOCK - eviction.tail_start // BLOCK]
            assert self.memory[block][position % BLOCK] == view.meaning(position)
        for block in order.arena_blocks:
            self.memory[block] = view.arena_meaning(eviction)
        earlier = running.arenas if eviction.chained else []
        running.arenas, running.last, running.scored = [*earlier, order.arena_blocks], eviction, 0
        later = "later segment" if eviction.chained else "rolling eviction"
        self.events[later if eviction.number else "eviction"] += 1
        # As uneven as each layer's budget and the covered tokens allow.
        most = min(2 * eviction.keep, eviction.point - eviction.first)
        return ArenaSummary([[most, 2 * eviction.keep - most]] * 2, None)
