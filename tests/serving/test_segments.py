"""Segments, echo and replay through a server, against transformers."""

import math

import pytest

from tests.support import probes, replay
from tests.support.models import random_tokens

ENTRIES = {"report": "entries", "evict_at": -1}
UNCAPPED = {"max_weight": 1e30, "window_mix": 0, "keep_last": 0, **ENTRIES}


def kept_between(report, first, end):
    return sum(first <= p < end for layer in report["positions"] for head in layer for p in head)


@pytest.mark.parametrize("preset", ["balanced", "documents"])
def test_served_scores_and_logprobs_match_transformers(served, preset):
    server, prompt = served
    segment = 16 * (len(prompt) // 40)
    answer = server.generate(
        prompt, {"ratio": 0.7, "preset": preset, "segment": segment} | UNCAPPED
    )
    assert answer.report["evictions"] >= 3
    probes.assert_served(server.model, prompt, answer.report)
    replay.assert_matches(server.model, prompt, answer)
    # The check can tell: the same entries, evicted all at once, would not pass.
    with pytest.raises(AssertionError):
        at_once = answer.report | {"borders": [answer.report["tokens"]]}
        replay.assert_matches(server.model, prompt, answer, [at_once])


@pytest.mark.parametrize("proposal", ["echo", "replay", "kvzip"])
@pytest.mark.parametrize(
    "options", [{"evict_from": 40, "evict_at": 250}, {"segment": 256}], ids=str
)
def test_probes_match_their_definitions(server, proposal, options):
    """The server's steps are 256 tokens, so a replay of that many takes two."""
    prompt = random_tokens(330, seed=70)
    options = {"ratio": 0.6, "proposal": proposal} | UNCAPPED | options
    answer = server.generate(prompt, options)
    probes.assert_served(server.model, prompt, answer.report)
    replay.assert_matches(server.model, prompt, answer)


def test_multinomial_draws_from_the_whole_pool_with_the_window_mixed_in(server):
    prompt, options = random_tokens(121, seed=71), {"sampler": "multinomial", "window_mix": 0.3}
    options |= {"ratio": 0.5, "keep_first": 0, "keep_last": 0, **ENTRIES}
    report = server.generate(prompt, options, 1).report
    echo = probes.scores(server.model, prompt, report, 0, 120)
    window = replay.pooled(replay.scores(server.model, prompt[:-1], "min_var_harmonic", 64))
    pi = 0.7 * echo / echo.sum() + 0.3 * window / window.sum(-1, keepdim=True) / 4
    replay.assert_served_proposal(report, pi)
    assert sum(sum(head) for layer in report["counts"] for head in layer) == report["samples"]


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "multinomial", "scope": "layer"},
        {"sampler": "top_k", "scope": "head"},
        {"proposal_temperature": 2, "uniform_mix": 0.1, "pooling": 5},
        {"preset": "topk_kvzip"},
        {"preset": "recent", "segment": 96},
        {"preset": "paper", "segment": 96},
        {"preset": "topk_keydiff", "segment": 96},
    ],
    ids=str,
)
def test_every_method_matches_segment_by_segment(server, options):
    prompt = random_tokens(300, seed=72)
    answer = server.generate(prompt, {"ratio": 0.7, **options, **ENTRIES})
    assert answer.report["evictions"] >= 3
    assert answer.report["samples"] is None
    replay.assert_matches(server.model, prompt, answer)


def test_window_of_a_later_segment_scores_that_segment_alone(server):
    prompt, options = random_tokens(257, seed=73), {"preset": "topk_h2o", "segment": 128}
    report = server.generate(
        prompt, {"ratio": 0.75, "proposal": "h2o", **options, **ENTRIES}
    ).report
    drawn = replay.attention_sums(server.model, prompt[:-1], [report | {"borders": [128]}], 128)
    best = drawn[..., 128:].topk(32).indices.sort().values + 128
    assert [[head[32:] for head in layer] for layer in report["positions"]] == best.tolist()


