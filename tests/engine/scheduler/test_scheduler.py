"""The scheduler and the block manager, with no model."""

import pytest
from vllm.v1.request import RequestStatus

from tests.engine.scheduler.simulation import assert_ended_well
from tests.support.models import random_tokens
from tests.support.options import recent

DOCUMENTS = [random_tokens(560, seed) for seed in range(2)]


@pytest.mark.parametrize("depth", [1, 2])
class TestUnderPressure:
    def test_eviction_proceeds_when_no_block_is_free(self, start, depth):
        engine = start(blocks=13, depth=depth, chunk=64)
        client = engine.add(DOCUMENTS[0][:161], 4, recent(0.75))
        assert client.peak == 13
        engine.drain()
        assert_ended_well(engine)
        assert (engine.events["eviction"], engine.events["preemption"]) == (1, 0)

    def test_requests_that_fill_max_model_len_finish_under_preemption(self, start, depth):
        engine = start(blocks=70, depth=depth)
        for seed, compression in enumerate([recent(0.5), None, recent(0.75)]):
            engine.add(random_tokens(400, seed), 624, compression)
        engine.drain()
        assert_ended_well(engine)
        assert engine.events["preemption"] > 0

    def test_requests_that_are_small_only_once_evicted_cause_no_storm(self, start, depth):
        engine = start(blocks=64, depth=depth)
        for seed in range(40):
            engine.add(random_tokens(400, seed), 30, recent(0.9))
        engine.drain()
        assert_ended_well(engine)
        assert engine.events["preemption"] == 0

    @pytest.mark.parametrize("steps", range(1, 7))
    @pytest.mark.parametrize("abort", [False, True])
    def test_leader_is_interrupted_before_at_and_after_its_eviction(
        self, start, depth, steps, abort
    ):
        engine = start(blocks=40, depth=depth, chunk=64)
        leader, *_ = (engine.add(DOCUMENTS[0][:200], 8, recent(0.75)) for _ in range(3))
        engine.run(steps)
        if abort:
            engine.scheduler.finish_requests(
                leader.request.request_id, RequestStatus.FINISHED_ABORTED
            )
        else:
            engine.scheduler.reset_prefix_cache(reset_running_requests=True)
        engine.drain()
        assert_ended_well(engine)
        assert engine.events["packed hit"] >= 1


def test_growing_chat_keeps_its_plain_blocks_over_old_arenas(start):
    engine, chat = start(blocks=45, depth=1), random_tokens(400)
    for turn in range(1, 11):
        engine.add(chat[: 40 * turn], 2, recent(0.5))
        new = engine.scheduler.schedule().scheduled_new_reqs[0] if turn == 10 else engine.drain()
    assert new.num_computed_tokens == (399 - 64) // 16 * 16


def test_long_decode_windows_do_not_hold_up_prefills(start):
    engine = start(blocks=200, depth=1)
    engine.scheduler.blocks.scoring.lane_columns = 1
    slow = engine.add(random_tokens(5), 600, {"max_entries": 256, "window": 256})
    quick = engine.add(DOCUMENTS[0][:100], 2, recent(0.5))
    engine.run(5)
    assert quick.finished
    assert not slow.finished


@pytest.mark.parametrize("depth", [1, 2])
def test_request_that_always_scores_lets_others_have_their_turn(start, depth):
    engine = start(blocks=200, depth=depth)
    engine.scheduler.blocks.scoring.lane_columns = 1
    endless = engine.add(random_tokens(5), 1000, {"max_entries": 64})
    other = engine.add(random_tokens(5, seed=1), 100, {"max_entries": 64, "window": 4})
    engine.run(300)
    assert other.finished
    assert not endless.finished


@pytest.mark.parametrize("depth", [1, 2])
def test_request_that_scores_its_first_token_is_not_overtaken_for_ever(start, depth):
    engine = start(blocks=2000, depth=depth, chunk=1024)
    engine.scheduler.blocks.scoring.lane_columns = 1
    for step in range(30):
        for arrival in range(2):  # One more than the lane serves.
            engine.add(random_tokens(100, 2 * step + arrival), 1, recent(0.5))
        if step == 3:
            patient = engine.add(DOCUMENTS[0][:100], 1, recent(0.5, window="all"))
        engine.step()
    assert patient.finished
    engine.drain()
    assert_ended_well(engine)


def test_rolling_request_books_its_entries_and_not_its_history(start):
    """Under async scheduling its next turn begins before the worker has said what it kept."""
    engine = start(blocks=200, depth=2)
    engine.scheduler.blocks.scoring.lane_columns = 400
    engine.add(random_tokens(5), 1000, {"max_entries": 64})
    engine.run(600)
    other = engine.add(random_tokens(5, seed=1), 100, {"max_entries": 64})
    engine.run(110)
    assert other.finished


def test_end_of_a_streamed_input_is_not_planned_as_a_request(start):
    """vLLM ends a session with a one-token request that has the session's id."""
    engine = start(blocks=40, depth=1)
    session = engine.add(DOCUMENTS[0][:100], 2, resumable=True)
    engine.step()
    engine.add([0], 200, {"max_entries": 64}, request_id=session.request.request_id)
    assert not engine.scheduler.blocks.compressed
    engine.drain()


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("compression", [None, recent(0.75)], ids=["plain", "compressed"])
def test_a_request_preempted_in_the_step_that_scheduled_it_leaves_nothing_to_hit(
    start, depth, compression
):
    """It runs first, so its chunk has been hashed by the time that an urgent one needs a block."""
    victims = 0
    for blocks in range(30, 38):
        engine = start(blocks, depth, 64, "priority", long_prefill_token_threshold=32)
        victim = engine.add(DOCUMENTS[0][:300], 4, compression, priority=2)
        engine.run(1)
        engine.add(DOCUMENTS[1][:300], 20, priority=0)
        while not (victim.request.num_preemptions or victim.finished):
            engine.step()
        engine.add(DOCUMENTS[0][:300], 2, priority=1)
        engine.drain()
        assert_ended_well(engine)
        victims += engine.events["preempted in the step that hashed it"]
    assert victims
