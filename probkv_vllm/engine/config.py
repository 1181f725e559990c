"""What probkv reads from vLLM's configuration."""

import os
from typing import Literal

import torch
from vllm.config import VllmConfig
from vllm.utils.torch_utils import get_kv_cache_torch_dtype

from probkv_vllm.engine.names import BACKEND
from probkv_vllm.options import ServerOptions
from probkv_vllm.planning.geometry import Geometry


def is_selected(config: VllmConfig) -> bool:
    """Whether vLLM was started with `--attention-backend probkv`."""
    backend = config.attention_config.backend
    return backend is not None and backend.name == BACKEND


def server_options(config: VllmConfig) -> ServerOptions:
    additional = config.additional_config
    return ServerOptions.parse(additional.get("probkv") if isinstance(additional, dict) else None)


def geometry_of(config: VllmConfig, block_size: int | None = None) -> Geometry:
    """The configured block size is final only once the engine has started."""
    model, parallel = config.model_config, config.parallel_config
    return Geometry(
        layers=model.get_num_layers(parallel),
        kv_heads=model.get_num_kv_heads(parallel),
        head_size=model.get_head_size(),
        block_size=block_size or config.cache_config.block_size,
        itemsize=get_kv_cache_torch_dtype(config.cache_config.cache_dtype, model.dtype).itemsize,
        model_kv_heads=model.get_total_num_kv_heads(),
    )


def kernel_family(device: torch.device) -> Literal["cpu", "gpu"]:
    """Triton's interpreter runs the GPU's kernels on a CPU."""
    return "gpu" if device.type != "cpu" or os.environ.get("TRITON_INTERPRET") == "1" else "cpu"
