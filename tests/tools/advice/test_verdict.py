import re

import pytest

from probkv_vllm.tools.advice.agreement import Pair, identifiers
from probkv_vllm.tools.advice.outcomes import Measure
from probkv_vllm.tools.advice.verdict import change, decide, groups_needed, too_few
from probkv_vllm.tools.quality.intervals import Estimate
from tests.support.answers import answer, drawn


def outcome(count, changed, saved=0, plain="Yes.", other="No.", numbered=0):
    """The first `changed` answers differ, and the first `numbered` plain ones hold a number."""
    compressed = {"saved": saved}
    pairs = []
    for n in range(count):
        text = f"{plain} 42" if n < numbered else plain
        changing = answer(other if n < changed else text, request=n, **compressed)
        pairs.append(Pair(answer(text, request=n), changing))
    measure = Measure({n: drawn(n) for n in range(count)}, block_size=16, least_overlap=1)
    return measure.outcome(f"saves {saved}", pairs, {"ratio": saved / 100})


def verdict(count, *candidates, rerun=0, tolerance=0.1, **texts):
    outcomes = [outcome(count, *each, **texts) for each in candidates]
    return decide(outcomes, outcome(count, rerun, **texts), tolerance, [*map(drawn, range(count))])


def test_the_greatest_saving_within_the_tolerance_is_recommended():
    candidates = (2, 20), (6, 45), (60, 70)
    found = verdict(200, *candidates)
    assert (found.kind, found.setting) == ("recommended", "saves 45")
    assert "It saves 45% [45, 45] of the memory" in found.explanation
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
    assert (found.kind, bool(found.setting)) == (kind, kind == "recommended")


@pytest.mark.parametrize(("tolerance", "needed"), [(0.05, 73), (0.1, 35), (0.5, 20)])
def test_the_size_that_is_asked_for_is_the_least_that_can_pass(tolerance, needed):
    assert groups_needed(tolerance) == needed
    assert verdict(needed, (0, 50), tolerance=tolerance).kind == "recommended"
    short = verdict(needed - 1, (0, 50), tolerance=tolerance)
    assert short.kind == "too_small" and f"takes {needed} " in short.explanation


def test_a_noisy_rerun_takes_as_many_as_is_said():
    assert 70 < groups_needed(0.1, same=0.9) <= 80
    assert verdict(70, (7, 50), rerun=7).kind == "too_small"
    assert verdict(80, (8, 50), rerun=8).kind == "recommended"


def test_uneven_groups_count_for_less_and_a_larger_log_is_pointed_out():
    sample = [drawn(n, weight=2)._replace(group=n // 8 if n < 32 else n) for n in range(68)]
    found = too_few(sample, 0.1)
    assert "has 40, which count as 15" in found and "raise --samples" in found


def test_a_setting_that_loses_the_few_numbers_is_not_recommended():
    found = verdict(200, (4, 50), numbered=5)
    assert (found.kind, found.setting) == ("does_not_pay", None)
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


@pytest.mark.parametrize(
    ("rerun", "other", "shown"),
    [
        ("Pay 42 now.", "Pay 42 soon.", True),
        ("Pay 42 soon.", "Pay 42 soon.", False),
        ("Pay 42 soon.", "Send 42 today.", False),
        ("Pay 41 now.", "Pay 40 now.", False),
        ("Pay 42 soon.", "Pay 40 now.", True),
    ],
)
def test_a_change_that_a_rerun_also_made_is_no_worst_case(rerun, other, shown):
    plain = answer("Pay 42 now.")
    assert Pair(plain, answer(other)).is_worse_than(Pair(plain, answer(rerun)), 1) == shown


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
