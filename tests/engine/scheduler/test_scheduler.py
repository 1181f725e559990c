"""The scheduler and the block manager, with no model."""

from collections import Counter
from contextlib import suppress

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)
from vllm.v1.request import RequestStatus

from probkv_vllm.options import OptionError
from tests.engine.scheduler.simulation import assert_ended_well
from tests.support.models import random_tokens
from tests.support.options import recent

# Steps. A request may wait for a few others' windows, or for one answer of 90 tokens to end.
LONGEST_STALL = 200
EXAMPLES = 50
DOCUMENTS = [random_tokens(560, seed) for seed in range(2)]


compressions = st.one_of(
    st.none(),
    st.fixed_dictionaries(
        {"ratio": st.sampled_from([0.1, 0.75]), "preset": st.just("recent")},
        optional={
            "evict_at": st.sampled_from([9, 48, 50]),
            "evict_from": st.just(16),
            "window": st.sampled_from([1, "all"]),
            "seed": st.just(1),
            "segment": st.just(32),
        },
    ),
    st.fixed_dictionaries(
        {"ratio": st.just(0.75), "segment": st.sampled_from([16, 48, 48])},
        optional={
            "preset": st.just("documents"),
            "evict_at": st.sampled_from([48, 100]),
            "evict_from": st.just(16),
        },
    ),
    st.just({"preset": "automatic"}),
    st.fixed_dictionaries(
        {"max_entries": st.just(64)},
        optional={"ratio": st.just(0.75), "evict_from": st.just(16), "evict_to": st.just(20)},
    ),
)


ALWAYS = ["preemption", "prefix hit", "packed hit", "eviction", "rolling eviction", "later segment"]
CHAINS = ["preemption between segments", "hit in part of a chain", "hit in a tail"]
DRAFTS = ["rejected draft", "accepted after an eviction", "padding"]
# By model: the examples to try, and what they must come upon.
MODELS = {
    "full": (200, [*ALWAYS, *CHAINS, "replay"]),
    "recurrent window": (EXAMPLES, [*ALWAYS, "hit in a tail"]),
    "ngram images": (EXAMPLES, [*ALWAYS, *DRAFTS, "image"]),
    "eagle window unbroken images": (EXAMPLES, [*ALWAYS, *DRAFTS, "image"]),
}
# The tokens are the same, whichever image they stand for.
IMAGES = [
    [],
    [("cat", (5, 45))],
    [("dog", (5, 45))],
    [("cat", (5, 45)), ("owl", (46, 60)), ("ant", (62, 110)), ("bee", (120, 130))],
]


@pytest.mark.parametrize("model", MODELS)
def test_any_traffic_keeps_every_block_accounted_for(start, model):
    seen, (examples, expected) = Counter(), MODELS[model]

    class Traffic(RuleBasedStateMachine):
        engine = None

        @initialize(
            blocks=st.integers(12, 36) if model == "full" else st.integers(20, 70),
            depth=st.sampled_from([1, 2]),
            chunk=st.sampled_from([64, 256] if "unbroken" in model else [17, 64, 256]),
            policy=st.sampled_from(["fcfs", "priority"]),
            caching=st.sampled_from([True, True, True, False]),
            scoring_budget=st.sampled_from([1, 1 << 16]),
        )
        def begin(self, scoring_budget, **options):
            self.engine = start(model=model, **options)
            self.engine.scheduler.blocks.scoring.lane_columns = scoring_budget

        @rule(
            document=st.sampled_from(range(len(DOCUMENTS))),
            length=st.sampled_from([2, 17, 49, 51, 64, 65, 130, 200, 400, 560]),
            max_tokens=st.sampled_from([1, 2, 20, 90]),
            compression=compressions,
            priorities=st.lists(st.integers(0, 2), min_size=1, max_size=3),
            salt=st.sampled_from([None, None, "salt"]),
            images=st.sampled_from(IMAGES if "images" in model else [[]]),
        )
        def arrive(self, document, length, max_tokens, compression, priorities, salt, images):
            images = [(name, span) for name, span in images if span[1] <= length]
            for priority in priorities:
                with suppress(OptionError):
                    prompt = DOCUMENTS[document][:length]
                    self.engine.add(prompt, max_tokens, compression, priority, salt, images)

        @rule(count=st.sampled_from([1, 2, 3, 20]))
        def run(self, count):
            for _ in range(count):
                waiting = self.engine.scheduler.has_unfinished_requests()
                assert self.engine.step() or not waiting
                self.blocks_add_up()
                self.every_request_makes_progress()

        @rule(which=st.integers(0, 9))
        def abort(self, which):
            if alive := list(self.engine.scheduler.requests):
                victim = alive[which % len(alive)]
                self.engine.scheduler.finish_requests(victim, RequestStatus.FINISHED_ABORTED)

        @rule()
        def preempt_newest(self):
            if running := self.engine.scheduler.running:
                self.engine.preempt(running[-1])

        @rule(preempt=st.booleans())
        def reset_caches(self, preempt):
            self.engine.scheduler.reset_prefix_cache(reset_running_requests=preempt)

        @invariant()
        def blocks_add_up(self):
            engine, holders = self.engine, Counter()
            for request_id in engine.scheduler.requests:
                held = engine.held_by(request_id)
                assert len(held) <= engine.clients[request_id].peak
                holders.update(held)
            free = {block.block_id for block in engine.pool.free_block_queue.get_all_free_blocks()}
            for block in engine.pool.blocks[1:]:
                assert block.ref_cnt == holders[block.block_id]
                assert (block.block_id in free) == (block.ref_cnt == 0)

        @invariant()
        def every_request_makes_progress(self):
            assert all(client.stalled <= LONGEST_STALL for client in self.engine.clients.values())

        def teardown(self):
            if self.engine:
                self.engine.drain(each_step=self.every_request_makes_progress)
                assert_ended_well(self.engine)
                seen.update(self.engine.events)

    # Shrinking a failure would take many minutes.
    run_state_machine_as_test(
        Traffic,
        settings=settings(max_examples=examples, stateful_step_count=40, phases=[Phase.generate]),
    )
    for event in expected:
        assert seen[event] >= examples // (7 if event in ALWAYS else 20), seen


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
            patient = engine.add(DOCUMENTS[0][:100], 1, {"ratio": 0.5, "window": "all"})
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
