"""A state machine over vLLM's real scheduler: seeded traffic, with its invariants at every step."""

from collections import Counter
from contextlib import suppress
from random import Random

from vllm.v1.request import RequestStatus

from probkv_vllm.options import OptionError
from tests.engine.scheduler.simulation import assert_ended_well
from tests.support.models import random_tokens

# Steps. Where one request scores at a time, another may also wait for capped answers to end.
LONGEST_STALL = 200
DOCUMENTS = [random_tokens(560, seed) for seed in range(2)]
# The values of the options that a request has, and of those that it may have.
COMPRESSIONS = [
    ({}, {}),
    (
        {"ratio": [0.1, 0.75], "preset": ["recent"]},
        {
            "evict_at": [9, 48, 50],
            "evict_from": [16],
            "window": [1, "all"],
            "seed": [1],
            "segment": [32],
        },
    ),
    (
        {"ratio": [0.75], "segment": [16, 48, 48], "evict_at": [-1, -1, 48, 100, "question"]},
        {"preset": ["documents"], "evict_from": [16], "bits": [4]},
    ),
    ({"preset": ["automatic"]}, {}),
    (
        {"max_entries": [64]},
        {"ratio": [0.75], "evict_from": [16], "evict_to": [20], "evict_at": [-1], "bits": [4]},
    ),
]
# For texts that grow past borders, on a server that may have a default.
GROWING = [
    ({}, {}),
    ({}, {}),
    ({"ratio": [0]}, {}),
    (
        {"ratio": [0.75], "segment": [16, 48, 64], "evict_generated": [True]},
        {"preset": ["documents", "recent"], "evict_at": [-1, 100, "auto"], "when": ["needed"]},
    ),
    ({"preset": ["compact"], "segment": [48]}, {"when": ["needed"], "evict_from": [40]}),
    ({"budget": [60], "segment": [48], "evict_generated": [True]}, {"min_prompt_tokens": [540]}),
    ({"max_entries": [64], "when": ["needed"]}, {}),
]
DEFAULTS = [
    None,
    {"preset": "compact", "segment": 64},
    {"ratio": 0.5, "segment": 64, "when": "needed", "evict_generated": True},
    {"ratio": 0.5, "segment": 48, "when": "needed"},
]
# The tokens are the same, whichever image they stand for.
IMAGES = [
    [],
    [("cat", (5, 45))],
    [("dog", (5, 45))],
    [("cat", (5, 45)), ("owl", (46, 60)), ("ant", (62, 110)), ("bee", (120, 130))],
]

# In short chunks, an urgent request can start while an earlier one is still in its prefill.
URGENT = {"policy": "priority", "caching": True, "chunk": 256, "long_prefill_token_threshold": 16}


class Traffic:
    def __init__(self, start, model, seed, copies=()):
        self.random, self.images = Random(seed), IMAGES if "images" in model else [[]]
        choice = self.choice = self.random.choice
        is_long = "unbroken" in model or "growing" in model
        settings = {
            "blocks": choice(range(12, 37) if model == "full" else range(20, 71)),
            "depth": choice([1, 2]),
            "chunk": choice([64, 256] if is_long else [17, 64, 256]),
            "policy": choice(["fcfs", "priority"]),
            "caching": choice([True, True, True, False]),
        }
        self.lengths, self.kinds = [2, 17, 49, 51, 64, 65, 130, 200, 400, 560], COMPRESSIONS
        if "growing" in model:
            self.lengths, self.kinds = [65, 490, 505, 560, 560], GROWING
            settings |= {"blocks": choice(range(45, 180)), "default": choice(DEFAULTS)}
        # vLLM offloads recurrent layers only with prefix caching.
        settings["caching"] |= bool(copies) and "recurrent" in model
        self.settings = settings | (URGENT if "priority" in model else {}) | {"model": model}
        self.engine = start(**self.settings, copies=copies)
        self.scheduler = self.engine.scheduler
        self.scheduler.blocks.scoring.lane_columns = choice([1, 1 << 16])

    def play(self, moves=40):
        rules = [self.arrive, self.run, self.abort, self.preempt_newest, self.reset_caches]
        # Each seed has a mixture of its own, so that some pile requests up and some never abort.
        weights = [self.choice([1, 4]), self.choice([1, 4]), *self.random.choices([0, 1], k=3)]
        for rule in self.random.choices(rules, weights, k=moves):
            rule()
            self.check()
        self.engine.drain(each_step=self.every_request_makes_progress)
        assert_ended_well(self.engine)

    def arrive(self):
        choice = self.choice
        prompt = choice(DOCUMENTS)[: choice(self.lengths)]
        always, perhaps = choice(self.kinds)
        named = always | {name: values for name, values in perhaps.items() if choice([0, 1])}
        compression = {name: choice(values) for name, values in named.items()} or None
        max_tokens, salt = choice([1, 2, 20, 90]), choice([None, None, "salt"])
        images = [(name, span) for name, span in choice(self.images) if span[1] <= len(prompt)]
        for priority in self.random.choices(range(3), k=choice([1, 2, 3])):
            with suppress(OptionError):
                self.send(prompt, max_tokens, compression, priority, salt, images)

    def send(self, *request):
        self.engine.add(*request)

    def run(self):
        for _ in range(self.choice([1, 2, 3, 20])):
            waiting = self.scheduler.has_unfinished_requests()
            assert self.engine.step() or not waiting
            self.check()

    def abort(self):
        if alive := list(self.scheduler.requests):
            self.scheduler.finish_requests(self.choice(alive), RequestStatus.FINISHED_ABORTED)

    def preempt_newest(self):
        if self.scheduler.running:
            self.engine.preempt(self.scheduler.running[-1])

    def reset_caches(self):
        self.scheduler.reset_prefix_cache(reset_running_requests=self.choice([False, True]))

    def check(self):
        self.blocks_add_up()
        self.every_request_makes_progress()

    def blocks_add_up(self):
        engine, holders = self.engine, Counter()
        for request_id in self.scheduler.requests:
            held = engine.held_by(request_id)
            assert len(set(held)) <= engine.clients[request_id].peak
            holders.update(held)
        deferred = (blocks for _, blocks in self.scheduler.deferred_frees)
        holders.update(block.block_id for blocks in deferred for block in blocks)
        free = {block.block_id for block in engine.pool.free_block_queue.get_all_free_blocks()}
        for block in engine.pool.blocks[1:]:
            assert block.ref_cnt == holders[block.block_id]
            assert (block.block_id in free) == (block.ref_cnt == 0)

    def every_request_makes_progress(self):
        clients, allowed = self.engine.clients.values(), LONGEST_STALL
        if self.scheduler.blocks.scoring.lane_columns == 1:
            capped = [each for each in clients if each.plan and each.plan.options.max_entries]
            allowed += sum(each.request.max_tokens for each in capped)
        assert all(client.stalled <= allowed for client in clients)
