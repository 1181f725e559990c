"""One server for all that is unusual: two data-parallel engines, float16, blocks of 32, no prefix
cache, and Cohere's route."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest

from probkv_vllm.server.routes import LET_THROUGH, MESSAGES
from probkv_vllm.tools.advice.replay import block_size
from probkv_vllm.tools.client import Client
from tests.server.calls import get, post
from tests.support import replay
from tests.support.models import random_tokens
from tests.support.options import recent
from tests.support.servers import FORKED, running

pytestmark = pytest.mark.xdist_group("large")

ENTRIES = {"report": "entries"}


@pytest.fixture(scope="module")
def api(tiny_llama, logs):
    arguments = ["--dtype=float16", "--data-parallel-size=2", "--block-size=32"]
    arguments += ["--no-enable-prefix-caching", "--num-gpu-blocks-override=33"]
    arguments += ["--max-model-len=1024"]
    env = FORKED | {"VLLM_ENABLE_COHERE_API": "1"}
    with running(tiny_llama, *arguments, env=env, log=logs / "unusual.log") as server:
        yield server


def test_data_parallel_engines_both_compress(api):
    prompts = [random_tokens(150, seed) for seed in range(12)]
    with ThreadPoolExecutor(12) as clients:
        answers = list(
            clients.map(lambda prompt: api.generate(prompt, recent(0.7, **ENTRIES)), prompts)
        )
    for prompt, answer in zip(prompts, answers, strict=True):
        assert answer.report["blocks_before"] == 5
        replay.assert_matches(api.model, prompt, answer, tolerance=0.05)
    assert all(api.metric("vllm:generation_tokens_total", engine=engine) for engine in "01")


def test_request_must_fit_one_data_parallel_engine(api):
    body = {"prompt": random_tokens(1000), "max_tokens": 1, "kv_compression": recent(0.5)}
    refused = api.post("/v1/completions", body)
    assert refused.status_code == 400
    assert "has 32" in refused.json()["error"]["message"]


def test_float16_survives_weights_above_a_million(api):
    prompt = random_tokens(300, seed=22)
    answer = api.generate(prompt, recent(0.9, weight_temperature=0.1, **ENTRIES))
    largest = max(w for layer in answer.report["log_weights"] for head in layer for w in head)
    assert largest > math.log(1e6)
    replay.assert_matches(api.model, prompt, answer, tolerance=0.05)


def test_every_other_route_with_a_body_refuses_the_field(api):
    paths = get(api, "/openapi.json").json()["paths"]
    others = {path for path, methods in paths.items() if "requestBody" in methods.get("post", {})}
    others -= {*LET_THROUGH, MESSAGES}
    assert {"/generative_scoring", "/inference/v1/generate", "/cohere/v2/chat"} <= others
    for route in others:
        response = post(api, route, kv_compression=0.5)
        assert response.status_code == 400
        assert f"not supported on {route}" in response.text


def test_advise_finds_the_block_size(api):
    assert block_size(Client(api.url)) == 32
