"""How a prompt is cut into segments, and when it is left alone."""

import cProfile
import pstats
from functools import partial
from itertools import pairwise

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from probkv_vllm.options import OptionError, ServerOptions
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.planning.admission import Admission
from probkv_vllm.planning.planners import plan
from probkv_vllm.planning.spans import count
from tests.planning.test_plan import SMOLLM, admit

OPERATOR = ServerOptions.parse({"default": 0.75, "presets": {"tight": {"budget": 50}}})


def planned(value, prompt_tokens, max_tokens=16, server=OPERATOR, **known):
    return plan(server.ask(value).model_copy(update=known), prompt_tokens, max_tokens, SMOLLM)


@given(
    prompt=st.integers(300, 5000),
    start=st.sampled_from([0, 16, 240]),
    segment=st.sampled_from([0, 64, 256, 1024]),
    amount=st.sampled_from([{"ratio": 0.5}, {"ratio": 0.9}, {"budget": 40}, {"budget": 200}]),
    last=st.sampled_from([0, 3, 16]),
    role=st.sampled_from([(), ((250, 260),), ((20, 30), (270, 290))]),
)
def test_segments_tile_the_range_and_keep_what_was_asked(
    prompt, start, segment, amount, last, role
):
    value = amount | {"segment": segment, "evict_from": start, "preset": "topk_kvzip"}
    whole = planned(value | {"keep_last": last, "keep_roles": ["user"]}, prompt, role_spans=role)
    assume(whole.evictions and not whole.notes)
    segments, edges = list(whole.evictions), [start, *(each.point for each in whole.evictions)]
    assert [(each.first, each.point) for each in segments] == list(pairwise(edges))
    inside = [edge for edge in range(start + 1, prompt - 1) if segment and edge % segment == 0]
    assert edges == [start, *inside, prompt - 1]

    protected = {
        *range(start, start + whole.options.keep_first),
        *range(prompt - 1 - last, prompt - 1),
    }
    protected |= {position for span in role for position in range(*span) if position >= start}
    found, floors = set(), []
    for each in segments:
        options = each.spec
        own = {*range(each.first, each.first + options.keep_first)}
        own |= {*range(each.point - options.keep_last, each.point)}
        own |= {position for span in each.protected for position in range(*span)}
        floors.append(max(len(own), 1))
        assert floors[-1] <= each.keep <= each.point - each.first
        found |= own
    assert found == protected
    kept = sum(each.keep for each in segments)
    if budget := amount.get("budget"):
        assert kept == max(budget, sum(floors))
    else:
        share = (1 - amount["ratio"]) * (prompt - 1 - start)
        assert -len(segments) <= kept - share <= len(segments) + 4 + last


def test_peak_is_the_arenas_so_far_one_segment_and_its_arena():
    assert planned({"ratio": 0.75, "evict_at": -1}, 8193).peak_blocks(8200) == 7 * 17 + 64 + 17
    replayed = planned({"ratio": 0.75, "preset": "documents", "evict_at": -1}, 8193)
    assert replayed.peak_blocks(8200) == 7 * 17 + 64 + 17 + 65


@pytest.mark.parametrize(("prompt", "point"), [(1280, 1024), (2303, 1024), (2304, 2048)])
def test_automatic_point_is_the_last_border_that_leaves_256_tokens(prompt, point):
    assert planned(None, prompt).at_point.point == point


@pytest.mark.parametrize(
    ("value", "prompt", "system", "code"),
    [
        (None, 1279, 0, "short_prompt"),
        (None, 2000, 769, "short_prompt"),
        (None, 2000, 1200, "nothing_to_evict"),
        ({"preset": "recent"}, 1230, 1200, "short_prompt"),
        ("tight", 100, 0, "short_prompt"),
        (0.02, 2000, 0, "frees_no_block"),
        (0.75, 100, 0, "short_prompt"),
        (0.75, 1455, 1200, "short_prompt"),
        ({"ratio": 0.75, "evict_at": -1}, 1230, 1200, "frees_no_block"),
        ({"budget": 500}, 400, 0, "within_budget"),
        ({"max_entries": 512}, 1500, 1200, "under_cap"),
        ({"max_entries": 4096}, 400, 0, "under_cap"),
    ],
)
def test_compression_that_gains_nothing_is_not_done(value, prompt, system, code):
    whole = planned(value, prompt, system_tokens=system)
    assert (len(whole.evictions), whole.skipped.code) == (0, code)


def test_reason_for_staying_under_a_cap_names_the_tokens_that_do_not_count():
    whole = planned({"max_entries": 512}, 1500, system_tokens=1200)
    assert "beside the first 1200 that stay whole" in whole.skipped.text


def test_min_prompt_tokens_that_someone_set_keeps_its_meaning():
    value = {"preset": "recent", "min_prompt_tokens": 1230}
    assert planned(value, 1230, system_tokens=1200).covered == 29
    assert not planned(value, 1229, system_tokens=1200).evictions


@pytest.mark.parametrize(
    ("prompt", "protected"), [(32, ((0, 32),)), (45, ((13, 45),)), (65, ((33, 65),))]
)
def test_prompt_of_up_to_half_the_cap_stays_whole_inside_it(prompt, protected):
    whole = planned({"max_entries": 64}, prompt, 260)
    assert whole.evictions[0].protected == protected
    assert {each.keep for each in whole.evictions} == {48}


