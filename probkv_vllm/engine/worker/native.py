"""vLLM's own attention over our pool, so that prefills with nothing packed pay nothing for us."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from vllm.triton_utils import HAS_TRITON
from vllm.utils.torch_utils import canonicalize_singleton_dim_strides
from vllm.v1.attention.backends import fa_utils
from vllm.v1.kv_cache_interface import KVQuantMode

from probkv_vllm.kernels.layout import Batch, Logits, Pool
from probkv_vllm.planning.geometry import Geometry


@dataclass(frozen=True)
class NativePrefill:
    """Like `Kernels.prefill`, for a step with no spans, whose prefill rows have nothing packed."""

    name: str
    attention: Callable[..., Any]  # FlashAttention and its Triton twin share most keywords
    clear_last_pages: Callable[[Pool, int, Batch], None] | None = None

    def __call__(
        self,
        pool: Pool,
        layer: int,
        query: Tensor,
        batch: Batch,
        logits: Logits,
        out: Tensor,
        max_seq_len: int,
    ) -> None:
        decodes, rows = batch.decodes, len(batch.seq_lens) - batch.decodes
        if not rows:
            return
        if self.clear_last_pages:
            self.clear_last_pages(pool, layer, batch)
        first = decodes * batch.decode_queries  # Padding rows come last, so none is among these.
        # Given one query a row, FlashAttention 2 reshapes them by row: padding must be left out.
        tokens = slice(first, first + rows * batch.max_query_len)
        key_scale, value_scale = (None, None) if pool.scales is None else pool.scales[layer]
        keys, values = _pages(pool, layer)
        self.attention(
            q=query[tokens],
            k=keys,
            v=values,
            out=out[tokens],
            cu_seqlens_q=batch.query_starts[decodes:] - first if decodes else batch.query_starts,
            max_seqlen_q=batch.max_query_len,
            seqused_k=batch.seq_lens[decodes:],
            max_seqlen_k=max_seq_len,
            block_table=batch.block_table[decodes:],
            softmax_scale=logits.scale,
            softcap=logits.softcap,
            causal=True,
            window_size=[logits.window - 1, 0] if logits.window else [-1, -1],
            q_descale=None,
            k_descale=key_scale,
            v_descale=value_scale,
            **({} if logits.sinks is None else {"sinks": logits.sinks}),
        )


def native_prefill(
    geometry: Geometry, dtype: torch.dtype, logits: Logits | None = None
) -> NativePrefill | None:
    """FlashAttention where it serves this GPU and layer, or else vLLM's Triton kernel.

    `dtype` is the queries'. None if vLLM has found no GPU for Triton, or would lose precision.
    Call this while vLLM's config is current, so that the user's FlashAttention version holds.
    """
    if not HAS_TRITON or _rounds_to_tf32(dtype):
        return None
    fp8, version = geometry.itemsize == 1, _flash_version(geometry.head_size, dtype)
    window, sinks = (logits.window, logits.sinks is not None) if logits else (0, False)
    takes_sinks = version in (3, 4) and dtype == torch.bfloat16
    # FlashAttention takes fp8 entries only with fp8 queries, and loads whole tiles at a window's
    # edge, where stale pages may hold NaN.
    if version and not fp8 and not window and (takes_sinks or not sinks):
        from probkv_vllm.kernels.gpu.storage import clear_last_pages

        # FlashAttention 3 may load a whole last page and multiply its unused values by 0. In a
        # block that was once an arena's, those can be bookkeeping that reads as NaN.
        flash = partial(_flash_attention, fa_version=version)
        return NativePrefill(f"FlashAttention {version}", flash, clear_last_pages)

    from vllm.v1.attention.ops.triton_unified_attention import unified_attention

    mode = KVQuantMode.FP8_PER_TENSOR if fp8 else KVQuantMode.NONE
    return NativePrefill("vLLM's Triton attention", partial(unified_attention, kv_quant_mode=mode))


def _flash_attention(q: Tensor, sinks: Tensor | None = None, **rest: Any) -> None:
    fa_utils.flash_attn_varlen_func(q=q, s_aux=None if sinks is None else sinks.to(q.dtype), **rest)


def _rounds_to_tf32(dtype: torch.dtype) -> bool:
    """vLLM's Triton kernel leaves `tl.dot` at its default, which keeps 10 bits of 23."""
    return dtype == torch.float32 and os.environ.get("TRITON_F32_DEFAULT") != "ieee"


def _flash_version(head_size: int, dtype: torch.dtype) -> int | None:
    if dtype not in (torch.float16, torch.bfloat16) or head_size % 8 or head_size > 256:
        return None
    if not fa_utils.is_flash_attn_varlen_func_available():
        return None
    return fa_utils.get_flash_attn_version(head_size=head_size)


def _pages(pool: Pool, layer: int) -> list[Tensor]:
    """A layer's keys and values as vLLM's kernels take them: [blocks, block_size, heads, size]."""
    geometry = pool.geometry
    used = pool.entries[:, : geometry.heads * geometry.block_size]
    by_layer = used.unflatten(1, (geometry.layers, geometry.kv_heads, geometry.block_size))
    halves = by_layer[:, layer].transpose(1, 2).split(geometry.head_size, dim=-1)
    return [canonicalize_singleton_dim_strides(half) for half in halves]
