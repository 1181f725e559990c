"""Evicting again and again under `max_entries`, and under memory pressure."""

import pytest

from tests.support import replay
from tests.support.models import random_tokens
from tests.support.servers import all_at_once

CAPPED = {"preset": "recent", "max_entries": 96, "evict_to": 60, "report": "entries"}


@pytest.mark.parametrize(
    "options",
    [{}, {"scope": "global"}, {"preset": "topk_tova"}, {"preset": "topk_streaming_llm"}],
    ids=str,
)
def test_evictions_in_prefill_and_decode_match_transformers(server, options):
    prompt, compression = random_tokens(150, seed=40), CAPPED | options
    answer = server.generate(prompt, compression, 70)
    reports = replay.every_eviction(server, prompt, answer, compression, [96, 132, 168, 204])
    assert [report["entries_kept"] for report in reports] == [60 * 4] * 4
    replay.assert_matches(server.model, prompt, answer, reports)


def test_weights_compound(server):
    prompt = random_tokens(140, seed=41)
    answer = server.generate(prompt, CAPPED, 1)
    first, second = replay.every_eviction(server, prompt, answer, CAPPED, [96, 132])
    before, after = (
        dict(zip(report["positions"][0][0], report["log_weights"][0][0], strict=True))
        for report in (first, second)
    )
    survivors = [position for position in after if position < 96]
    assert all(after[position] >= before[position] for position in survivors)
    assert any(after[position] > before[position] > 0 for position in survivors)


def test_ratio_applies_at_its_point_between_rolling_evictions(server):
    prompt, compression = random_tokens(121, seed=42), CAPPED | {"ratio": 0.75, "evict_from": 16}
    answer = server.generate(prompt, compression, 4)
    assert (answer.report["evictions"], answer.report["entries_kept"]) == (2, 26 * 4)
    # The same protection, which the smaller budget has shrunk.
    rolling_only = answer.report["options"] | {"ratio": None}
    reports = replay.every_eviction(server, prompt, answer, rolling_only, [112, 120])
    replay.assert_matches(server.model, prompt, answer, reports)


def test_request_that_stays_under_its_cap_says_so(server):
    report = server.generate(random_tokens(20), {"max_entries": 64}).report
    assert not report["applied"]
    assert "max_entries" in report["reason"]


def test_answers_survive_preemption(operator_server):
    """The answers are twice as long as admission expects, so they overflow the pool's 128 blocks
    in whatever order they arrive. By priority, the compressed ones are preempted first."""
    server = operator_server
    prompts = [random_tokens(100, seed=50 + number) for number in range(9)]
    rolling = {"max_entries": 128, "evict_to": 64, "evict_at": -1, "report": "entries"}
    kinds = [False, {"ratio": 0.5, "evict_at": -1, "report": "entries"}, rolling]
    before = server.metric("vllm:num_preemptions_total")
    answers = all_at_once(
        9, lambda i: server.generate(prompts[i], kinds[i % 3], 540, priority=i % 3)
    )
    assert server.metric("vllm:num_preemptions_total") > before
    assert server.usage_when_idle() == 0
    for number, (prompt, answer) in enumerate(zip(prompts, answers, strict=True)):
        reports = None
        if number % 3 == 2:
            reports = replay.every_eviction(server, prompt, answer, rolling, range(128, 640, 64))
        replay.assert_matches(server.model, prompt, answer, reports)
