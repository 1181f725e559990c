"""The attention backend: one softmax over a request's packed entries and its paged ones."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from vllm.v1.attention.backend import AttentionBackend, AttentionImpl, AttentionType, MultipleOf
from vllm.v1.kv_cache_layout import KVCacheLayout

from probkv_vllm.engine.names import BACKEND
from probkv_vllm.engine.support import FP8_TYPES, check_fp8, refuse
from probkv_vllm.engine.worker.metadata import Metadata, MetadataBuilder
from probkv_vllm.kernels.layout import Logits

StandIn = Callable[[Tensor, Tensor, Tensor, Tensor], None]
"""For a layer's attention, while the model is tried at start-up: query, key, value and output."""


class ProbKVBackend(AttentionBackend):
    supported_dtypes: ClassVar = [torch.bfloat16, torch.float16, torch.float32]
    supported_kv_cache_dtypes: ClassVar = ["auto", "bfloat16", "float16", *FP8_TYPES]

    @staticmethod
    def get_name() -> str:
        return BACKEND

    @staticmethod
    def get_impl_cls() -> type["Attention"]:
        return Attention

    @staticmethod
    def get_builder_cls() -> type[MetadataBuilder]:
        return MetadataBuilder

    @classmethod
    def supported_kv_cache_layouts(cls) -> tuple[KVCacheLayout, ...]:
        # A block holds every layer and head, so the pool is one flat array of entries.
        return (KVCacheLayout.BLHNC,)

    @staticmethod
    def get_supported_kernel_block_sizes(kv_cache_spec: object = None) -> list[MultipleOf]:
        return [MultipleOf(16)]

    @classmethod
    def get_preferred_block_size(cls, default_block_size: int) -> int:
        # Rounding costs a compressed request about two blocks.
        return 16

    @classmethod
    def supports_head_size(cls, head_size: int) -> bool:
        return head_size % 8 == 0 and 16 <= head_size <= 256

    @classmethod
    def supports_sliding_window(cls) -> bool:
        return True

    @classmethod
    def supports_sink(cls) -> bool:
        return True

    @classmethod
    def supports_mm_prefix(cls) -> bool:
        return True


class Attention(AttentionImpl):
    def __init__(
        self,
        num_heads: int,
        head_size: int,
        scale: float,
        num_kv_heads: int | None = None,
        alibi_slopes: list[float] | None = None,
        sliding_window: int | None = None,
        kv_cache_dtype: str = "auto",
        logits_soft_cap: float | None = None,
        attn_type: str = AttentionType.DECODER,
        kv_sharing_target_layer_name: str | None = None,
        sinks: Tensor | None = None,
        **extras: Any,
    ) -> None:
        check_fp8(kv_cache_dtype)
        refuse(
            {
                "ALiBi": alibi_slopes is not None,
                "encoder attention": attn_type != AttentionType.DECODER,
                "cross-layer KV sharing": kv_sharing_target_layer_name is not None,
                **{f"attention with {name}": bool(value) for name, value in extras.items()},
            }
        )
        self.num_heads, self.num_kv_heads = num_heads, num_kv_heads or num_heads
        self.head_size, self.scale, self.kv_cache_dtype = head_size, scale, kv_cache_dtype
        self._logits = Logits(float(scale), float(logits_soft_cap or 0), sliding_window or 0, sinks)
        self.basis: Tensor | None = None
        """In which the keys are quantised. See `calibration.py`."""
        self.stand_in: StandIn | None = None

    @property
    def logits(self) -> Logits:
        """The sinks are weights, which are loaded after this layer is built, and may be again."""
        sinks = self._logits.sinks
        return (
            self._logits if sinks is None else self._logits._replace(sinks=sinks.detach().float())
        )

    def forward(
        self,
        layer: Any,
        query: Tensor,  # [tokens, heads, head_size]
        key: Tensor,  # [tokens, kv_heads, head_size]
        value: Tensor,
        kv_cache: Tensor,
        attn_metadata: Metadata | None,
        output: Tensor,
        output_scale: Tensor | None = None,
        output_block_scale: Tensor | None = None,
    ) -> Tensor:
        step = attn_metadata
        if step is None:  # There is no pool yet.
            output.zero_()
            if self.stand_in:
                self.stand_in(query, key, value, output)
            return output
        kernels, batch, index = step.kernels, step.batch, step.layers[layer.layer_name]
        kernels.write(step.pool, index, key, value, step.slots)
        logits = self.logits
        operands = (step.pool, index, query, batch, logits)
        if step.decode:
            step.decode(*operands, output)
        if step.prefill:
            step.prefill(*operands, output)
        if step.keep_queries:
            step.keep_queries(index, query)
        for scoring in step.scoring:
            kernels.score(*operands, scoring)
        if step.probes:
            probing, rotary_of = step.probes
            kernels.probe(step.pool, index, query, rotary_of(index), batch, logits, probing)
        return output
