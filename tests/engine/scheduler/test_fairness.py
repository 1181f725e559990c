"""No request holds up another."""

import pytest
from vllm.v1.request import RequestStatus

from probkv_vllm.protocol.scratch import LANE_REQUESTS, SCORED_DECODES
from tests.support.models import random_tokens
from tests.support.options import recent

pytestmark = pytest.mark.parametrize("depth", [1, 2])


def steps_until(engine, client):
    steps = 0
    while not client.finished:
        engine.step()
        steps += 1
    return steps


def test_short_capped_request_overtakes_long_ones_that_always_score(start, depth):
    engine = start(blocks=1000, depth=depth, chunk=1024)
    engine.scheduler.blocks.scoring.lane_columns = 1024
    for seed in range(8):
        engine.add(random_tokens(510, seed), 500, {"max_entries": 512, "evict_to": 448})
    engine.run(30)
    short = engine.add(random_tokens(20), 120, {"max_entries": 64})
    assert steps_until(engine, short) <= 120 + depth


def test_follower_that_no_longer_needs_a_turn_keeps_nobody_out(start, depth):
    engine = start(blocks=300, depth=depth, chunk=64)
    scoring, document = engine.scheduler.blocks.scoring, random_tokens(300)
    scoring.lane_columns, options = 1, recent(0.5, window="all")
    blocker = engine.add(random_tokens(300, seed=1), 1, options)
    engine.scheduler.scheduler_config.long_prefill_token_threshold = 32
    leader, follower = (engine.add(document, 400, options) for _ in range(2))
    other = engine.add(document, 400, options)
    engine.run(3)
    engine.scheduler.finish_requests(leader.request.request_id, RequestStatus.FINISHED_ABORTED)
    steps_until(engine, blocker)
    engine.run(20)
    assert follower.output and other.output
    assert engine.events["packed hit"] == 1
    newcomer = engine.add(random_tokens(20, seed=2), 1, recent(0.5))
    assert steps_until(engine, newcomer) <= 1 + depth


def test_evictions_in_a_step_are_budgeted_and_take_turns(start, depth):
    engine, evictions = start(blocks=3000, depth=depth, chunk=128), []
    options = {"preset": "topk_knorm", "max_entries": 512, "evict_to": 496}
    choices = [engine.add(random_tokens(500), 60, options) for _ in range(50)]
    bystander = engine.add([1], 300)
    while not all(client.finished for client in choices):
        before = engine.events["eviction"] + engine.events["rolling eviction"]
        engine.step()
        evictions.append(engine.events["eviction"] + engine.events["rolling eviction"] - before)
        assert bystander.stalled == 0
        assert max(client.stalled for client in choices) <= 50 // 2
    assert (sum(evictions), max(evictions)) == (50 * 3, 2)


def capped(engine, count, cap):
    options = {"max_entries": cap, "evict_to": cap - 32}
    return [engine.add(random_tokens(cap - 40, seed), 100, options) for seed in range(count)]


def test_128_capped_requests_take_no_turns_at_scoring(start, depth):
    engine = start(blocks=9000, depth=depth, chunk=65536, max_num_seqs=128)
    clients = capped(engine, 128, 512)
    assert max(steps_until(engine, client) for client in clients) <= 100 + depth


def test_no_more_decodes_score_at_once_than_a_worker_keeps_queries_for(start, depth):
    engine = start(blocks=4000, depth=depth, chunk=65536, max_num_seqs=400)
    clients, most = capped(engine, 300, 64), 0
    while not all(client.finished for client in clients):
        engine.step()
        most = max(most, len(engine.scheduler.blocks.scoring._booked))
    assert LANE_REQUESTS <= most <= SCORED_DECODES
