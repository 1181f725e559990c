"""Under a default, shared prefixes take no more blocks than they would plain."""

from random import Random
from unittest.mock import Mock

import pytest

from probkv_vllm.engine.scheduler import courses
from tests.engine.scheduler.simulation import assert_ended_well
from tests.engine.scheduler.worker import BLOCK
from tests.support.models import random_tokens

SEGMENT = 256
DEFAULT = {"ratio": 0.75, "segment": SEGMENT}
ALLOWED = 5 + SEGMENT // BLOCK  # An arena, and a segment.
LONGEST_PREFIX = 700
SHOTS = random_tokens(250, seed=0)


def surplus(engine):
    """The blocks held, less those that the running requests would hold plain."""
    plain = set()
    for request in engine.scheduler.running:
        prompt = tuple(request.prompt_token_ids)
        for end in range(BLOCK, request.num_computed_tokens + BLOCK, BLOCK):
            plain.add(hash(prompt[:end]) if end < len(prompt) else (request.request_id, end))
    return engine.pool_blocks - engine.pool.get_num_free_blocks() - len(plain)


def few_shot(number, own=270):
    return SHOTS + random_tokens(own, seed=100 + number)


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("steps_apart", [0, 4])
def test_few_shot_prompts_end_up_holding_just_what_plain_ones_do(start, depth, steps_apart):
    engine, clients = start(600, depth, chunk=1024, default=DEFAULT), []
    for number in range(12):
        clients.append(engine.add(few_shot(number), 100))
        engine.run(steps_apart)
    engine.run(20)
    assert surplus(engine) == 0
    engine.drain()
    assert_ended_well(engine)
    assert {client.report["reason_code"] for client in clients} == {"shared_prefix"}
    assert clients[0].report["applied"] == bool(steps_apart)
    assert engine.events["preemption"] == 0


@pytest.mark.parametrize(
    ("prompts", "options"),
    [
        ([few_shot(number) for number in range(2)], None),
        ([few_shot(number, own=530) for number in range(12)], None),
        ([few_shot(0) + random_tokens(9, seed) for seed in range(12)], None),
        ([few_shot(number) for number in range(12)], DEFAULT | {"evict_at": "auto"}),
    ],
    ids=["few copies", "more of their own", "one document", "asked for"],
)
def test_others_are_compressed(start, prompts, options):
    engine = start(600, 1, chunk=1024, default=DEFAULT)
    clients = [engine.add(prompt, 30, options) for prompt in prompts]
    engine.drain()
    assert all(each.report["applied"] and "reason_code" not in each.report for each in clients)


def test_a_document_that_a_plain_request_holds_is_not_packed_beside_it(start):
    engine, document = start(600, 1, default=DEFAULT), random_tokens(800, seed=1)
    engine.add([*document, 1], 50, False)
    engine.run(5)
    client = engine.add([*document, 2], 5)
    engine.drain()
    assert (client.report["reason_code"], client.computed) == ("shared_prefix", 5)


def test_a_burst_is_weighed_once_a_step(start, monkeypatch):
    engine, weighed = start(600, 1, chunk=1024, default=DEFAULT), Mock(wraps=courses.costs_memory)
    monkeypatch.setattr(courses, "costs_memory", weighed)
    document = few_shot(0)
    for seed in range(100):
        engine.add(document + random_tokens(9, seed), 2)
    engine.step()
    assert (weighed.call_count, len(engine.scheduler.blocks.compressed)) == (1, 100)


def surpluses(start, seed, default, options=None):
    """The most over a mix of few-shot prompts, questions on documents, and chats that grow: while
    no plain request is just starting, and at any time."""
    chance, settled, found, chats = Random(seed), [], [], []

    def note():
        found.append(surplus(engine))
        plain = (r for r in engine.scheduler.running if not engine.view_of(r.request_id).evictions)
        if all(request.num_output_tokens > engine.depth for request in plain):
            settled.append(found[-1])

    engine = start(2000, chance.choice([1, 2]), chunk=512, default=default)
    starts = [
        random_tokens(chance.choice([60, 200, 250, 400, 505, LONGEST_PREFIX]), n) for n in range(3)
    ]
    for number in range(40):
        done = [each for each in chats if each.finished and each.request.num_tokens < 800]
        if done and chance.random() < 0.5:
            chats.remove(last := chance.choice(done))
            before, own = list(last.request.all_token_ids), chance.choice([20, 150])
        else:
            before, own = chance.choice(starts), chance.choice([10, 100, 270, 270])
        prompt = before + random_tokens(own, seed=1000 + number)
        chats.append(engine.add(prompt, chance.choice([10, 50]), options))
        for _ in range(chance.choice([0, 1, 3])):
            engine.step()
            note()
    engine.drain(each_step=note)
    assert len(settled) > len(found) / 3
    return max(settled), max(found)


@pytest.mark.parametrize("default", [DEFAULT, {"preset": "compact", "segment": SEGMENT}])
def test_no_mix_holds_more_than_plain_by_over_an_arena_and_a_segment(start, default):
    """Arenas give way to a plain copy of their prefix only once that has been computed."""
    settled, any_time = zip(*(surpluses(start, seed, default) for seed in range(6)), strict=True)
    assert max(settled) <= ALLOWED
    assert max(any_time) <= ALLOWED + LONGEST_PREFIX // BLOCK


def test_such_a_mix_would_if_its_requests_insisted(start):
    mixes = (surpluses(start, seed, None, DEFAULT | {"evict_at": "auto"}) for seed in range(6))
    assert any(settled > ALLOWED for settled, _ in mixes)
