"""What is refused at start-up, and what is left alone."""

import pytest
from transformers import AutoConfig
from vllm import EngineArgs
from vllm.config import KVTransferConfig
from vllm.model_executor.models import registry

from probkv_vllm.engine.support import check_config
from probkv_vllm.engine.worker.backend import Attention


def configure(model, backend="probkv", **arguments):
    arguments = {"max_model_len": 128, "skip_tokenizer_init": True, **arguments}
    return EngineArgs(model=model, attention_backend=backend, **arguments).create_engine_config()


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"tensor_parallel_size": 4, "decode_context_parallel_size": 2}, "context parallelism"),
        ({"kv_cache_dtype": "int8_per_token_head"}, "int8_per_token_head"),
        ({"kv_cache_dtype": "fp8", "kv_cache_dtype_skip_layers": ["0"]}, "skip-layers"),
        ({"prefix_match_unit": 16}, "prefix-match-unit"),
        ({"scheduler_cls": "vllm.v1.core.sched.scheduler.Scheduler"}, "scheduler-cls"),
        ({"runner": "pooling"}, "pooling models"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsupported_feature_is_refused_by_name(tiny_llama, arguments, name):
    with pytest.raises(ValueError, match=f"probkv does not support .*{name}"):
        configure(tiny_llama, **arguments)


@pytest.mark.parametrize(
    ("setting", "value", "name"),
    [
        ("model_config.max_model_len", 2**24 + 1, "max_model_len"),
        ("parallel_config.enable_dbo", True, "dual-batch overlap"),
        ("parallel_config.enable_fault_tolerance", True, "fault tolerance"),
        ("parallel_config.enable_elastic_ep", True, "elastic expert parallelism"),
        ("parallel_config.prefill_context_parallel_size", 2, "context parallelism"),
        ("scheduler_config.enable_prefill_hold", True, "prefill-hold"),
        ("aux_output_config.enable_return_routed_experts", True, "routed experts"),
    ],
    ids=lambda value: value if isinstance(value, str) and "." in value else "",
)
def test_feature_that_vllm_has_only_on_gpus_is_refused_by_name(tiny_llama, setting, value, name):
    config, (section, field) = configure(tiny_llama), setting.split(".")
    setattr(getattr(config, section), field, value)
    with pytest.raises(ValueError, match=f"probkv does not support .*{name}"):
        check_config(config)


@pytest.mark.parametrize(
    ("variable", "name"),
    [("VLLM_USE_RUST_FRONTEND", "the Rust frontend"), ("VLLM_BATCH_INVARIANT", "batch invariance")],
)
def test_feature_from_the_environment_is_refused_by_name(tiny_llama, monkeypatch, variable, name):
    monkeypatch.setenv(variable, "1")
    with pytest.raises(ValueError, match=f"probkv does not support {name}"):
        configure(tiny_llama)


@pytest.mark.parametrize(
    ("kind", "architecture", "name"),
    [
        ("bloom", "BloomForCausalLM", "ALiBi"),
        ("deepseek_v3", "DeepseekV3ForCausalLM", "MLA"),
        ("mistral", "MistralForCausalLM", None),
        ("mamba2", "Mamba2ForCausalLM", None),
        ("whisper", "WhisperForConditionalGeneration", "encoder-decoder"),
    ],
)
def test_unsupported_model_is_refused_by_name(tmp_path, monkeypatch, kind, architecture, name):
    # vLLM would import each architecture in a new process, to keep CUDA out of this one.
    monkeypatch.setattr(registry, "_run_in_subprocess", lambda inspect: inspect())
    AutoConfig.for_model(kind, architectures=[architecture]).save_pretrained(tmp_path)
    refusal = f"probkv does not support .*{name}" if name else "probkv has nothing to compress"
    with pytest.raises(ValueError, match=refusal):
        configure(str(tmp_path))


@pytest.mark.parametrize(
    ("layer", "name"),
    [
        ({"kv_sharing_target_layer_name": "layers.0"}, "cross-layer KV sharing"),
        ({"attn_type": "encoder_only"}, "encoder attention"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsupported_layer_is_refused_by_name(layer, name):
    with pytest.raises(ValueError, match=f"probkv does not support {name}"):
        Attention(num_heads=4, head_size=64, scale=0.125, **layer)


def connector(name, extra=None, **fields):
    return {
        "kv_connector": name,
        "kv_role": "kv_both",
        "kv_connector_extra_config": extra or {},
    } | fields


def beside(*named, **fields):
    return {"kv_transfer_config": KVTransferConfig(**connector(*named, **fields))}


def several(*names, **extra):
    return beside("MultiConnector", {"connectors": [*map(connector, names)], **extra})


@pytest.mark.parametrize(
    "arguments",
    [
        beside("ExampleConnector"),
        beside("NixlConnector"),
        several("NixlPullConnector", "OffloadingConnector"),
        {"kv_offloading_size": 0.1},
        {"kv_offloading_size": 0.1, "pipeline_parallel_size": 2},
    ],
)
def test_connectors_and_pipelines_are_accepted(tiny_llama, arguments):
    assert configure(tiny_llama, **arguments).kv_transfer_config.kv_connector


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (beside("LMCacheConnectorV1"), "the KV connector LMCacheConnectorV1"),
        (several("NixlConnector", "MooncakeConnector"), "the KV connector MooncakeConnector"),
        (
            beside("ExampleConnector", kv_connector_module_path="elsewhere"),
            "ExampleConnector from kv_connector_module_path",
        ),
        (beside("NixlConnector", enable_kv_checksum=True), "enable_kv_checksum"),
        (beside("NixlConnector", enable_permute_local_kv=True), "enable_permute_local_kv"),
        (beside("NixlConnector", kv_buffer_device="xpu"), "NIXL through a host buffer"),
        (beside("NixlConnector", {"transfer_mode": "push"}), "NIXL's transfer_mode push"),
        (beside("NixlConnector", {"bidirectional_kv_xfer": True}), "NIXL's bidirectional_kv_xfer"),
        (beside("NixlConnector") | {"pipeline_parallel_size": 2}, "NIXL with pipeline parallelism"),
        (
            beside("OffloadingConnector", {"canonical_layout": True}),
            "offloading in canonical_layout",
        ),
        (
            several("OffloadingConnector", load_policy="range_aware"),
            "MultiConnector's load_policy range_aware",
        ),
        (
            {"kv_offloading_size": 0.1, "kv_offloading_backend": "lmcache"},
            "--kv-offloading-backend lmcache",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsupported_connector_is_refused_by_name(tiny_llama, arguments, name):
    with pytest.raises(ValueError, match=f"probkv does not support {name}"):
        configure(tiny_llama, **arguments)


def test_simple_offloading_is_refused_by_name(tiny_llama, monkeypatch):
    monkeypatch.setenv("VLLM_USE_SIMPLE_KV_OFFLOAD", "1")
    with pytest.raises(ValueError, match="probkv does not support VLLM_USE_SIMPLE_KV_OFFLOAD"):
        configure(tiny_llama, kv_offloading_size=0.1)


def test_speculation_by_a_whole_draft_model_is_refused_by_name(tiny_llama):
    drafts = {"method": "draft_model", "model": tiny_llama, "num_speculative_tokens": 2}
    with pytest.raises(ValueError, match="not support speculative decoding by draft_model"):
        configure(tiny_llama, speculative_config=drafts)


def test_mistake_in_the_server_options_stops_the_start(tiny_llama):
    with pytest.raises(ValueError, match="Did you mean max_ratio"):
        configure(tiny_llama, additional_config={"probkv": {"max_ration": 0.9}})


def test_without_the_flag_the_scheduler_and_worker_are_the_platforms(tiny_llama):
    ours, theirs = configure(tiny_llama), configure(tiny_llama, backend=None)
    assert ours.scheduler_config.scheduler_cls.startswith("probkv_vllm.engine.")
    assert ours.parallel_config.worker_cls.startswith("probkv_vllm.engine.")
    assert theirs.scheduler_config.scheduler_cls is None
    assert not theirs.parallel_config.worker_cls.startswith("probkv_vllm.engine.")
