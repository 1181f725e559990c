"""The server against transformers, in float32."""

import pytest

from probkv_vllm.options.presets import PRESETS
from probkv_vllm.proposals import installed
from tests.support import replay
from tests.support.models import random_tokens
from tests.support.options import recent


def test_plain_request_matches(served):
    server, prompt = served
    answer = server.generate(prompt)
    assert answer.report is None
    replay.assert_matches(server.model, prompt, answer)


@pytest.mark.parametrize("preset", ["balanced", "recent", "paper"])
def test_compressed_request_matches_given_its_entries(served, preset):
    server, prompt = served
    answer = server.generate(
        prompt, {"ratio": 0.75, "preset": preset, "report": "entries", "evict_at": -1}
    )
    assert answer.report["ratio"] == pytest.approx(0.75, abs=0.04)
    replay.assert_matches(server.model, prompt, answer)
    # The check can tell: neither the full cache nor the same entries unweighted would pass.
    unweighted = [[[0.0] * len(head) for head in layer] for layer in answer.report["positions"]]
    for wrong in ([], [answer.report | {"log_weights": unweighted}]):
        with pytest.raises(AssertionError):
            replay.assert_matches(server.model, prompt, answer, wrong)


@pytest.mark.parametrize(
    "options",
    [
        *({"preset": preset} for preset in PRESETS if preset.startswith("topk_")),
        *(
            {"preset": "recent", "sampler": sampler, "scope": scope}
            for sampler in ("priority", "multinomial", "top_k")
            for scope in ("global", "layer", "head")
        ),
        {"evict_from": 40, "evict_at": 250},
        {"weight_temperature": 0.01},
    ],
    ids=str,
)
def test_every_method_matches_given_its_entries(server, options):
    prompt = random_tokens(300, seed=1)
    answer = server.generate(prompt, {"ratio": 0.6, "report": "entries", **options})
    assert answer.report["applied"]
    replay.assert_matches(server.model, prompt, answer)


def test_llama3_rope_scaling_matches(operator_server):
    prompt = random_tokens(300, seed=2)
    answer = operator_server.generate(prompt, {"ratio": 0.75, "report": "entries"})
    replay.assert_matches(operator_server.model, prompt, answer)


def test_prompt_logprobs_past_the_eviction_point_come_from_the_packed_cache(server):
    prompt = random_tokens(300, seed=3)
    compression = {"ratio": 0.75, "evict_at": 200, "report": "entries"}
    body = {"prompt": prompt, "max_tokens": 1, "prompt_logprobs": 0, "kv_compression": compression}
    choice = server.post("/v1/completions", body).json()["choices"][0]
    served = [next(iter(each.values()))["logprob"] for each in choice["prompt_logprobs"][1:]]
    expected = replay.next_logprobs(server.model, prompt[:-1], [choice["kv_compression"]])
    expected = expected[range(299), prompt[1:]].tolist()
    assert served == pytest.approx(expected, abs=replay.TOLERANCE)


def test_served_proposal_matches_attention_maps(served):
    server, prompt = served
    report = server.generate(
        prompt, {"ratio": 0.3, "preset": "paper", "report": "entries"}, 1
    ).report
    scores = replay.scores(server.model, prompt[:-1], "min_var_harmonic", len(prompt) - 1)
    replay.assert_served_proposal(report, scores / scores.sum(-1, keepdim=True))
    assert {sum(head) for layer in report["counts"] for head in layer} == {report["samples"]}


@pytest.mark.parametrize("proposal", sorted(installed().keys() - {"echo", "replay", "kvzip"}))
def test_every_proposal_matches_its_definition(server, proposal):
    prompt = random_tokens(300, seed=4)
    options = {"ratio": 0.3, "preset": "paper", "proposal": proposal, "window": 100}
    report = server.generate(prompt, options | {"report": "entries"}, 1).report
    scores = replay.scores(server.model, prompt[:-1], proposal, 100)
    replay.assert_served_proposal(report, scores / scores.sum(-1, keepdim=True))


def test_pooling_temperature_and_uniform_mix_apply_in_that_order(server):
    prompt = random_tokens(300, seed=5)
    options = recent(0.3, sampler="multinomial", scope="global", report="entries")
    options |= {"proposal_temperature": 2, "uniform_mix": 0.1}
    report = server.generate(prompt, options, 1).report
    scores = replay.scores(server.model, prompt[:-1], "min_var_harmonic", 64)
    scores[..., 4:-32] = replay.pooled(scores[..., 4:-32])
    pi = 0.9 * scores.sqrt() / scores.sqrt().sum(-1, keepdim=True) + 0.1 / 299
    replay.assert_served_proposal(report, pi, unprotected=range(4, 299 - 32))
