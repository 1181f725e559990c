"""What a router expects from the KV events, against the hits that requests then get."""

from collections import Counter, defaultdict
from random import Random

import pytest
from vllm.distributed.kv_events import AllBlocksCleared, BlockStored
from vllm.lora.request import LoRARequest
from vllm.v1.core.block_pool import BlockPool
from vllm.v1.request import RequestStatus

from probkv_vllm.engine.scheduler import scheduler
from probkv_vllm.engine.scheduler.events import announcer
from probkv_vllm.options import ServerOptions
from tests.engine.scheduler.copies import Host
from tests.engine.scheduler.index import Index
from tests.engine.scheduler.traffic import Traffic
from tests.engine.scheduler.worker import BLOCK
from tests.support.models import random_tokens

TEXT = random_tokens(1000)
SEGMENTS = {"ratio": 0.75, "segment": 64, "evict_at": -1, "min_prompt_tokens": 100}
PRESETS = {
    "segments": SEGMENTS,
    "quantised": SEGMENTS | {"bits": 4, "evict_from": 32},
    "once": {"preset": "recent", "ratio": 0.75, "evict_at": -20, "min_prompt_tokens": 200},
    "capped": {"preset": "recent", "max_entries": 128, "evict_to": 64, "window": 16},
}
OWN_OPTIONS = {"ratio": 0.5, "segment": 64, "evict_at": -1}


def subscribed(engine):
    index = Index(engine.scheduler.vllm_config.model_config.served_model_name)
    engine.scheduler.kv_event_publisher = index
    return index


class Server:
    """A request `asks` for nothing, for a preset in the model's name, or by its own field."""

    def __init__(self, start, blocks=200, depth=1, default=None, **settings):
        self.engine = engine = start(blocks, depth, events=True, **settings)
        options = ServerOptions.parse({"presets": PRESETS, "default": default})
        engine.server, self.index = options.on(engine.server.engine), subscribed(engine)

    def add(self, asks, prompt, max_tokens=2, **fields):
        field = {"preset": asks} if isinstance(asks, str) else asks
        return self.engine.add(prompt, max_tokens, field, **fields)

    def settle(self):
        self.engine.drain()
        self.engine.run(2)  # vLLM takes a step more after a request has ended.

    def expected(self, asks, prompt, **fields):
        """The last token is always computed."""
        preset = ":own" if asks is OWN_OPTIONS else asks
        name = f"{self.index.model}:{preset}" if preset else self.index.model
        return self.index.score(name, prompt[:-1], **fields)

    def hit(self, asks, prompt, max_tokens=2, **fields):
        """Serves the request. Returns the tokens that it found cached, in whole blocks."""
        client = self.add(asks, prompt, max_tokens, **fields)
        while not client.computed:
            self.engine.step()
        found = client.request.num_computed_tokens - client.computed
        self.settle()
        return found // BLOCK * BLOCK

    def expected_and_hit(self, asks, prompt, max_tokens=2, **fields):
        return self.expected(asks, prompt, **fields), self.hit(asks, prompt, max_tokens, **fields)

    def reclaim(self, blocks):
        """As when these are next in the free queue, and a request takes them."""
        pool = self.engine.pool
        for block in blocks:
            pool.free_block_queue.remove(block)
        pool.free_block_queue.prepend_n(blocks)
        pool.free_blocks(pool.get_new_blocks(len(blocks)))
        self.settle()

    def chain(self, asks, prompt):
        """Serves the request. Returns its arenas, and its blocks in each group."""
        name = (client := self.add(asks, prompt, max_tokens=8)).request.request_id
        while not client.output:
            self.engine.step()
        arenas = [*self.engine.scheduler.blocks.compressed[name].arenas]
        groups = [*map(list, self.engine.scheduler.kv_cache_manager.get_blocks(name).blocks)]
        self.settle()
        return arenas, groups


def play(server, kinds, seed, rounds=25):
    """Bursts with aborts and preemptions, and after each a request alone, whose hit is compared."""
    random, engine = Random(seed), server.engine
    documents = [random_tokens(length, n) for n, length in enumerate([70, 210, 260, 330, 400, 470])]

    def request():
        fields = {"salt": random.choice([None, None, None, "salt"])}
        return random.choice(kinds), random.choice(documents), random.choice([1, 2, 20]), fields

    for _ in range(rounds):
        recent = [request() for _ in range(random.randint(1, 3))]
        for asks, prompt, max_tokens, fields in recent:
            server.add(asks, prompt, max_tokens, **fields)
        engine.run(random.randint(0, 8))
        if (running := engine.scheduler.running) and random.random() < 0.3:
            engine.preempt(running[-1])
        elif running and random.random() < 0.3:
            engine.scheduler.finish_requests(running[0].request_id, RequestStatus.FINISHED_ABORTED)
        server.settle()
        asks, prompt, max_tokens, fields = random.choice([*recent, request()])
        yield asks, *server.expected_and_hit(asks, prompt, max_tokens, **fields)


