import re

import pytest
import yaml

from probkv_vllm.options import ServerOptions
from probkv_vllm.tools.advice.agreement import Pair, identifiers
from probkv_vllm.tools.advice.answers import Answer, Call
from probkv_vllm.tools.advice.outcomes import Measure
from probkv_vllm.tools.advice.verdict import change, decide
from probkv_vllm.tools.quality.intervals import Estimate


def answer(text, *arguments, request=0, setting="plain", blocks_after=None):
    """To a prompt of 100 blocks that it shares with no other."""
    report = {"applied": True, "start": 0, "tokens": 1584, "options": {"segment": 0}}
    return Answer(
        request=request,
        digest="",
        setting=setting,
        text=text,
        calls=[Call(name="find", arguments=each) for each in arguments],
        prompt_tokens=1600,
        answer_tokens=1,
        blocks=[request] * 99,
        report=report | {"blocks_after": blocks_after} if blocks_after else None,
    )


def outcome(count, changed, saved=0, plain="Yes.", other="No.", numbered=0):
    """The first `changed` answers differ, and the first `numbered` plain ones hold a number."""
    compressed = {"setting": f"saves {saved}", "blocks_after": saved and 99 - saved}
    pairs = []
    for n in range(count):
        text = f"{plain} 42" if n < numbered else plain
        changing = answer(other if n < changed else text, request=n, **compressed)
        pairs.append(Pair(answer(text, request=n), changing))
    measure = Measure({n: n for n in range(count)}, block_size=16, least_overlap=1)
    return measure.outcome(pairs, {"ratio": saved / 100})


def verdict(count, *candidates, rerun=0, tolerance=0.1, **texts):
    outcomes = [outcome(count, *each, **texts) for each in candidates]
    return decide(outcomes, outcome(count, rerun, **texts), tolerance, count)


def test_the_greatest_saving_within_the_tolerance_is_recommended():
    candidates = (2, 20), (6, 45), (60, 70)
    found = verdict(200, *candidates)
    assert (found.kind, found.setting) == ("recommended", "saves 45")
    assert "It saves 45% [45, 45] of the memory" in found.explanation
    config = yaml.safe_load(found.config)["additional-config"]["probkv"]
    assert ServerOptions.parse(config).default == {"ratio": 0.45}
    assert verdict(200, *candidates, tolerance=0.4).setting == "saves 70"


@pytest.mark.parametrize(
    ("count", "changed", "saved", "rerun", "kind"),
    [
        (10, 0, 0, 0, "too_small"),
        (25, 0, 50, 0, "too_small"),
        (200, 18, 50, 0, "too_small"),
        (200, 60, 50, 0, "does_not_pay"),
        (200, 60, 50, 60, "recommended"),
        (200, 0, 0, 0, "does_not_pay"),
        (200, 0, 3, 0, "does_not_pay"),
    ],
)
def test_only_what_the_intervals_show_is_recommended(count, changed, saved, rerun, kind):
    found = verdict(count, (changed, saved), rerun=rerun)
    assert (found.kind, bool(found.config)) == (kind, kind == "recommended")


def test_a_setting_that_loses_the_few_numbers_is_not_recommended():
    found = verdict(200, (4, 50), numbered=5)
    assert (found.kind, found.config) == ("does_not_pay", None)
    assert re.search(r"80% \[.{6}\] of the numbers", found.explanation)


def test_a_difference_of_shares_has_newcombe_s_interval():
    # 56 of 70 against 48 of 80, with their Wilson intervals.
    found = change(Estimate(0.6, 0.4905, 0.7004), Estimate(0.8, 0.6918, 0.8770))
    assert found == pytest.approx((0.2, 0.0524, 0.3339), abs=1e-3)


@pytest.mark.parametrize(
    ("plain", "other", "same"),
    [
        (["The Broncos."], ["the  Broncos"], True),
        (["Ada beat Bo."], ["Bo beat Ada."], False),
        (["It is 3.5"], ["It is 35"], False),
        (["It is 3"], ["It is -3"], False),
        (["a = b + c"], ["a = b - c"], False),
        (["", '{"a": 1, "b": 2}'], ["", '{"b":2,"a":1}'], True),
        (["", '{"a": "x"}'], ["", '{"a": "y"}'], False),
        (["", "{}"], ["", "{}", "{}"], False),
    ],
)
def test_an_answer_is_the_same_if_its_words_numbers_and_calls_are(plain, other, same):
    assert Pair(answer(*plain), answer(*other)).is_same(1) == same


def test_a_lower_overlap_allows_other_words_but_no_other_number():
    plain = answer("She won the race in 1999 by far")
    assert Pair(plain, answer("She took the race in 1999 by far")).is_same(0.8)
    assert not Pair(plain, answer("She won the race in 1998 by far")).is_same(0.8)


def test_identifiers_are_found_and_ordinary_words_are_not():
    text = (
        "1. Mail ada@example.org, e.g. about well-known A-17.\n2. getUser in src/main.py: 1,200在9"
    )
    assert identifiers(answer(text, '{"id": "x_y"}')) == {
        *("ada@example.org", "A-17", "getUser", "src/main.py", "1,200", "9", "x_y")
    }
