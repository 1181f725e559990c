"""Answers that are evicted as they grow."""

import pytest

from tests.engine.scheduler.simulation import assert_ended_well
from tests.support.models import random_tokens

GROWING = {"ratio": 0.75, "segment": 128, "evict_generated": True}
TAIL = 256

pytestmark = pytest.mark.parametrize("depth", [1, 2])


def prompt(tokens, seed=0):
    return random_tokens(tokens, seed)


@pytest.mark.parametrize("caching", [True, False])
@pytest.mark.parametrize("preset", ["balanced", "documents"])
def test_each_border_costs_one_segment_and_the_tail(start, depth, caching, preset):
    """Replay reads no queries, so it needs only the tail again."""
    engine = start(64, depth, caching=caching)
    client = engine.add(prompt(100), 900, GROWING | {"preset": preset})
    engine.drain()
    assert_ended_well(engine)
    assert (client.report["tokens"], client.request.num_preemptions) == (640, 0)
    assert engine.events["rewind"] == 4
    again = 5 * 128 if preset == "balanced" else 128 + 4 * 16
    assert client.computed == 999 + again + 4 * (TAIL - 1)


def test_the_requests_own_point_holds_until_a_border_passes_it(start, depth):
    engine = start(64, depth)
    client = engine.add(prompt(460), 200, GROWING | {"evict_at": 300})
    while len(client.output) < 180:
        engine.step()
    assert client.report["tokens"] == 300
    engine.drain()
    assert_ended_well(engine)
    assert (client.report["tokens"], engine.events["rewind"]) == (384, 1)
    assert client.computed == 659 + 128 + TAIL - 1


def test_a_request_that_goes_back_keeps_its_place(start, depth):
    engine = start(60, depth, max_num_seqs=1)
    first, second = (engine.add(prompt(500, seed), 200, GROWING) for seed in range(2))
    while not first.finished:
        assert not second.computed
        engine.step()
    assert engine.events["rewind"] == 1


def test_it_may_be_preempted_before_the_workers_know_that_it_went_back(start, depth):
    """The second of two alike goes back, and waits for the arena that the first packs."""
    engine = start(200, depth, chunk=128)
    clients = [engine.add(prompt(500), 30, GROWING | {"evict_at": "auto"}) for _ in range(2)]
    while not (unsent := engine.scheduler._rewinds._unsent):
        engine.step()
    engine.preempt(next(iter(unsent)))
    engine.drain()
    assert_ended_well(engine)
    assert [client.report["tokens"] for client in clients] == [256, 256]
    assert sum(client.request.num_preemptions for client in clients) == 1


def test_an_answer_may_outgrow_the_pool(start, depth):
    engine = start(40, depth)
    client = engine.add(prompt(20), 1000, GROWING)
    engine.drain()
    assert_ended_well(engine)
    assert client.request.num_preemptions == 0


def test_choices_that_pass_a_border_together_pack_it_once(start, depth):
    engine = start(200, depth)
    for _ in range(4):
        engine.add(prompt(500), 30, GROWING | {"evict_at": "auto"})
    engine.drain()
    assert_ended_well(engine)
    assert (engine.events["eviction"], engine.events["later segment"]) == (1, 1)


def test_the_next_turn_finds_the_answers_arenas(start, depth):
    engine = start(100, depth)
    first = engine.add(prompt(100), 600, GROWING)
    engine.drain()
    second = engine.add(
        [*first.request.all_token_ids, *prompt(30)], 5, GROWING | {"evict_at": "auto"}
    )
    engine.drain()
    assert (second.report["reused_tokens"], second.computed <= 50) == (384, True)


@pytest.mark.parametrize("model", ["window", "recurrent"])
def test_other_layers_go_back_one_segment_though_the_cache_is_lost(start, depth, model):
    engine = start(200, depth, model=model)
    client = engine.add(prompt(520), 400, GROWING | {"evict_at": "auto"})

    def reuse_every_free_block():
        engine.pool.free_blocks(engine.pool.get_new_blocks(engine.pool.get_num_free_blocks()))

    engine.drain(each_step=reuse_every_free_block)
    assert_ended_well(engine)
    assert client.computed == 919 + 3 * (128 + TAIL - 1)
