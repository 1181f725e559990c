"""What is refused at start-up, and what is left alone."""

import pytest
import torch
import vllm
from transformers import (
    BloomConfig,
    MistralConfig,
)
from vllm import EngineArgs
from vllm.config import KVTransferConfig

from probkv_vllm.engine.backend import Attention
from probkv_vllm.engine.support import check_version


def configure(model, backend="probkv", **arguments):
    arguments = {"max_model_len": 128, "skip_tokenizer_init": True, **arguments}
    return EngineArgs(model=model, attention_backend=backend, **arguments).create_engine_config()


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"pipeline_parallel_size": 2}, "pipeline parallelism"),
        ({"tensor_parallel_size": 4, "decode_context_parallel_size": 2}, "context parallelism"),
        ({"speculative_config": {"method": "ngram", "num_speculative_tokens": 2}}, "speculative"),
        (
            {"kv_transfer_config": KVTransferConfig("ExampleConnector", kv_role="kv_both")},
            "connectors",
        ),
        ({"kv_cache_dtype": "fp8"}, "quantised KV caches"),
        ({"scheduler_cls": "vllm.v1.core.sched.scheduler.Scheduler"}, "scheduler-cls"),
        ({"runner": "pooling"}, "pooling models"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsupported_feature_is_refused_by_name(tiny_llama, arguments, name):
    with pytest.raises(ValueError, match=f"probkv does not support .*{name}"):
        configure(tiny_llama, **arguments)


@pytest.mark.parametrize(
    ("config", "name"),
    [
        (MistralConfig(architectures=["MistralForCausalLM"], sliding_window=64), "sliding-window"),
        (BloomConfig(architectures=["BloomForCausalLM"]), "ALiBi"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsupported_model_is_refused_by_name(tmp_path, config, name):
    config.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match=f"probkv does not support .*{name}"):
        configure(str(tmp_path))


@pytest.mark.parametrize(
    ("layer", "name"),
    [
        ({"sinks": torch.zeros(4)}, "attention sinks"),
        ({"kv_sharing_target_layer_name": "layers.0"}, "cross-layer KV sharing"),
        ({"sliding_window": 64}, "sliding-window"),
        ({"attn_type": "encoder_only"}, "encoder attention"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsupported_layer_is_refused_by_name(layer, name):
    with pytest.raises(ValueError, match=f"probkv does not support {name}"):
        Attention(num_heads=4, head_size=64, scale=0.125, **layer)


def test_mistake_in_the_server_options_stops_the_start(tiny_llama):
    with pytest.raises(ValueError, match="Did you mean max_ratio"):
        configure(tiny_llama, additional_config={"probkv": {"max_ration": 0.9}})


def test_another_vllm_gets_a_clear_message(monkeypatch):
    monkeypatch.setattr(vllm, "__version__", "0.36.0")
    with pytest.raises(RuntimeError, match=r"supports vLLM 0\.35\.\*, and this is vLLM 0\.36\.0"):
        check_version()


def test_without_the_flag_the_scheduler_and_worker_are_the_platforms(tiny_llama):
    ours, theirs = configure(tiny_llama), configure(tiny_llama, backend=None)
    assert ours.scheduler_config.scheduler_cls.startswith("probkv_vllm.engine.")
    assert ours.parallel_config.worker_cls.startswith("probkv_vllm.engine.")
    assert theirs.scheduler_config.scheduler_cls is None
    assert not theirs.parallel_config.worker_cls.startswith("probkv_vllm.engine.")