FLEETS = {
    "mixed": ({}, [None, None, OWN_OPTIONS, *PRESETS]),
    "default": ({"default": SEGMENTS}, [None]),
    "recurrent window": ({"model": "recurrent window", "blocks": 110}, [*PRESETS]),
}


def tally(start, fleet, seeds):
    """By kind of request: how often the index was right, too high and too low, and the tokens."""
    (settings, kinds), counts = FLEETS[fleet], defaultdict(Counter)
    for seed in seeds:
        server = Server(start, **{"blocks": 60, "depth": 1 + seed % 2} | settings)
        for asks, expected, hit in play(server, kinds, seed):
            verdict = "over" if expected > hit else "under" if expected < hit else "right"
            kind = "own options" if asks is OWN_OPTIONS else asks or "no field"
            counts[kind].update({verdict: 1, "expected": expected, "hit": hit})
            counts[kind]["hits" if hit else "misses"] += 1
    return counts


@pytest.mark.parametrize("fleet", FLEETS)
def test_the_index_agrees_with_the_hits_that_requests_get(start, fleet):
    counts = tally(start, fleet, range(2))
    print(*(f"{kind}: {dict(each)}" for kind, each in counts.items()), sep="\n")
    total = sum(counts.values(), Counter())
    assert total["hits"] >= 25
    assert total["misses"] >= 5
    assert total["over"] == 0
    # A name is not told of what another has left, until one of its own requests has found that.
    assert total["expected"] >= 0.95 * total["hit"]
    assert counts["no field"]["under"] == 0


def outstanding(events):
    """The blocks that are stored, by group and hash. Those of no group are ours."""
    stored = Counter()
    for event in events:
        if event == AllBlocksCleared():
            stored.clear()
            continue
        for block in event.block_hashes:
            stored[name := (event.group_idx, block)] += 1 if isinstance(event, BlockStored) else -1
            assert stored[name] >= 0, "removed, but never stored"
            assert stored[name] <= 1 or event.group_idx is not None, "stored twice"
    return +stored


@pytest.mark.parametrize(
    "model", ["full", "by priority", "growing", "recurrent window", "eagle window unbroken images"]
)
def test_any_traffic_stores_each_block_once_after_its_parent_and_removes_it(start, model):
    ours = 0
    for seed in range(3):
        traffic = Traffic(
            lambda **own: start(**own | {"events": True, "caching": True}), model, seed
        )
        engine, index = traffic.engine, subscribed(traffic.engine)
        traffic.play(moves=25)
        engine.run(2)
        engine.pool.free_blocks(engine.pool.get_new_blocks(engine.pool_blocks))
        engine.run(2)
        assert not outstanding(index.events)
        assert not [event for event in index.orphans if event.group_idx is None]
        assert len(engine.scheduler.announcer.claims) == 0
        ours += sum(isinstance(e, BlockStored) and e.group_idx is None for e in index.events)
    assert ours


@pytest.mark.parametrize(("model", "blocks"), [("", 40), ("eagle recurrent window", 90)])
def test_plain_traffic_publishes_what_vllm_does(start, monkeypatch, model, blocks):
    def events():
        server = Server(start, blocks, model=model)
        assert sum(hit for _, _, hit in play(server, [None], seed=0, rounds=6))
        assert server.engine.scheduler.reset_prefix_cache()
        server.hit(None, TEXT[:100])
        return server.index.events

    ours = events()
    monkeypatch.setattr(scheduler, "Announcer", lambda _: None)
    assert ours == events()
    assert len({type(event) for event in ours}) == 3


def test_without_events_the_pool_is_vllms_own(start):
    engine = start(blocks=50, depth=1)
    assert type(engine.pool) is BlockPool
    assert engine.scheduler.announcer is None


@pytest.mark.parametrize("model", ["", "eagle"])
@pytest.mark.parametrize("asks", ["segments", OWN_OPTIONS])
def test_a_plain_request_is_promised_only_the_blocks_before_the_first_eviction(start, model, asks):
    server = Server(start, model=model)
    _, (_, *others) = server.chain(asks, TEXT[:330])
    assert server.expected(None, TEXT[:330]) == 64
    pool = server.engine.pool
    held = {block.block_id for group in others for block in group}
    server.reclaim([each for each in pool.blocks if each.block_hash and each.block_id not in held])
    assert server.expected_and_hit(None, TEXT[:330]) == (0, 0)


def test_under_a_default_a_document_outlives_the_blocks_that_its_arenas_replace(start):
    server = Server(start, default=SEGMENTS)
    server.hit(None, TEXT[:330])
    server.reclaim([block for block in server.engine.pool.blocks if block.block_hash])
    assert server.expected_and_hit(None, TEXT[:330]) == (320, 320)


def test_a_chain_counts_up_to_what_it_has_lost_and_whole_once_that_is_back(start):
    server = Server(start)
    arenas, _ = server.chain("quantised", TEXT[:330])
    server.reclaim(arenas[2].blocks[:1])
    assert server.expected_and_hit("quantised", TEXT[:330]) == (128, 128)
    head = server.chain("quantised", TEXT[:330])[1][0][:2]
    assert server.expected("quantised", TEXT[:330]) == 320
    server.reclaim(head[1:])
    assert server.expected_and_hit("quantised", TEXT[:330]) == (16, 16)


