"""Quantised arenas on a real server, against transformers and an independent decoder."""

import openai
import pytest

from probkv_vllm.options.presets import PRESETS
from tests.support import arenas, replay
from tests.support.models import random_tokens
from tests.support.servers import all_at_once

COMPACT = {"preset": "compact", "report": "entries", "evict_at": -1}
CAPPED = {"max_entries": 64, "evict_to": 48, "keep_prompt": False, "keep_last": 8} | COMPACT


def test_the_answer_matches_transformers_given_what_the_arenas_hold(served):
    server, prompt = served
    answer, runs = replay.assert_quantised_matches(server, prompt, COMPACT | {"segment": 64})
    report = answer.report
    assert report["evictions"] >= 2
    for (layer, head), own in runs.items():
        assert [at for run in own for at in run[0]] == report["positions"][layer][head]
        assert [w for run in own for w in run[2].tolist()] == report["log_weights"][layer][head]
    with pytest.raises(AssertionError):  # The exact entries would not pass.
        replay.assert_matches(server.model, prompt, answer)


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "documents", "ratio": 0.75, "segment": 96, "bits": 4},
        {"preset": "recent", "budget": 1, "keep_first": 0, "keep_last": 0, "bits": 4},
        {"preset": "topk_keydiff", "ratio": 0.5, "bits": 4, "evict_from": 40},
    ],
    ids=["replay", "runs of one entry or none", "another proposal"],
)
def test_any_method_can_be_quantised(server, options):
    replay.assert_quantised_matches(server, random_tokens(250, seed=701), COMPACT | options)


@pytest.mark.parametrize("proposal", ["min_var_harmonic", "keydiff"])
def test_a_cap_evicts_a_quantised_arena_in_prefill_and_in_decode(server, proposal):
    prompt, options = random_tokens(100, seed=702), CAPPED | {"proposal": proposal}
    with arenas.recording(server) as runs:
        answer = server.generate(prompt, options, 20)
    reports = replay.every_eviction(server, prompt, answer, options, [80, 96, 112])
    replay.assert_matches(server.model, prompt, answer, reports, quantised=arenas.stored(runs))


def test_fifty_rolling_evictions_leave_a_survivor_as_the_first_did(server):
    with arenas.recording(server) as runs:
        answer = server.generate(random_tokens(80 + 49 * 16 + 1, seed=703), CAPPED, 1)
    assert answer.report["evictions"] == 50
    for first, *_, last in runs.values():
        survivors = sorted({*first[0]} & {*last[0]})
        assert len(survivors) >= 4
        before, after = (run[1].entries[[*map(run[0].index, survivors)]] for run in (first, last))
        assert (before - after).abs().max() < 1e-12


def test_an_arena_is_shared_only_in_its_own_format(server):
    prompt, same = (
        random_tokens(200, seed=704),
        COMPACT | {"evict_from": 16, "evict_at": 192, "ratio": 0.5},
    )
    kinds = [same, same | {"preset": "balanced"}]
    firsts = [server.generate(prompt, each) for each in kinds]
    assert [each.report["reused"] for each in firsts] == [False, False]
    assert firsts[0].report["entries_kept"] == firsts[1].report["entries_kept"]
    assert firsts[0].report["blocks_after"] < firsts[1].report["blocks_after"]
    for number, again in enumerate(all_at_once(4, lambda i: server.generate(prompt, kinds[i % 2]))):
        assert again.report["reused"]
        replay.assert_same(again, firsts[number % 2])


def test_true_is_compact_and_the_report_pins_it(server):
    prompt = random_tokens(600, seed=705)
    answer = server.generate(prompt, True)
    report, options = answer.report, answer.report["options"]
    assert (options["preset"], options["proposal"], options["bits"]) == ("compact", "echo", 4)
    assert report["ratio"] == pytest.approx(PRESETS["compact"].values["ratio"], abs=0.01)
    assert report["memory_ratio"] == report["blocks_after"] / report["blocks_before"] < 0.2
    assert server.generate(prompt, options).report["reused"]


def test_true_is_the_servers_default_where_there_is_one(default_server):
    options = default_server.generate(random_tokens(1400, seed=706), True, 1).report["options"]
    assert (options["ratio"], options["bits"]) == (0.75, None)


def test_the_multinomial_sampler_cannot_be_quantised(server):
    with pytest.raises(openai.BadRequestError, match="bits leaves no room for the multinomial"):
        server.generate(random_tokens(99), {"preset": "paper", "ratio": 0.5, "bits": 4})
