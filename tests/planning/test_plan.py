from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from probkv_vllm.options import OptionError, ServerOptions
from probkv_vllm.planning.admission import Admission
from probkv_vllm.planning.geometry import Geometry, ceil_div
from probkv_vllm.planning.planners import plan
from tests.support.options import recent

SMOLLM = Geometry(layers=30, kv_heads=3, head_size=64, block_size=16, itemsize=2, model_kv_heads=3)
SERVER = ServerOptions()


def admit(server, value, prompt_tokens, max_tokens, blocks=10**6, choices=1):
    return Admission(server, SMOLLM, blocks).admit(
        server.ask(value), prompt_tokens, max_tokens, choices
    )


def planned(value, prompt_tokens, max_tokens=16):
    return plan(SERVER.ask(value), prompt_tokens, max_tokens, SMOLLM)


def test_eviction_covers_all_but_the_last_token():
    whole = planned(recent(0.75), 2049)
    (eviction,) = whole.evictions
    assert (eviction.point, eviction.scored_from, eviction.keep) == (2048, 1984, 512)
    assert (eviction.blocks, whole.peak_blocks(2064)) == (34, 128 + 34)


@pytest.mark.parametrize(
    ("value", "first", "last"),
    [
        ({"budget": 100, "preset": "recent"}, 4, 32),
        ({"budget": 20}, 4, 6),
        ({"budget": 5}, 2, 0),
        ({"budget": 20, "keep_last": 18}, 2, 18),
        ({"budget": 20, "preset": "topk_snapkv"}, 0, 20),
        ({"budget": 200, "preset": "topk_snapkv", "window": 100}, 0, 100),
        ({"max_entries": 256, "proposal": "uniform", "keep_last": 128}, 4, 128),
    ],
)
def test_a_presets_protection_shrinks_to_the_budget(value, first, last):
    options = planned({"evict_at": -1, **value}, 1000).options
    assert (options.keep_first, options.keep_last) == (first, last)


@pytest.mark.parametrize(
    ("value", "complaint"),
    [
        ({"ratio": 0.5, "evict_at": 100}, "inside the prompt"),
        ({"ratio": 0.5, "evict_at": -101}, "inside the prompt"),
        ({"ratio": 0.5, "evict_at": 50, "evict_from": 50}, "evict_from"),
        ({"ratio": 0.5, "evict_after_message": 0}, "chat"),
    ],
)
def test_options_that_do_not_suit_the_prompt_are_refused(value, complaint):
    with pytest.raises(OptionError, match=complaint):
        planned(value, 100)


def test_request_whose_peak_cannot_fit_is_refused_but_a_default_steps_aside():
    server = ServerOptions.parse({"default": recent(0.75)})
    assert admit(server, recent(0.75), 2049, 16, 162).skipped is None
    with pytest.raises(OptionError, match="162 blocks"):
        admit(server, recent(0.75), 2049, 16, 161)
    stepped_aside = admit(server, None, 2049, 16, 161)
    assert "162 blocks" in plan(stepped_aside, 2049, 16, SMOLLM).skipped.text


def test_max_ratio_binds_a_budget():
    server = ServerOptions.parse({"max_ratio": 0.9})
    admit(server, {"budget": 100, "evict_at": -1}, 1001, 16, 1000)
    with pytest.raises(OptionError, match="at least 100"):
        admit(server, {"budget": 99, "evict_at": -1}, 1001, 16, 1000)


@pytest.mark.parametrize(
    ("value", "prompt", "output"), [(recent(0.5), 1002, 1), ({"max_entries": 64}, 10, 1100)]
)
def test_global_scope_is_bounded_by_its_scratch_memory(value, prompt, output):
    server = ServerOptions.parse({"max_global_entries": 90_000})
    admit(server, value, prompt, output, 1000)
    with pytest.raises(OptionError, match="at most 1000 tokens"):
        admit(server, value | {"scope": "global"}, prompt, output, 1000)


def admitted(value, prompt_tokens, max_tokens, choices=1):
    return admit(SERVER, value, prompt_tokens, max_tokens, choices=choices)


