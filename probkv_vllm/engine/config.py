"""What probkv reads from vLLM's configuration."""

import os
from dataclasses import replace
from typing import Literal

import torch
from vllm.config import VllmConfig
from vllm.platforms import current_platform
from vllm.v1.kv_cache_interface import AttentionSpec

from probkv_vllm.engine.names import BACKEND
from probkv_vllm.options import ServerOptions
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.planning.geometry import Geometry

# An H200 computes about 2,048 tokens of a 4B model in the time that the host takes to launch them.
_CPU_SEGMENT, _GPU_SEGMENT = 1024, 2048
# Each arena rounds up to a block, and beside recurrent layers a block has hundreds of tokens.
_SEGMENT_BLOCKS = 16
# Rows in the table of runs, at 8 bytes each, that may be spent on segments below the default.
_RUNS = 1 << 22
_PIPELINE = "probkv_pipeline"


def is_selected(config: VllmConfig) -> bool:
    """Whether vLLM was started with `--attention-backend probkv`."""
    backend = config.attention_config.backend
    return backend is not None and backend.name == BACKEND


def server_options(config: VllmConfig) -> ServerOptions:
    additional = config.additional_config
    return ServerOptions.parse(additional.get("probkv") if isinstance(additional, dict) else None)


def geometry_of(config: VllmConfig, spec: AttentionSpec, layers: int) -> Geometry:
    """Of a cache group that has so many layers, each with this spec."""
    return Geometry(
        layers=layers,
        kv_heads=spec.num_kv_heads,
        head_size=spec.head_size,
        block_size=spec.block_size,
        itemsize=spec.dtype.itemsize,
        model_kv_heads=config.model_config.get_total_num_kv_heads(),
    )


def note_pipeline(config: VllmConfig, layers: tuple[int, ...]) -> None:
    """How many compressed layers each of its ranks has, once the process has learnt that."""
    if len(layers) > 1:
        vars(config.parallel_config)[_PIPELINE] = layers


def over_the_pipeline(config: VllmConfig, geometry: Geometry) -> Geometry:
    """The packed group on all of its ranks, which is what plans and limits are made for."""
    layers = getattr(config.parallel_config, _PIPELINE, ())
    return replace(geometry, layers=sum(layers), pipeline=layers) if layers else geometry


def capabilities_of(config: VllmConfig, geometry: Geometry, alignment: int = 1) -> Capabilities:
    """What follows from the limits. A hit in all groups ends at a multiple of `alignment`."""
    scheduler, size = config.scheduler_config, geometry.block_size
    step, length = tokens_in_a_step(config), config.model_config.max_model_len
    usual = _CPU_SEGMENT if current_platform.is_cpu() else _GPU_SEGMENT
    # Decodes go on beside a segment, and one that begins with an image may be longer.
    beside = step if scheduler.disable_chunked_mm_input else scheduler.max_num_seqs
    most = min(
        step - min(beside, step // 2), server_options(config).max_global_entries // geometry.heads
    )
    plain = min(max(usual, _SEGMENT_BLOCKS * size), most) // size * size
    aligned = min(max(plain, alignment), most) // alignment * alignment
    affordable = min(length // size + 1, _RUNS // (scheduler.max_num_seqs * geometry.heads))
    most_segments = max(2 * length // (plain or length) + 1, affordable)
    missing = None if plain else "max_num_batched_tokens or max_global_entries holds no segment"
    return Capabilities(
        size, aligned or plain, step // size * size, most_segments, missing, missing
    )


def tokens_in_a_step(config: VllmConfig) -> int:
    scheduler = config.scheduler_config
    most = scheduler.max_num_batched_tokens
    return min(scheduler.max_num_scheduled_tokens or most, most)


def kernel_family(device: torch.device) -> Literal["cpu", "gpu"]:
    """Triton's interpreter runs the GPU's kernels on a CPU."""
    return "gpu" if device.type != "cpu" or os.environ.get("TRITON_INTERPRET") == "1" else "cpu"
