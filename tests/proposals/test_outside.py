"""A separate package's proposals, on a model whose positions are learned and so rule echo out."""

import json
import os
import subprocess
import sys

import pytest
import requests
import torch
from transformers import GPT2Config

from tests.support import models, replay
from tests.support.models import random_tokens
from tests.support.servers import FORKED, running

OPERATOR = {"presets": {"spread": {"proposal": "value_spread", "ratio": 0.5}}}


@pytest.fixture(scope="module")
def gpt2(outside_proposals, tmp_path_factory, logs):
    shape = {"n_embd": 64, "n_layer": 2, "n_head": 2, "initializer_range": 0.2}
    shape["activation_function"] = "relu"  # vLLM's wheel has no GELU for a CPU.
    config = GPT2Config(vocab_size=320, bos_token_id=257, eos_token_id=257, **shape)
    model = models.save(config, tmp_path_factory.mktemp("gpt2"))
    arguments = ["--dtype=float32", "--enable-scale-out", "--max-logprobs=200"]
    arguments += ["--additional-config", json.dumps({"probkv": OPERATOR})]
    with running(
        model, *arguments, env=outside_proposals | FORKED, log=logs / "outside.log"
    ) as server:
        yield server


def test_it_keeps_the_entries_that_it_scores_highest(gpt2):
    prompt, options = random_tokens(201), {"preset": "topk_knorm", "proposal": "value_spread"}
    report = gpt2.generate(prompt, {"ratio": 0.75, "report": "entries", **options}).report
    with torch.no_grad():
        cache = replay.load(gpt2.model)(torch.tensor([prompt[:-1]])).past_key_values
    values = torch.cat([layer.values for layer in cache.layers])
    spread = (values - values.mean(2, keepdim=True)).norm(dim=-1)
    assert report["positions"] == spread.topk(50).indices.sort().values.tolist()


@pytest.mark.parametrize(
    "options",
    [{"sampler": "multinomial"}, {"segment": 64, "evict_at": -1}, {"max_entries": 96}],
    ids=str,
)
def test_it_works_by_an_operators_preset_with_other_options(gpt2, options):
    report = gpt2.generate(random_tokens(301), {"preset": "spread", **options}).report
    assert (report["applied"], report["options"]["proposal"]) == (True, "value_spread")
    assert "reason" not in report


def test_it_is_in_the_schema(gpt2):
    schemas = requests.get(f"{gpt2.url}/openapi.json", timeout=60).json()["components"]["schemas"]
    assert "value_spread" in schemas["Options"]["properties"]["proposal"]["enum"]


def test_it_can_be_evaluated(gpt2, outside_proposals, tmp_path):
    (tmp_path / "prompts.jsonl").write_text(json.dumps({"prompt": "Once upon a time. " * 12}))
    command = [
        sys.executable,
        "-m",
        "probkv_vllm.cli",
        "eval",
        "--url",
        gpt2.url,
        "--ratios",
        "0.5",
    ]
    command += ["--tasks", "prompts:prompts.jsonl", "--methods", "recent,proposal=value_spread"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | outside_proposals, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "recent,proposal=value_spread" in done.stdout


def test_one_that_fails_later_is_reported_and_the_engine_goes_on(gpt2):
    failed, fine = (
        gpt2.generate(random_tokens(tokens), {"ratio": 0.5, "proposal": "fickle"}).report
        for tokens in (201, 101)
    )
    assert (failed["ratio"], failed["reason_code"]) == (0.5, "proposal_failed")
    assert "fickle failed: log_score raised RuntimeError('too many')" in failed["reason"]
    assert "reason" not in fine


def test_balanced_replays_where_echo_cannot_be_verified_and_says_so(gpt2, logs):
    report = gpt2.generate(random_tokens(400), 0.5).report
    assert (report["applied"], report["options"]["proposal"]) == (True, "replay")
    assert report["reason_code"] == "method_changed" and "not a plain rotation" in report["reason"]
    assert "echo cannot run" in (logs / "outside.log").read_text()
    body = {"prompt": random_tokens(200), "kv_compression": {"ratio": 0.5, "proposal": "echo"}}
    assert "not a plain rotation" in gpt2.post("/v1/completions", body).json()["error"]["message"]
    assert gpt2.generate(
        random_tokens(1000), {"ratio": 0.5, "preset": "documents", "evict_at": -1}
    ).report["applied"]
