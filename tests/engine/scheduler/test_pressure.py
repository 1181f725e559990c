"""Short memory: requests that are compressed only then, and room for the answers."""

from itertools import groupby

import pytest

from tests.engine.scheduler.simulation import assert_ended_well
from tests.support.models import random_tokens

ALWAYS = {"ratio": 0.75, "segment": 128, "evict_at": "auto"}
NEEDED = ALWAYS | {"when": "needed"}

pytestmark = pytest.mark.parametrize("depth", [1, 2])


def add(engine, seed, max_tokens=20, tokens=780, options=NEEDED):
    return engine.add(random_tokens(tokens, seed), max_tokens, options)


def test_with_room_a_request_runs_plain_though_its_chain_is_cached(start, depth):
    engine = start(200, depth)
    add(engine, 0, options=ALWAYS)
    engine.drain()
    client = add(engine, 0)
    engine.drain()
    assert_ended_well(engine)
    assert (client.report["applied"], client.report["reason_code"]) == (False, "enough_memory")


def test_the_first_of_a_burst_is_compressed_already_and_from_the_cache(start, depth):
    engine = start(200, depth)
    add(engine, 0, options=ALWAYS)
    engine.drain()
    clients = [add(engine, seed) for seed in range(4)]
    engine.drain()
    assert_ended_well(engine)
    assert clients[0].report["reused"]
    assert all(client.report["applied"] for client in clients)


def test_a_queue_that_shares_its_prefix_needs_no_compression(start, depth):
    engine = start(200, depth)
    clients = [add(engine, 0) for _ in range(12)]
    engine.drain()
    assert {client.report["reason_code"] for client in clients} == {"enough_memory"}


def test_a_queue_for_a_place_in_the_batch_needs_none_either(start, depth):
    engine = start(200, depth, max_num_seqs=2)
    clients = [add(engine, seed) for seed in range(8)]
    engine.drain()
    assert {client.report["reason_code"] for client in clients} == {"enough_memory"}


def test_a_plain_request_that_is_preempted_comes_back_compressed(start, depth):
    engine = start(200, depth)
    client = add(engine, 0)
    engine.run(10)
    assert client.report["reason_code"] == "enough_memory"
    engine.preempt(client.request)
    engine.drain()
    assert_ended_well(engine)
    assert client.report["applied"] and "reason_code" not in client.report


def test_a_long_answer_is_compressed_from_the_first_border_at_which_memory_is_short(start, depth):
    engine = start(200, depth)
    client = add(engine, 0, 1000, 20, NEEDED | {"evict_generated": True})
    engine.run(580)
    for seed in (1, 2):
        add(engine, seed, 100, options=False)
    engine.drain()
    assert_ended_well(engine)
    assert [count for count, _ in groupby(client.ran_under)] == [0, 3, 4, 5]
    assert client.request.num_preemptions == 0


def test_a_load_that_rises_and_falls_switches_once_each_way(start, depth):
    """Each client sends again as soon as it is answered. The pool holds six plain requests."""
    engine, clients = start(300, depth), []
    for load in (1, 2, 3, 4, 5, 8, 12, 8, 5, 4, 2, 1):
        for _ in range(30):
            while sum(not each.finished for each in clients) < load:
                clients.append(add(engine, len(clients), max_tokens=10 + len(clients) % 7))
            engine.step()
    engine.drain()
    assert_ended_well(engine)
    outcomes = [applied for applied, _ in groupby(each.report["applied"] for each in clients)]
    assert outcomes == [False, True, False]
    assert engine.events["preemption"] == 0


@pytest.mark.parametrize(("options", "is_preempted"), [(ALWAYS, False), (False, True)])
def test_compressed_requests_wait_for_room_for_their_answers(start, depth, options, is_preempted):
    """Either way the pool holds all the prompts, but not all the answers."""
    engine = start(170, depth)
    for seed in range(5):
        add(engine, seed, 240, 520, options)
    engine.drain()
    assert_ended_well(engine)
    assert (engine.events["preemption"] > 0) == is_preempted
