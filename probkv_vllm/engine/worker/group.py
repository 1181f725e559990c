"""The attention layers of one cache group, and their view of vLLM's pool."""

from dataclasses import replace

import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.model_executor.models.utils import extract_layer_index
from vllm.v1.kv_cache_interface import AttentionSpec

from probkv_vllm.engine.config import geometry_of
from probkv_vllm.engine.support import FP8_TYPES
from probkv_vllm.engine.worker.native import native_prefill
from probkv_vllm.kernels.layout import Logits, Pool


class LayerGroup:
    def __init__(self, config: VllmConfig, spec: AttentionSpec, names: list[str]) -> None:
        names = sorted(names, key=extract_layer_index)
        self.indices = {name: index for index, name in enumerate(names)}
        self.geometry = geometry_of(config, spec, len(names))
        self._modules = [config.compilation_config.static_forward_context[name] for name in names]
        first = self._modules[0]
        self.logits: Logits = first.impl.logits
        self.is_compressible = not (self.logits.window or first.is_draft_layer)
        self.drafts = any(module.is_draft_layer for module in self._modules)
        self.query_shape = first.impl.num_heads, first.impl.head_size
        self.native = native_prefill(self.geometry, config.model_config.dtype, self.logits)
        self._dtype = FP8_TYPES.get(first.kv_cache_dtype, spec.dtype)
        self._scales = None
        if first.kv_cache_dtype in FP8_TYPES:
            scales = [scale for each in self._modules for scale in (each._k_scale, each._v_scale)]
            self._scales = torch.stack([scale.reshape(()) for scale in scales]).float().view(-1, 2)
        self._basis = None
        if all(module.impl.basis is not None for module in self._modules):
            self._basis = torch.stack([module.impl.basis for module in self._modules])
            if self._scales is not None:  # The centres, as stored numbers.
                self._basis[:, :, 1] /= self._scales[:, 0, None, None]
        self._bound: tuple[Tensor, Pool] | None = None

    @property
    def pool(self) -> Pool:
        """vLLM binds the layers to their memory after building us, and again after warm-up."""
        first = self._modules[0].kv_cache
        if self._bound is None or self._bound[0] is not first:
            self._bound = (first, self._view(first))
        return self._bound[1]

    @property
    def has_one_scale(self) -> bool:
        """Whether the layers' logits differ only in the values of their sinks."""
        each = (module.impl.logits for module in self._modules)
        return len({(logits.scale, logits.softcap, logits.sinks is None) for logits in each}) == 1

    @property
    def logits_of_all(self) -> Logits:
        """With one layer's sinks after another's."""
        if self.logits.sinks is None:
            return self.logits
        sinks = torch.cat([module.impl.logits.sinks for module in self._modules])
        return self.logits._replace(sinks=sinks)

    def _view(self, first: Tensor) -> Pool:
        geometry, width = self.geometry, 2 * self.geometry.head_size
        page, slots = geometry.block_size * width, first.stride(0) // width
        found = [
            (module.kv_cache.storage_offset() - first.storage_offset(), module.kv_cache.stride())
            for module in self._modules
        ]
        expected = [
            (layer * geometry.kv_heads * page, (slots * width, page, width, 1))
            for layer in range(geometry.layers)
        ]
        if found != expected:
            raise RuntimeError(
                f"probkv needs one pool in the layout BLHNC for {geometry}, but the layers have "
                f"these offsets and strides: {found}"
            )
        entries = first.as_strided((len(first), slots, width), (slots * width, width, 1))
        padded = replace(geometry, spare_slots=slots - geometry.slots_per_block)
        return Pool.over(entries.view(self._dtype), padded, self._scales, self._basis)
