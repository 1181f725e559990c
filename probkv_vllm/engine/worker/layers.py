"""Which of a model's layers are compressed, and what the others need beside them."""

from dataclasses import dataclass, replace

from vllm.config import VllmConfig
from vllm.model_executor.models.utils import extract_layer_index
from vllm.v1.core.single_type_kv_cache_manager import (
    FullAttentionManager,
    MambaManager,
    SlidingWindowManager,
)
from vllm.v1.kv_cache_interface import KVCacheLayerConfig, KVCacheSpec

from probkv_vllm.engine.support import NOTHING_TO_COMPRESS, refuse
from probkv_vllm.engine.worker.backend import Attention

Layers = dict[str, KVCacheLayerConfig]

_NO_FULL_LAYER = (
    "a pipeline stage with no full-attention layer (VLLM_PP_LAYER_PARTITION moves the borders)"
)


@dataclass(frozen=True)
class Part:
    """The layers on one rank of a pipeline, or else the whole model's."""

    names: tuple[str, ...]
    packed: tuple[str, ...]
    """The target model's full-attention layers, in order."""
    spec: KVCacheSpec
    """Of each of those."""
    drafts: tuple[str, ...]
    is_recurrent: bool

    @classmethod
    def of(cls, config: VllmConfig, layers: Layers) -> "Part":
        """Raises for layers that we refuse."""
        packed = _packed(config, layers)
        return cls(
            names=tuple(layers),
            packed=packed,
            spec=layers[packed[0]].spec,
            drafts=tuple(name for name, layer in layers.items() if layer.is_draft),
            is_recurrent=any(layer.manager_cls is MambaManager for layer in layers.values()),
        )


def _packed(config: VllmConfig, layers: Layers) -> tuple[str, ...]:
    modules = config.compilation_config.static_forward_context
    attention = {
        name: each for name, each in layers.items() if each.manager_cls is not MambaManager
    }
    known = FullAttentionManager, SlidingWindowManager
    for name, each in attention.items():
        ours = each.manager_cls in known and isinstance(
            getattr(modules[name], "impl", 0), Attention
        )
        refuse({f"layers of the kind {type(modules[name]).__name__}": not ours})
    full = [
        name
        for name, each in attention.items()
        if each.manager_cls is FullAttentionManager and not each.is_draft
    ]
    if not full:
        refuse({_NO_FULL_LAYER: config.parallel_config.pipeline_parallel_size > 1})
        raise ValueError(NOTHING_TO_COMPRESS)
    kinds = {name: (each.manager_config, each.is_draft) for name, each in attention.items()}
    shapes = {(kind, layers[name].spec, modules[name].num_heads) for name, kind in kinds.items()}
    specs, block_bytes = [each.spec for each in attention.values()], _bytes(layers, full)
    refuse(
        {
            "layers of different shapes": len(shapes) > len(set(kinds.values()))
            or any(block_bytes % spec.state_content_size_bytes for spec in specs)
            or any(block_bytes < each.spec.page_size_bytes for each in layers.values()),
            "keys and values of different widths": any(s.head_size_v != s.head_size for s in specs),
            "images that are bidirectional in only some layers": config.model_config.is_mm_prefix_lm
            and not all(modules[name].use_mm_prefix for name in attention),
            "a window clamped inside images": any(
                modules[name].mm_prefix_clamp_sliding_window for name in attention
            ),
        }
    )
    return tuple(sorted(full, key=extract_layer_index))


def drafts_in_long_blocks(layers: Layers, packed: list[str]) -> Layers:
    """A draft model's layers are not compressed, and each of their blocks is as wide as the packed
    group. So it has to hold many more tokens: a power of two, which divides the usual segments."""
    drafts = [name for name, layer in layers.items() if layer.is_draft]
    if not drafts:
        return {}
    factor = 1 << max(_bytes(layers, packed) // _bytes(layers, drafts), 1).bit_length() - 1
    specs = {name: layers[name].spec for name in drafts}
    return {
        name: replace(layers[name], spec=spec.copy_with_new_block_size(factor * spec.block_size))
        for name, spec in specs.items()
    }


def _bytes(layers: Layers, names: list[str]) -> int:
    return sum(layers[name].spec.page_size_bytes for name in names)