def test_ratio_applies_to_each_segment_and_a_budget_to_all(server):
    prompt = random_tokens(353, seed=74)
    by_ratio = server.generate(prompt, {"ratio": 0.75, **ENTRIES}, 1).report
    by_budget = server.generate(prompt, {"budget": 101, **ENTRIES}, 1).report
    segments = [(0, 128), (128, 256), (256, 352)]
    assert [kept_between(by_ratio, *each) for each in segments] == [4 * 32, 4 * 32, 4 * 24]
    assert [kept_between(by_budget, *each) for each in segments] == [4 * 36, 4 * 37, 4 * 28]


def test_ends_of_the_whole_range_are_protected_across_a_border(server):
    prompt, options = random_tokens(258, seed=75), {"keep_first": 20, "keep_last": 10}
    answer = server.generate(prompt, {"ratio": 0.7, "evict_from": 112, **options, **ENTRIES})
    for layer in answer.report["positions"]:
        for positions in layer:
            assert {*range(112, 132), *range(247, 257)} <= set(positions)
    replay.assert_matches(server.model, prompt, answer)


@pytest.mark.parametrize("most", [1, 3])
def test_no_weight_exceeds_max_weight(server, most):
    prompt, options = random_tokens(300, seed=76), {"ratio": 0.8, **ENTRIES}
    capped = server.generate(prompt, options | {"max_weight": most}, 1).report
    top_k = server.generate(prompt, options | {"sampler": "top_k"}, 1).report
    largest = max(w for layer in capped["log_weights"] for head in layer for w in head)
    assert math.log(most) - 0.1 < largest <= math.log(most) + 1e-6
    assert (capped["positions"] == top_k["positions"]) == (most == 1)


@pytest.mark.parametrize("preset", ["balanced", "documents"])
def test_request_that_shares_part_of_a_chain_answers_as_from_cold(server, preset):
    options, text = {"ratio": 0.75, "preset": preset, **ENTRIES}, random_tokens(500, seed=77)
    server.generate(text, options, 1)
    prompt = text[:300] + random_tokens(150, seed=78)
    warm, cold = (server.generate(prompt, options, cache_salt=salt) for salt in (None, "cold"))
    assert (warm.report["reused_tokens"], warm.report["reused"]) == (256, False)
    assert warm.report["positions"] == cold.report["positions"]
    replay.assert_same(warm, cold)


def test_tail_is_shared_by_compressed_requests_alone(server):
    prompt, options = random_tokens(600, seed=79), ENTRIES | {"ratio": 0.75, "evict_at": "auto"}
    first = server.generate(prompt, options)
    before = server.metric("vllm:prefix_cache_hits_total")
    second = server.generate(prompt, options)
    assert server.metric("vllm:prefix_cache_hits_total") - before == 592
    assert (second.report["tokens"], second.report["reused_tokens"]) == (256, 256)
    replay.assert_same(first, second)
    replay.assert_matches(server.model, prompt, second)
    replay.assert_matches(server.model, prompt, server.generate(prompt))


def test_replay_at_the_end_of_the_models_positions(server):
    report = server.generate(random_tokens(8190), {"ratio": 0.75, "preset": "documents"}, 1).report
    assert report["ratio"] == pytest.approx(0.75, abs=0.01)


def test_prompt_logprobs_stay_exact_unless_a_point_is_named(server):
    prompt = random_tokens(300, seed=80)
    body = {"prompt": prompt, "max_tokens": 1, "prompt_logprobs": 0, "kv_compression": 0.75}
    choice = server.post("/v1/completions", body).json()["choices"][0]
    assert choice["kv_compression"]["options"]["proposal"] == "min_var_harmonic"
    served = [next(iter(each.values()))["logprob"] for each in choice["prompt_logprobs"][1:]]
    expected = replay.next_logprobs(server.model, prompt[:-1])[range(299), prompt[1:]]
    assert served == pytest.approx(expected.tolist(), abs=replay.TOLERANCE)
