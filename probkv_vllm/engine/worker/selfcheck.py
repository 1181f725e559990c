"""Proves the kernels on this device, for each of the worker's cache groups, before it serves."""

import time
from collections.abc import Iterator

import torch
from vllm.config import VllmConfig
from vllm.logger import init_logger
from vllm.v1.kv_cache_interface import KVCacheConfig

from probkv_vllm import kernels
from probkv_vllm.checks.rows import Shape
from probkv_vllm.checks.startup import Use, checks_of
from probkv_vllm.engine.config import kernel_family
from probkv_vllm.engine.worker.backend import Attention
from probkv_vllm.engine.worker.echo import Echo
from probkv_vllm.engine.worker.group import LayerGroup
from probkv_vllm.engine.worker.native import NativePrefill

logger = init_logger("vllm.probkv")

# Times the doctor's tolerances. A card that rounds a little otherwise must still serve, and a wrong
# address or mask is off by far more.
_MARGIN = 4


class KernelMismatch(RuntimeError):
    pass


@torch.inference_mode()
def check_kernels(
    config: VllmConfig, caches: KVCacheConfig, echo: Echo | None, device: torch.device
) -> None:
    """It has pools of its own, and writes nothing to vLLM's."""
    family, started, passed = kernel_family(device), time.monotonic(), 0
    for use, native in dict(_uses(config, caches, echo)).items():
        plain_prefill = native.prefill if native else None
        for name, check in checks_of(
            use, kernels.load(family), device, family == "gpu", plain_prefill
        ):
            error, tolerance = check()
            if not error <= _MARGIN * tolerance:
                raise KernelMismatch(
                    f"probkv will not serve, because its kernel for '{name}' is wrong on this "
                    f"machine: the error is {error:.2g}, and {_MARGIN * tolerance:.2g} is allowed. "
                    f"The layers are {use.shape}, in {use.dtype} on {device}. Please report this "
                    "message, your command line, and all that `probkv doctor` prints."
                )
            passed += 1
    seconds = time.monotonic() - started
    logger.info("probkv: %d kernel checks passed in %.1f s, compiling included.", passed, seconds)


def _uses(
    config: VllmConfig, caches: KVCacheConfig, echo: Echo | None
) -> Iterator[tuple[Use, NativePrefill | None]]:
    model, modules = config.model_config, config.compilation_config.static_forward_context
    rotaries = frozenset(
        (each.rotary_dim, each.neox) for each in (echo.rotations if echo else ()) if each
    )
    for cache in caches.kv_cache_groups:
        first = next(iter(cache.layer_names), "")  # All may be on other ranks of a pipeline.
        if not isinstance(getattr(modules.get(first), "impl", None), Attention):
            continue
        group = LayerGroup(config, cache.kv_cache_specs[first], cache.layer_names)
        geometry, stored = group.pool.geometry, group.pool.entries.dtype
        for name in cache.layer_names:
            logits = modules[name].impl.logits
            shape = Shape(
                kv_heads=geometry.kv_heads,
                group=group.query_shape[0] // geometry.kv_heads,
                head_size=geometry.head_size,
                block_size=geometry.block_size,
                softcap=logits.softcap,
                window=logits.window,
                sinks=logits.sinks is not None,
                fp8=stored if geometry.itemsize == 1 else None,
                images=model.is_mm_prefix_lm,
                layers=geometry.layers,
                spare_slots=geometry.spare_slots,
                scale=logits.scale,
            )
            drafts = config.uniform_decode_query_len - 1
            yield Use(shape, model.dtype, drafts, group.is_compressible, rotaries), group.native