@pytest.mark.parametrize(
    ("value", "fits", "too_large"),
    [
        ({"ratio": 0.1}, (12_000, 1), (20_000, 1)),
        ({"budget": 1000}, (2000, 1, 11), (2000, 1, 12)),
        # Of the evictions in the prompt, only the last can be reported.
        ({"max_entries": 512}, (100_000, 3000), (100, 5000)),
    ],
    ids=["one", "choices", "evictions"],
)
def test_entries_report_is_bounded_over_choices_and_evictions(value, fits, too_large):
    admitted(value | {"report": "entries"}, *fits)
    with pytest.raises(OptionError, match="at most 1000000 entries"):
        admitted(value | {"report": "entries"}, *too_large)


def test_entries_are_listed_only_for_evictions_that_may_be_the_last():
    whole = planned({"max_entries": 64, "report": "entries"}, 112, 20)
    listed = {eviction.point: whole.lists_entries(eviction) for eviction in whole.evictions}
    assert listed == {64: False, 80: False, 96: True, 112: True, 128: True}


def test_window_over_generated_tokens_is_bounded():
    long = {"max_entries": 4096, "window": 1000}
    admitted(long, 20_000, 100)
    admitted(long | {"window": 256}, 10, 20_000)
    with pytest.raises(OptionError, match="at most 256"):
        admitted(long, 10, 20_000)


def test_plan_of_a_million_evictions_stays_small():
    whole = planned({"max_entries": 64, "budget": 20}, 2**23, 2**23)
    assert len(whole.evictions) > 10**6
    assert len(whole.evictions.series) <= 6
    assert whole.evictions[len(whole.evictions) - 1].point > 2**24 - 18
    assert whole.peak_blocks(2**24) == planned(
        {"max_entries": 64, "budget": 20}, 256, 256
    ).peak_blocks(512)


@given(
    data=st.data(),
    cap=st.integers(64, 300),
    prompt=st.integers(1, 1500),
    output=st.integers(1, 600),
    ratio=st.none() | st.floats(0.01, 0.99),
    sampler=st.sampled_from(["priority", "multinomial"]),
    evict_from=st.sampled_from([0, 20]),
)
def test_rolling_never_passes_its_cap_or_its_peak(
    data, cap, prompt, output, ratio, sampler, evict_from
):
    value = {"max_entries": cap, "ratio": ratio, "sampler": sampler, "evict_from": evict_from}
    value["evict_to"] = data.draw(st.integers(1, cap - 16))
    whole, tokens = planned(value, prompt, output), prompt + output - 1
    assert all(one.point < other.point for one, other in pairwise(whole.evictions))
    assert [eviction.number for eviction in whole.evictions] == list(range(len(whole.evictions)))
    done = data.draw(st.integers(0, len(whole.evictions)))
    coming, last, held = list(whole.evictions), None, []
    for length in range(1, tokens + 1):  # Walk through the request, a token at a time.
        tail_start = last.point if last else whole.start
        assert (last.capacity if last else 0) + (length - tail_start) * 90 <= cap * 90
        released = (tail_start - whole.start) // 16
        blocks = ceil_div(length, 16) - released + (last.blocks if last else 0)
        held.append(blocks + (coming[0].blocks if coming else 0))
        if coming and coming[0].point == length:
            last = coming.pop(0)
            assert (
                whole.evictions.up_to(length - 1) + 1
                == whole.evictions.up_to(length)
                == last.number + 1
            )
    assert not coming
    assert whole.peak_blocks(tokens) == max(held)
    resumed_at = whole.evictions[done - 1].point if done else 0
    assert whole.peak_blocks(tokens, done) == max(held[resumed_at:])


@given(
    pipeline=st.lists(st.integers(1, 20), min_size=2, max_size=4).map(tuple),
    tokens=st.integers(200, 5000),
    how=st.sampled_from([{}, {"bits": 4}, {"sampler": "multinomial", "scope": "global"}]),
)
def test_an_arena_holds_each_pipeline_ranks_share_as_if_it_were_alone(pipeline, tokens, how):
    ask = SERVER.ask(recent(0.5) | how)
    whole = replace(SMOLLM, layers=sum(pipeline), pipeline=pipeline)
    (eviction,) = plan(ask, tokens, 1, whole).evictions
    for layers in pipeline:
        own = replace(SMOLLM, layers=layers)
        (alone,) = plan(ask, tokens, 1, own).evictions
        share = eviction.capacity * layers // whole.layers
        assert (
            alone.capacity <= share <= eviction.blocks * own.arena_format(how.get("bits")).per_block
        )
