"""Tensor parallelism, and LoRA, which shares its servers."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from tests.support import models, probes, replay
from tests.support.models import random_tokens
from tests.support.servers import FORKED, running

pytestmark = pytest.mark.xdist_group("large")

ENTRIES = {"ratio": 0.7, "preset": "recent", "report": "entries", "evict_at": -1}


@pytest.fixture(scope="module", params=[2, 1], ids=["a KV head each", "one KV head for both"])
def two_ranks(request, tmp_path_factory, logs, outside_proposals):
    model = models.save(models.llama(kv_heads=request.param), tmp_path_factory.mktemp("ranks"))
    arguments = ["--dtype=float32", "--tensor-parallel-size=2", "--max-model-len=1024"]
    arguments += ["--enable-lora"]
    env = FORKED | outside_proposals | {"VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1"}
    with running(model, *arguments, env=env, log=logs / f"ranks-{request.param}.log") as server:
        yield server, request.param


@pytest.mark.parametrize(
    ("preset", "segment"), [("balanced", 96), ("documents", 96), ("paper", 0), ("topk_tova", 0)]
)
def test_two_ranks_match_transformers_given_their_entries(two_ranks, preset, segment):
    (server, kv_heads), prompt = two_ranks, random_tokens(201, seed=60)
    options = ENTRIES | {"preset": preset, "segment": segment}
    miss, hit = (server.generate(prompt, options) for _ in range(2))
    assert [len(layer) for layer in miss.report["positions"]] == [kv_heads] * 2
    assert miss.report["entries_before"] == 200 * 2 * kv_heads
    assert hit.report == miss.report | {"reused": True, "reused_tokens": 200}
    for answer in (miss, hit):
        replay.assert_matches(server.model, prompt, answer)


def test_two_ranks_quantise_their_heads_and_a_shared_one_alike(two_ranks):
    options = ENTRIES | {"preset": "compact", "segment": 96}
    replay.assert_quantised_matches(two_ranks[0], random_tokens(201, seed=67), options)


def test_two_ranks_score_with_all_of_the_layers_query_heads(two_ranks):
    (server, kv_heads), prompt = two_ranks, random_tokens(201, seed=61)
    for proposal in ("tova", "min_var"):
        options = ENTRIES | {"preset": "topk_tova", "proposal": proposal, "keep_last": 0}
        report = server.generate(prompt, options, 1).report
        best = replay.scores(server.model, prompt[:-1], proposal, 1).topk(60).indices.sort().values
        assert report["positions"] == best.tolist()
        assert best.shape[1] == kv_heads


@pytest.mark.parametrize("proposal", ["echo", "replay", "kvzip"])
def test_two_ranks_probe_with_all_of_a_heads_queries(two_ranks, proposal):
    (server, _), prompt = two_ranks, random_tokens(101, seed=64)
    options = {"ratio": 0.6, "preset": "topk_kvzip", "proposal": proposal, "scope": "head"}
    report = server.generate(prompt, options | {"keep_first": 0, "report": "entries"}, 1).report
    best = probes.scores(server.model, prompt, report, 0, 100).topk(40).indices.sort().values
    assert report["positions"] == best.tolist()


@pytest.mark.parametrize("preset", ["balanced", "documents"])
def test_lora_adapter_probes_with_its_own_weights(two_ranks, tmp_path, preset):
    (server, _), prompt = two_ranks, random_tokens(193, seed=65)
    adapter, merged = models.save_adapter(server.model, tmp_path)
    body = {"lora_name": preset, "lora_path": adapter}
    server.post("/v1/load_lora_adapter", body).raise_for_status()
    options = {"ratio": 0.75, "preset": preset, "segment": 96, "scope": "head", "sampler": "top_k"}
    options |= {
        "keep_first": 0,
        "keep_last": 0,
        "window_mix": 0,
        "report": "entries",
        "evict_at": -1,
    }
    with ThreadPoolExecutor(2) as clients:  # Beside a request for the base model.
        base = clients.submit(server.generate, prompt, options)
        answer = replace(server, model=preset).generate(prompt, options)
    replay.assert_matches(server.model, prompt, base.result())
    replay.assert_matches(merged, prompt, answer)
    best = probes.scores(merged, prompt, answer.report, 96, 192).topk(24).indices.sort().values + 96
    assert [[head[24:] for head in layer] for layer in answer.report["positions"]] == best.tolist()


def test_a_proposal_that_fails_on_one_rank_holds_up_neither(two_ranks):
    (server, _), options = two_ranks, ENTRIES | {"proposal": "one_sided"}
    for tokens, reason in [(201, "proposal_failed"), (101, "proposal_failed"), (51, None)]:
        prompt = random_tokens(tokens, seed=66)
        answer = server.generate(prompt, options)
        assert answer.report.get("reason_code") == reason
        replay.assert_matches(server.model, prompt, answer)


def test_two_ranks_roll(two_ranks):
    (server, _), prompt = two_ranks, random_tokens(100, seed=62)
    options = {"max_entries": 64, "scope": "global", "proposal": "tova", "report": "entries"}
    answer = server.generate(prompt, options, 20)
    reports = replay.every_eviction(server, prompt, answer, options, [64, 80, 96, 112])
    replay.assert_matches(server.model, prompt, answer, reports)


@pytest.mark.parametrize("length", [12, 100])
def test_lora_adapter_packs_its_own_copy(two_ranks, tmp_path, length):
    (server, _), prompt, name = two_ranks, random_tokens(length, seed=63), f"adapter-{length}"
    adapter, merged = models.save_adapter(server.model, tmp_path)
    server.post(
        "/v1/load_lora_adapter", {"lora_name": name, "lora_path": adapter}
    ).raise_for_status()
    server.generate(prompt, ENTRIES)
    for reused in (False, True):
        answer = replace(server, model=name).generate(prompt, ENTRIES)
        assert answer.report["reused"] == reused
        replay.assert_matches(merged, prompt, answer)
