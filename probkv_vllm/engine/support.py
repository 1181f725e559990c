"""What probkv refuses at start-up, by name."""

from collections.abc import Mapping

import vllm
from vllm import envs
from vllm.config import VllmConfig
from vllm.platforms import current_platform

from probkv_vllm.engine.names import SCHEDULERS
from probkv_vllm.planning.geometry import POSITION_BITS

SUPPORTED_VLLM = "0.35"


def check_version() -> None:
    if not vllm.__version__.startswith(f"{SUPPORTED_VLLM}."):
        raise RuntimeError(
            f"probkv supports vLLM {SUPPORTED_VLLM}.*, and this is vLLM {vllm.__version__}. "
            f"Install 'vllm=={SUPPORTED_VLLM}.*', or uninstall probkv-vllm."
        )


def refuse(features: Mapping[str, object]) -> None:
    """Raise if any of the named features is in use."""
    if in_use := [name for name, used in features.items() if used]:
        raise ValueError(
            f"--attention-backend probkv does not support {'; '.join(in_use)}. "
            "Serve without that, or with another attention backend."
        )


def check_config(config: VllmConfig) -> None:
    """What only the model's layers reveal is refused when they are built."""
    model, parallel, cache = config.model_config, config.parallel_config, config.cache_config
    connector = config.kv_transfer_config and config.kv_transfer_config.kv_connector
    scheduler = config.scheduler_config.scheduler_cls
    refuse(
        {
            f"the device {current_platform.device_name}": not (
                current_platform.is_cuda_alike() or current_platform.is_cpu()
            ),
            "pipeline parallelism": parallel.pipeline_parallel_size > 1,
            "context parallelism": parallel.decode_context_parallel_size > 1
            or parallel.prefill_context_parallel_size > 1,
            "dual-batch overlap": parallel.use_ubatching,
            "fault tolerance": parallel.enable_fault_tolerance,
            "elastic expert parallelism": parallel.enable_elastic_ep,
            "speculative decoding": config.speculative_config,
            "KV connectors and KV offloading": connector or cache.kv_offloading_size,
            "quantised KV caches": cache.cache_dtype not in ("auto", _name(model.dtype)),
            "returning routed experts": config.aux_output_config.enabled,
            "sleep mode": model.enable_sleep_mode,
            "a custom --scheduler-cls": scheduler and not str(scheduler).startswith(SCHEDULERS),
            "batch invariance (VLLM_BATCH_INVARIANT)": envs.VLLM_BATCH_INVARIANT,
            "the Rust frontend": envs.VLLM_USE_RUST_FRONTEND,
            f"a max_model_len above {2**POSITION_BITS}": model.max_model_len > 2**POSITION_BITS,
            "MLA models": model.use_mla,
            "sliding-window models (try --disable-sliding-window)": model.get_sliding_window(),
            "hybrid and attention-free models": model.is_hybrid or model.is_attention_free,
            "encoder-decoder models": model.is_encoder_decoder,
            "diffusion models": model.is_diffusion,
            "prefix LMs": model.is_mm_prefix_lm,
            "ALiBi": model.uses_alibi,
            "multimodal input (try --language-model-only)": model.supports_multimodal_inputs,
            "pooling models": model.runner_type == "pooling",
        }
    )


def _name(dtype: object) -> str:
    return str(dtype).removeprefix("torch.")
