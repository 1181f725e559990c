"""What the worker does inside vLLM's memory profile, which only a GPU server runs."""

import logging
from types import SimpleNamespace

import torch
from vllm import EngineArgs

from probkv_vllm import kernels
from probkv_vllm.cache.rehearsal import rehearse
from probkv_vllm.cache.shard import Shard
from probkv_vllm.engine import compat
from probkv_vllm.engine.worker.memory import set_aside
from probkv_vllm.kernels.layout import Logits
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.protocol.scratch import most_columns

GEOMETRY = Geometry(layers=2, kv_heads=2, head_size=32, block_size=16, itemsize=4, model_kv_heads=2)


def test_profile_is_followed_by_a_replay_and_the_largest_evictions(tiny_llama, caplog, monkeypatch):
    config = EngineArgs(
        model=tiny_llama,
        attention_backend="probkv",
        max_num_batched_tokens=512,
        skip_tokenizer_init=True,
        additional_config={"probkv": {"max_global_entries": 4000}},
    ).create_engine_config()
    events = []
    runner = SimpleNamespace(
        vllm_config=config,
        model_config=config.model_config,
        lora_config=None,
        is_first_pp_rank=True,
        device=torch.device("cpu"),
        model=lambda input_ids, **_: events.append(("replay", len(input_ids))),
        profile_run=lambda: events.append("profile"),
    )

    def evict(tokens, options):
        rehearse(
            kernels.load("cpu"), Shard(GEOMETRY), torch.zeros(4, 32), Logits(1), tokens, options
        )
        events.append((options.proposal, options.scope, tokens))

    compat.around_profile_run(
        runner, lambda: set_aside(runner, GEOMETRY, torch.zeros(4, 32), True, evict)
    )
    # Once anything in this process has set up vLLM's logging, its records stop short of the root.
    monkeypatch.setattr(logging.getLogger("vllm"), "propagate", True)
    with caplog.at_level(logging.INFO, "vllm.probkv"):
        runner.profile_run()
    assert events == [
        "profile",
        ("replay", 512),
        ("min_var_harmonic", "layer", 8192),
        ("min_var_harmonic", "global", 1000),
        ("keydiff", "layer", 500),
    ]
    assert "sets aside 4 MiB for scoring" in caplog.text


def test_sums_of_a_long_context_take_under_600_mebibytes_for_qwen3_4b():
    assert most_columns(262_144, 8192) * 36 * 8 * 4 < 600 * 2**20
