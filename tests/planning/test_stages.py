"""The plans of a text that grows."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from probkv_vllm.options import OptionError, ServerOptions
from probkv_vllm.options.ask import Instruction
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.planning.admission import Admission
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.planners import plan
from probkv_vllm.planning.stages import NEVER

GEOMETRY = Geometry(layers=4, kv_heads=2, head_size=64, block_size=16, itemsize=2, model_kv_heads=2)
SERVER = ServerOptions.parse({})
KNOWN = {"role_spans": ((20, 90),), "instruction": Instruction(first=(1, 2), later=(3,))}

OPTIONS = st.tuples(
    st.sampled_from([{"ratio": 0.1}, {"ratio": 0.75}, {"budget": 40}, {"budget": 600}]),
    st.fixed_dictionaries(
        {"segment": st.sampled_from([64, 256])},
        optional={
            "preset": st.sampled_from(["compact", "documents", "recent"]),
            "evict_from": st.sampled_from([16, 300]),
            "keep_first": st.just(100),
            "keep_roles": st.sampled_from([["user"], ["assistant"]]),
            "min_prompt_tokens": st.just(900),
        },
    ),
).map(lambda parts: parts[0] | parts[1] | {"evict_generated": True})
POINTS = st.sampled_from([{}, {"evict_at": -1}, {"evict_at": "auto"}])


def ask(options):
    return SERVER.ask(options).model_copy(update=KNOWN)


def stages_of(options, tokens, max_tokens):
    return Admission(SERVER, GEOMETRY, 10**6).stages(ask(options), tokens, max_tokens)


@given(OPTIONS, POINTS, st.integers(100, 900), st.integers(1, 1200), st.data())
@settings(max_examples=150)
def test_a_text_has_the_plan_of_a_prompt_of_its_length(options, point, tokens, answer, data):
    options.pop("keep_roles", None)
    stages = stages_of(options | point, tokens, answer)
    length = data.draw(st.integers(tokens, stages.longest))
    before, now = (
        plan(ask(options | {"evict_at": "auto"}), n, 1, GEOMETRY) for n in (tokens, length)
    )
    has_passed = now.point > max(stages.first.point, before.point)
    assert stages.at(length).evictions == (now if has_passed else stages.first).evictions
    last = min(stages.change_after(length) - 1, stages.longest)
    assert stages.at(last).evictions == stages.at(length).evictions


@given(OPTIONS, POINTS, st.integers(100, 900), st.integers(1, 1500))
@settings(max_examples=300)
def test_the_peak_covers_every_stage(options, point, tokens, answer):
    stages, length, peaks = stages_of(options | point, tokens, answer), tokens, []
    while length != NEVER:
        planned, length = stages.at(length), stages.change_after(length)
        peaks.append(planned.peak_blocks(min(length - 1, stages.longest)))
    assert max(peaks) <= stages.peak_blocks()
    if options.get("ratio") == 0.75 and not options.keys() & {"keep_roles", "keep_first"}:
        assert max(peaks) == stages.peak_blocks()


def test_keep_roles_protects_the_assistants_own_answer():
    options = {"preset": "compact", "segment": 256, "keep_roles": ["assistant"]}
    options |= {"evict_generated": True}
    assert [each.keep for each in stages_of(options, 100, 1000).last.evictions][1:] == [256, 256]


def test_an_answer_is_admitted_on_its_compressed_peak():
    admission = Admission(SERVER, GEOMETRY, blocks=200)
    assert not admission.admit(ask("compact"), 100, 8000).skipped
    with pytest.raises(OptionError, match="cannot fit"):
        admission.admit(ask({"preset": "compact", "evict_generated": False}), 100, 8000)


def on(**engine):
    return SERVER.on(Capabilities(**engine))


def test_an_answer_stays_whole_past_the_segments_that_the_server_takes():
    admission = Admission(on(most_segments=5), GEOMETRY, 10**6)
    asked = admission.admit(ask({"preset": "compact", "segment": 256}), 100, 8000)
    stages = admission.stages(asked, 100, 8000)
    assert (stages.last.point, stages.change_after(1536)) == (1280, NEVER)
    assert stages.peak_blocks() == stages.last.peak_blocks(8099)


def test_compact_leaves_the_answer_where_each_border_would_prefill_it_all():
    assert not on(resumes=False).ask("compact").options.evict_generated


def test_media_in_shared_memory_are_sent_once():
    asked = ask("compact").model_copy(update={"media": ((5, 45),)})
    admitted = Admission(on(resends_media=False), GEOMETRY, 10**6).admit(asked, 600, 8000)
    assert not admitted.options.evict_generated and "shared memory" in admitted.notes[0].text


@pytest.mark.parametrize(
    ("default", "own", "expected"),
    [
        (None, "compact", True),
        (None, {"preset": "compact", "ratio": 0.6}, True),
        (None, {"preset": "compact", "budget": 500}, False),
        (None, {"preset": "compact", "max_entries": 500}, False),
        (None, {"preset": "compact", "segment": 0}, False),
        (None, {"preset": "compact", "keep_roles": ["user"]}, False),
        (None, {"ratio": 0.75}, False),
        (None, {"ratio": 0.75, "preset": "documents"}, False),
        ({"preset": "compact", "evict_generated": False}, "compact", False),
        ({"ratio": 0.5, "evict_generated": True}, {"ratio": 0.75}, True),
        ({"ratio": 0.5, "evict_generated": True}, {"max_entries": 500}, False),
        ({"ratio": 0.5, "evict_generated": True}, {"preset": "recent"}, False),
    ],
)
def test_who_evicts_the_answer(default, own, expected):
    asked = ServerOptions.parse({"default": default}).ask(own)
    assert asked.options.evict_generated == expected
    assert not [note for note in asked.notes if "evict_generated" in note.text]


@pytest.mark.parametrize("own", [{"max_entries": 500}, {"ratio": 0.5, "preset": "recent"}])
def test_it_is_refused_without_segments(own):
    with pytest.raises(OptionError, match="evict_generated needs segments"):
        SERVER.ask(own | {"evict_generated": True})


def test_prompt_logprobs_stay_exact_unless_the_request_itself_names_it():
    assert not SERVER.ask("compact", exact_prompt=True).options.segment
    assert SERVER.ask({"ratio": 0.5, "evict_generated": True}, exact_prompt=True).options.segment


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        (None, "needed"),
        (True, "needed"),
        ({"seed": 1}, "needed"),
        (0.5, "always"),
        ("compact", "always"),
    ],
)
def test_when_goes_with_the_amount(own, expected):
    server = ServerOptions.parse({"default": {"preset": "compact", "when": "needed"}})
    assert server.ask(own).options.when == expected