def test_a_tail_counts_only_beside_its_arena(start):
    server = Server(start)
    (arena,), _ = server.chain("once", TEXT[:330])
    assert server.expected("once", TEXT[:330]) == 320
    server.reclaim(arena.blocks)
    # The plain blocks serve up to the window of 64 queries, which ends at 310.
    assert server.expected_and_hit("once", TEXT[:330]) == (240, 240)


def test_documents_that_begin_alike_are_forgotten_one_by_one(start):
    server, other = Server(start), TEXT[:100] + random_tokens(230, seed=1)
    arenas, _ = server.chain("segments", TEXT[:330])
    server.hit("segments", other)
    server.reclaim(arenas[1].blocks)
    assert server.expected_and_hit("segments", other) == (320, 320)
    assert server.expected("segments", TEXT[:330]) == 96


def test_a_chain_is_announced_as_it_grows(start):
    server = Server(start, chunk=64)
    server.add("segments", TEXT[:600])
    server.engine.run(3)
    assert server.expected("segments", TEXT[:600]) == 192


def test_a_request_that_attaches_arenas_announces_them_under_its_own_name(start):
    server = Server(start, default=SEGMENTS)
    server.hit(None, TEXT[:330])
    assert server.expected_and_hit("segments", TEXT[:330]) == (0, 320)
    assert server.expected("segments", TEXT[:330]) == 320


@pytest.mark.parametrize("asks", ["segments", "capped"])
def test_a_chats_next_turn_is_expected_to_hit_the_answer(start, asks):
    server = Server(start, depth=2)
    client = server.add(asks, TEXT[:50], max_tokens=40 if asks == "segments" else 200)
    server.settle()
    text = [*client.request.all_token_ids, *TEXT[:5]]
    assert server.expected_and_hit(asks, text) == ({"segments": 80, "capped": 240}[asks],) * 2


def test_an_arena_counts_only_where_the_other_groups_are_cached(start):
    server = Server(start, model="recurrent")
    server.hit("segments", TEXT[:330])
    states = [block for block in server.engine.pool.blocks if block.block_hash]
    server.reclaim([block for block in states if block.block_hash_num_tokens > 200])
    assert server.expected_and_hit("segments", TEXT[:330]) == (192, 192)


def test_salts_images_and_adapters_are_told_apart(start):
    server, cat, dog = Server(start), [("cat", (70, 110))], [("dog", (70, 110))]
    server.hit("segments", TEXT[:330], salt="ours", images=cat)
    assert server.expected("segments", TEXT[:330], salt="ours", images=cat) == 320
    assert server.expected("segments", TEXT[:330], salt="ours", images=dog) == 64
    server.hit("segments", TEXT[:330], lora_request=LoRARequest("tuned", 1, "path"))
    assert server.index.score("tuned:segments", TEXT[:330]) == 320
    assert server.expected("segments", TEXT[:330]) == 0


@pytest.mark.parametrize("described", [False, True])
def test_arenas_are_announced_again_when_they_come_back_from_the_host(start, described):
    host = Host(100)
    host.config["kv_connector_extra_config"]["self_describing_kv_events"] = described
    server, other = Server(start, copies=[host]), random_tokens(330, seed=1)
    server.hit(None, other)
    server.hit("segments", TEXT[:330])
    server.reclaim(server.engine.pool.blocks[1:])
    # The connector's own events stand for the plain blocks. Those for arenas name no known block.
    assert server.expected(None, other) == 320
    assert server.expected(None, TEXT[:330]) == server.expected("segments", TEXT[:330]) == 0
    assert server.hit("segments", TEXT[:330]) == 320
    assert server.engine.events["arenas loaded"] == 1
    assert server.expected("segments", TEXT[:330]) == 320
    assert server.expected(None, TEXT[:330]) == 0


def test_a_reset_is_published_with_no_step_and_the_next_request_starts_afresh(start):
    server = Server(start)
    server.hit("segments", TEXT[:330])
    assert server.engine.scheduler.reset_prefix_cache()
    assert server.index.events[-1] == AllBlocksCleared()
    assert server.expected_and_hit("segments", TEXT[:330]) == (0, 0)
    assert server.expected("segments", TEXT[:330]) == 320


def test_texts_far_longer_than_the_pool_are_announced_only_while_there_is_room(start, monkeypatch):
    monkeypatch.setattr(announcer, "RECORDS_PER_BLOCK", 1)
    server, texts = Server(start, blocks=40), [random_tokens(900, seed) for seed in range(2)]
    for text in texts:
        server.hit("capped", text)
    assert [server.expected("capped", text) for text in texts] == [896, 0]
    assert server.engine.scheduler.reset_prefix_cache()
    server.hit("capped", texts[1])
    assert server.expected("capped", texts[1]) == 896
