from dataclasses import replace

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from probkv_vllm.options import ServerOptions
from probkv_vllm.tools.advice.advice import Comparison
from probkv_vllm.tools.advice.answers import PLAIN, RERUN, Header
from probkv_vllm.tools.advice.policy import changed
from tests.support.answers import answer, drawn

HEADER = Header(model="m", block_size=16)
SAVES = {"mild": 20, "bold": 60}
DEFAULTS = {name: {"preset": "balanced", "ratio": saved / 100} for name, saved in SAVES.items()}


def advise(tolerance=0.1, **kinds):
    return compare(**kinds).advice(HEADER, tolerance, 1, [])


def compare(**kinds):
    """A kind is its sample's size and weight, and the answers that each setting changes.

    With None for those, its requests are left alone.
    """
    requests, answers = [], {}
    for name, (count, weight, *changes) in kinds.items():
        for n in range(count):
            requests.append(drawn(at := len(requests), name, weight))
            answers[at, PLAIN] = answers[at, RERUN] = answer("Yes.", request=at)
            for (setting, saved), lost in zip(SAVES.items(), changes, strict=True):
                text = "No." if n < (lost or 0) else "Yes."
                answers[at, setting] = answer(text, request=at, saved=0 if lost is None else saved)
    return Comparison(requests, answers, DEFAULTS)


def served(advice):
    """The ratio that each kind gets from a server with the config, and that the default has."""
    config = yaml.safe_load(advice.verdict.config)["additional-config"]["probkv"]
    presets = {kind.name: kind.preset for kind in advice.kinds} | {"default": None}
    asks = {name: ServerOptions.parse(config).ask(None, preset) for name, preset in presets.items()}
    return {name: ask and ask.options.ratio for name, ask in asks.items()}


def test_the_default_suits_every_kind_and_one_that_bears_more_gets_a_preset():
    advice = advise(chat=(100, 1, 0, 2), tools=(100, 1, 1, 40), short=(5, 1, None, None))
    assert served(advice) == {"default": 0.2, "chat": 0.6, "tools": 0.2, "short": 0.2}
    assert advice.verdict.headline == "Switch on mild, and a preset for chat."
    assert advice.together.memory_saved.value == pytest.approx((60 + 20) / 205)
    assert changed(advice.kinds).value == pytest.approx((2 + 1) / 205)


def test_requests_that_are_left_alone_do_not_hide_the_harm_to_others():
    advice = advise(short=(100, 50, None, None), documents=(100, 1, 30, 50))
    assert advice.outcomes[0].same.value == pytest.approx(1 - 50 / 5100)
    assert (advice.verdict.kind, advice.verdict.config) == ("does_not_pay", None)
    assert advice.verdict.explanation.startswith("For documents: Every setting")


def test_there_is_no_default_if_any_kind_would_suffer_from_it():
    advice = advise(chat=(100, 50, 0, 0), tools=(100, 1, 30, 50))
    assert served(advice) == {"default": None, "chat": 0.6, "tools": None}


@pytest.mark.parametrize(("weight", "default"), [(20, 0.6), (0.1, None)])
def test_a_kind_with_too_few_stays_plain_and_if_it_is_common_bars_a_default(weight, default):
    advice = advise(chat=(100, weight, 0, 0), tools=(10, 1, 0, 0))
    assert served(advice) == {"default": default, "chat": 0.6, "tools": None}
    assert {kind.name: kind.verdict.kind for kind in advice.kinds}["tools"] == "too_small"


CHANGES = st.none() | st.integers(0, 8)
KIND = st.tuples(st.sampled_from([1, 10, 25, 50]), st.sampled_from([1, 30]), CHANGES, CHANGES)


@settings(max_examples=60)
@given(st.dictionaries(st.sampled_from("abc"), KIND, min_size=1), st.sampled_from([0.15, 0.3]))
def test_any_config_keeps_each_kind_and_all_together_within_the_tolerance(kinds, tolerance):
    advice = advise(tolerance, **kinds)
    assert bool(advice.verdict.config) == any(kind.verdict.setting for kind in advice.kinds)
    assert changed(advice.kinds).high <= tolerance
    for name, ratio in served(advice).items() if advice.verdict.config else ():
        # A request of any kind may reach the default.
        for count, _, *changes in kinds.values() if name == "default" else [kinds[name]]:
            lost = dict(zip((0.2, 0.6), changes, strict=True)).get(ratio) or 0
            assert min(lost, count) / count <= tolerance + 1e-9


@pytest.mark.parametrize(("refused", "default"), [(2, "bold"), (50, None)])
def test_traffic_that_the_server_refused_may_all_change_under_a_default(refused, default):
    unanswered = [drawn(1000 + n, "tools") for n in range(refused)]
    advice = replace(compare(chat=(100, 1, 0, 0)), refused=unanswered).advice(HEADER, 0.1, 1, [])
    assert (advice.verdict.setting, served(advice)["chat"]) == (default, 0.6)
    assert f"tools, with {refused / (100 + refused):.1%} of the traffic" in advice.notes[-1]


def test_kinds_that_would_each_hold_a_copy_of_their_documents_gain_nothing():
    comparison = compare(search=(100, 1, 0, 0), legal=(100, 1, 0, 50))
    for (position, _), each in comparison.answers.items():
        each.blocks = [position % 100] * 99
    advice = comparison.advice(HEADER, 0.1, 1, [])
    assert advice.together.memory_saved.value == pytest.approx(-0.2, abs=0.02)
    assert (advice.verdict.kind, advice.verdict.config) == ("does_not_pay", None)


def test_requests_that_a_preset_would_refuse_are_counted():
    comparison = compare(chat=(100, 1, 0, 0), tools=(100, 1, 50, 50))
    for position in range(30):
        comparison.answers[position, "bold"].report = None
    assert "which is 30 of the sample" in comparison.advice(HEADER, 0.1, 1, []).verdict.explanation
