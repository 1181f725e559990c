"""What probkv refuses at start-up, by name."""

from collections.abc import Mapping

import torch
from vllm import envs
from vllm.config import VllmConfig
from vllm.platforms import current_platform

from probkv_vllm.engine import connectors
from probkv_vllm.engine.names import BACKEND, SCHEDULERS
from probkv_vllm.planning.geometry import POSITION_BITS

NOTHING_TO_COMPRESS = (
    "--attention-backend probkv has nothing to compress, as no layer of this model has full "
    "attention. Serve it without the flag, or if it has a window, with --disable-sliding-window."
)
FP8_TYPES = {
    "fp8": torch.float8_e4m3fn,
    "fp8_e4m3": torch.float8_e4m3fn,
    "fp8_e5m2": torch.float8_e5m2,
}
_SPECULATION = ("ngram", "ngram_gpu", "eagle", "eagle3", "mtp")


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
    scheduler = config.scheduler_config.scheduler_cls
    if model.is_attention_free or cache.sliding_window:
        raise ValueError(NOTHING_TO_COMPRESS)
    refuse(
        {
            f"the device {current_platform.device_name}": not (
                current_platform.is_cuda_alike() or current_platform.is_cpu()
            ),
            "context parallelism": parallel.decode_context_parallel_size > 1
            or parallel.prefill_context_parallel_size > 1,
            "dual-batch overlap": parallel.use_ubatching,
            "fault tolerance": parallel.enable_fault_tolerance,
            "elastic expert parallelism": parallel.enable_elastic_ep,
            **_speculation(config),
            **connectors.unsupported(config),
            **_cache_type(cache.cache_dtype, model.dtype),
            "--kv-cache-dtype-skip-layers": cache.kv_cache_dtype_skip_layers,
            "--prefix-match-unit": cache.prefix_match_unit,
            "a backend for each kind of layer": config.attention_config.backend_per_kind,
            "returning routed experts": config.aux_output_config.enabled,
            "--enable-prefill-hold": config.scheduler_config.enable_prefill_hold,
            "a custom --scheduler-cls": scheduler and not str(scheduler).startswith(SCHEDULERS),
            "batch invariance (VLLM_BATCH_INVARIANT)": envs.VLLM_BATCH_INVARIANT,
            "the Rust frontend": envs.VLLM_USE_RUST_FRONTEND,
            f"a max_model_len above {2**POSITION_BITS}": model.max_model_len > 2**POSITION_BITS,
            "MLA models": model.use_mla,
            "encoder-decoder models": model.is_encoder_decoder,
            "diffusion models": model.is_diffusion,
            "ALiBi": model.uses_alibi,
            "pooling models": model.runner_type == "pooling",
        }
    )


def _speculation(config: VllmConfig) -> dict[str, object]:
    if not (drafts := config.speculative_config):
        return {}
    return {
        f"speculative decoding by {drafts.method}": drafts.method not in _SPECULATION,
        "parallel drafting": drafts.max_num_new_slots_for_drafting,
        "MTP with several modules": config.num_prefill_lookahead_tokens > 1,
        "adaptive verification": drafts.enable_adaptive_verification,
        "another attention backend for the draft model": drafts.attention_backend
        and drafts.attention_backend.name != BACKEND,
    }


def _cache_type(name: str, model_dtype: object) -> dict[str, object]:
    unquantised = name in ("auto", str(model_dtype).removeprefix("torch."))
    return {f"--kv-cache-dtype {name}": not unquantised and name not in FP8_TYPES}


def check_fp8(name: str) -> None:
    """For each layer, since a checkpoint can choose fp8 by itself."""
    if FP8_TYPES.get(name) is torch.float8_e4m3fn and current_platform.is_cuda_alike():
        lacks_it = current_platform.is_fp8_fnuz() or not current_platform.supports_fp8()
        refuse({"an e4m3 cache on this GPU (try --kv-cache-dtype fp8_e5m2)": lacks_it})
