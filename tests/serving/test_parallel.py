"""Tensor and data parallelism, and LoRA, which shares their servers."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from tests.support import models, replay
from tests.support.models import random_tokens
from tests.support.servers import running

ENTRIES = {"ratio": 0.7, "report": "entries"}


@pytest.fixture(scope="module", params=[2, 1], ids=["a KV head each", "one KV head for both"])
def two_ranks(request, tmp_path_factory, logs):
    model = models.save(models.llama(kv_heads=request.param), tmp_path_factory.mktemp("ranks"))
    arguments = ["--dtype=float32", "--tensor-parallel-size=2", "--max-model-len=1024"]
    arguments += ["--enable-lora"]
    env = {"VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1"}
    with running(model, *arguments, env=env, log=logs / f"ranks-{request.param}.log") as server:
        yield server, request.param


@pytest.mark.parametrize("preset", ["balanced", "paper", "topk_tova"])
def test_two_ranks_match_transformers_given_their_entries(two_ranks, preset):
    (server, kv_heads), prompt = two_ranks, random_tokens(201, seed=60)
    miss, hit = (server.generate(prompt, ENTRIES | {"preset": preset}) for _ in range(2))
    assert [len(layer) for layer in miss.report["positions"]] == [kv_heads] * 2
    assert miss.report["entries_before"] == 200 * 2 * kv_heads
    assert hit.report == miss.report | {"reused": True}
    for answer in (miss, hit):
        replay.assert_matches(server.model, prompt, answer)


def test_two_ranks_score_with_all_of_the_layers_query_heads(two_ranks):
    (server, kv_heads), prompt = two_ranks, random_tokens(201, seed=61)
    for proposal in ("tova", "min_var"):
        options = {"preset": "topk_tova", "proposal": proposal, "keep_last": 0, **ENTRIES}
        report = server.generate(prompt, options, 1).report
        best = replay.scores(server.model, prompt[:-1], proposal, 1).topk(60).indices.sort().values
        assert report["positions"] == best.tolist()
        assert best.shape[1] == kv_heads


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


def test_data_parallel_engines_both_compress(half_server):
    server, prompts = half_server, [random_tokens(150, seed) for seed in range(12)]
    with ThreadPoolExecutor(12) as clients:
        answers = list(clients.map(lambda prompt: server.generate(prompt, ENTRIES), prompts))
    for prompt, answer in zip(prompts, answers, strict=True):
        assert answer.report["blocks_before"] == 5
        replay.assert_matches(server.model, prompt, answer, tolerance=0.05)
    assert all(server.metric("vllm:generation_tokens_total", engine=engine) for engine in "01")


def test_request_must_fit_one_data_parallel_engine(half_server):
    body = {"prompt": random_tokens(1000), "max_tokens": 1, "kv_compression": 0.5}
    refused = half_server.post("/v1/completions", body)
    assert refused.status_code == 400
    assert "has 32" in refused.json()["error"]["message"]