@pytest.mark.parametrize(
    ("prompt", "point"),
    [(256, 128), (319, 128), (1151, 960), (1152, 1024), (1279, 1024), (1280, 1152)],
)
def test_the_question_stays_whole_and_so_does_a_short_last_segment(prompt, point):
    assert planned(0.75, prompt).at_point.point == point


def test_under_a_budget_most_short_turns_keep_the_last_turns_evictions():
    turns = [planned({"budget": 256}, tokens).evictions for tokens in range(1400, 2600, 50)]
    assert sum(one == other for one, other in pairwise(turns)) >= 0.75 * (len(turns) - 1)


@pytest.mark.parametrize("value", [None, 0.75, {"ratio": 0.75, "preset": "recent"}])
def test_roles_that_do_not_fit_raise_the_budget_and_the_rest_keeps_its_share(value):
    server = ServerOptions.parse({"default": {"ratio": 0.75, "keep_roles": "user"}})
    whole = planned(value, 1400, server=server, role_spans=((0, 400),))
    rest, ends = whole.covered - 400, whole.options.keep_last
    assert sum(each.keep for each in whole.evictions) == pytest.approx(
        400 + ends + (rest - ends) / 4, abs=1
    )
    assert [note.code for note in whole.notes] == ["budget_raised"]


@pytest.mark.parametrize(
    ("value", "keep"),
    [
        ({"budget": 20, "keep_last": 21, "evict_at": -1}, 45),
        ({"max_entries": 64, "keep_last": 50}, 134),
    ],
)
def test_named_ends_that_do_not_fit_raise_the_budget(value, keep):
    assert planned(value, 1000).evictions[0].keep == keep


@pytest.mark.parametrize(
    ("value", "spans"),
    [
        ({"ratio": 0.75, "keep_roles": "user"}, "role_spans"),
        ({"max_entries": 1024}, "marked_spans"),
    ],
)
@given(protected=st.integers(1, 1000))
def test_protection_leaves_the_rest_half_of_its_share(value, spans, protected):
    last = planned(value, 3000, **{spans: ((0, protected),)}).evictions.series[-1].last
    share = (768 - 128 if "max_entries" in value else (last.point - last.first) // 4) // 2
    assert last.keep - count(last.protected) >= share - 1


def test_protection_that_the_pool_cannot_hold_leaves_a_request_plain():
    ask = OPERATOR.ask({"max_entries": 1024}).model_copy(update={"marked_spans": ((0, 1500),)})
    assert Admission(OPERATOR, SMOLLM, 200).admit(ask, 3000, 50).skipped.code == "does_not_fit"


def test_an_inherited_amount_that_cannot_apply_steps_aside():
    server = ServerOptions.parse({"default": {"budget": 50}, "max_ratio": 0.9})
    admission = Admission(server, SMOLLM, 1000)
    ask = server.ask({"report": "heads"}, admit=lambda asks: admission.admit(asks[0], 3000, 50))
    assert "max_ratio" in ask.skipped.text


def test_an_image_does_not_leave_a_short_last_segment():
    assert planned(0.75, 1500, unbroken=((1040, 1400),)).at_point.point == 1024


def test_a_marked_message_takes_nothing_from_the_others():
    marked, unmarked = (planned(0.75, 2176, marked_spans=s) for s in (((100, 300),), ()))
    assert [each.keep for each in marked.evictions] == [200 + 206, 256]
    assert marked.evictions[1].keep == unmarked.evictions[1].keep


def test_what_cannot_be_protected_is_not_evicted():
    whole = planned(0.75, 2000, unprotectable="It is lost.")
    assert (len(whole.evictions), whole.skipped.text) == (0, "It is lost.")


def test_work_grows_no_faster_than_the_messages():
    def calls(messages):
        spans = tuple((24 * n, 24 * n + 4) for n in range(messages))
        value, profile = {"ratio": 0.5, "segment": 16, "keep_roles": "user"}, cProfile.Profile()
        profile.runcall(planned, value, 24 * messages, role_spans=spans)
        return pstats.Stats(profile).total_calls

    assert calls(2000) < 11 * calls(200)


@pytest.mark.parametrize(
    ("value", "complaint"),
    [
        ({"segment": 16}, "into 313 segments"),
        ({"segment": 64}, "into 79 segments, and this server takes 64"),
        ({"segment": 0}, "one segment of 4999 tokens"),
        ({"preset": "topk_keydiff"}, "reads at most 3750 tokens at once"),
    ],
)
def test_what_the_engine_has_no_room_for_is_refused(value, complaint):
    engine = Capabilities(segment=512, longest_segment=2048, most_segments=64)
    server = ServerOptions.parse({"max_global_entries": 90_000}).on(engine)
    admit(server, 0.75, 5000, 1)
    with pytest.raises(OptionError, match=complaint):
        admit(server, {"ratio": 0.75, "evict_at": -1, **value}, 5000, 1)


@pytest.mark.parametrize(("prompt", "segment"), [(700, 1024), (1000, 512), (2900, 256)])
def test_default_segment_shrinks_for_a_prompt_that_would_not_fit(prompt, segment):
    fits = partial(Admission(OPERATOR, SMOLLM, 76).first_that_fits, tokens=prompt, max_tokens=1)
    assert OPERATOR.ask({"ratio": 0.75, "evict_at": -1}, admit=fits).options.segment == segment


def test_a_prompt_that_would_take_all_that_a_cap_leaves_is_not_kept():
    value = {"max_entries": 128, "evict_to": 64, "evict_at": -1}
    assert planned(value, 100, 200).evictions[0].protected == ()
