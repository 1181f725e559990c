"""Chains of arenas and their tails, with no model."""

import pytest
from vllm.v1.request import RequestStatus

from probkv_vllm.engine.scheduler.keys import CacheKeys
from tests.engine.scheduler.simulation import assert_ended_well
from tests.support.models import random_tokens

pytestmark = pytest.mark.parametrize("depth", [1, 2])

TEXT = random_tokens(1000)
SEGMENTS = {"ratio": 0.75, "segment": 64, "evict_at": -1}


def served(engine, *request, **fields):
    client = engine.add(*request, **fields)
    engine.drain()
    return client.report


def test_requests_share_arenas_as_far_as_they_agree(start, depth):
    engine = start(blocks=200, depth=depth)
    served(engine, TEXT[:400], 2, SEGMENTS)
    forked = served(engine, TEXT[:200] + random_tokens(200, seed=1), 2, SEGMENTS)
    longer = served(engine, TEXT[:600], 2, SEGMENTS)
    salted = served(engine, TEXT[:400], 2, SEGMENTS, salt="another")
    again = served(engine, TEXT[:400], 2, SEGMENTS)
    # The first request protects its last 16 entries, which reach back into its sixth segment.
    assert [each["reused_tokens"] for each in (forked, longer, salted, again)] == [192, 320, 0, 399]
    assert [each["reused"] for each in (forked, longer, salted, again)] == [False] * 3 + [True]


def test_a_ratio_and_a_budget_that_keep_as_much_share(start, depth):
    engine = start(blocks=200, depth=depth)
    served(engine, TEXT[:257], 2, SEGMENTS)
    assert served(engine, TEXT[:257], 2, {"budget": 64, "segment": 64, "evict_at": -1})["reused"]


def test_prompt_of_twice_the_pool_is_served(start, depth):
    engine = start(blocks=32, depth=depth)
    assert served(engine, TEXT + TEXT[:20], 4, SEGMENTS | {"segment": 192})["evictions"] == 6
    assert engine.events["preemption"] == 0


@pytest.mark.parametrize("steps", range(1, 8))
def test_followers_go_on_from_where_their_leader_hung_up(start, depth, steps):
    engine = start(blocks=100, depth=depth)
    leader, *followers = (engine.add(TEXT[:449], 8, SEGMENTS) for _ in range(3))
    engine.run(steps)
    engine.scheduler.finish_requests(leader.request.request_id, RequestStatus.FINISHED_ABORTED)
    engine.drain()
    assert_ended_well(engine)
    assert [each.report["reused_tokens"] for each in followers] == [64 * steps, 448]
    assert engine.events["eviction"] + engine.events["later segment"] == 7


def test_chain_whose_middle_arena_was_reclaimed_is_mended(start, depth):
    engine = start(blocks=100, depth=depth)
    client = engine.add(TEXT[:321], 20, SEGMENTS)
    engine.run(8)
    middle = engine.scheduler.blocks.compressed[client.request.request_id].arenas[2]
    engine.drain()
    engine.pool.deprioritize_blocks(middle.blocks)
    taken = []
    while middle.key:
        taken += engine.pool.get_new_blocks(1)
    engine.pool.free_blocks(taken)
    assert served(engine, TEXT[:321], 2, SEGMENTS)["reused_tokens"] == 128
    assert served(engine, TEXT[:321], 2, SEGMENTS)["reused"]


def test_request_preempted_between_segments_resumes_from_its_own_arenas(start, depth):
    engine = start(blocks=60, depth=depth)
    growing = engine.add(random_tokens(300, seed=1), 200)
    engine.run(20)
    chained = engine.add(TEXT[:700], 2, SEGMENTS)
    engine.run(4)
    engine.preempt(chained.request)
    engine.drain()
    assert_ended_well(engine)
    assert growing.finished
    assert engine.events["preemption between segments"] == 1
    assert engine.events["eviction"] + engine.events["later segment"] == 11
    assert chained.report["reused_tokens"] == 0


def test_long_prompts_are_not_admitted_beyond_what_they_will_grow_to(start, depth):
    engine = start(blocks=64, depth=depth, chunk=512)
    for seed in range(12):
        engine.add(random_tokens(900, seed), 2, SEGMENTS)
    engine.drain()
    assert engine.events["preemption"] == 0


def test_questions_share_the_tail_of_their_document(start, depth):
    engine, options = start(blocks=200, depth=depth, chunk=1024), SEGMENTS | {"evict_at": "auto"}
    clients = [engine.add(TEXT[:900] + [number] * 10, 30, options) for number in range(8)]
    engine.run(20)
    held = {block for each in clients for block in engine.held_by(each.request.request_id)}
    # Ten arenas of two blocks, one tail of sixteen, and each question's own two.
    assert len(held) == 10 * 2 + 16 + 8 * 2
    assert engine.scheduler.blocks.arenas.saved_blocks == 10 * (4 - 2)


@pytest.mark.parametrize("segment", [48, 64])
def test_decodes_do_not_starve_a_segment_nor_it_them(start, depth, segment):
    engine = start(blocks=2000, depth=depth, chunk=64)
    decodes = [engine.add([number], 500) for number in range(30)]
    engine.run(3)
    chained = engine.add(TEXT[:400], 1, SEGMENTS | {"segment": segment})
    for _ in range(24):
        engine.step()
        assert max(client.stalled for client in (chained, *decodes)) <= 2
    assert chained.finished


def test_long_prefill_threshold_does_not_split_a_segment(start, depth):
    engine = start(blocks=200, depth=depth, long_prefill_token_threshold=20)
    clients = [engine.add(random_tokens(200, seed), 2, SEGMENTS) for seed in range(2)]
    engine.run(7)
    assert all(client.finished for client in clients)


@pytest.mark.parametrize(("point", "again"), [(-1, 0), ("question", 64 + 50)])
def test_capped_chat_resumes_from_its_last_arena_before_the_question(start, depth, point, again):
    engine, chat = start(blocks=60, depth=depth), TEXT[:300]
    for turn in range(4):
        client = engine.add(chat, 50, {"max_entries": 128, "evict_at": point})
        engine.drain()
        if turn:  # The last turn's prompt and answer, but for what followed that eviction.
            assert 0 <= len(chat) - 60 - again - client.report["reused_tokens"] <= 34
        chat = chat + client.output + random_tokens(60, seed=turn + 1)


def test_choices_share_a_plan_and_wait_for_a_long_chain_cheaply(start, depth, monkeypatch):
    engine, looked_up, arena = start(400, depth), [], CacheKeys.arena
    monkeypatch.setattr(CacheKeys, "arena", lambda *args: looked_up.append(1) or arena(*args))
    value, segments = {"ratio": 0.75, "segment": 32, "evict_at": -1}, 30
    choices = [engine.add(random_tokens(32 * segments + 1), 2, value) for _ in range(10)]
    assert len({id(each.plan) for each in engine.scheduler.courses.values()}) == 1
    engine.drain()
    assert [each.report["reused"] for each in choices] == [False] + [True] * 9
    assert len(looked_up) < 8 * segments * len(choices)
