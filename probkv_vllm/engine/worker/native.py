"""vLLM's FlashAttention over our pool, so that prefills with nothing packed pay nothing for us."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from vllm.utils.torch_utils import canonicalize_singleton_dim_strides
from vllm.v1.attention.backends import fa_utils

from probkv_vllm.kernels.layout import Batch, Logits, Pool
from probkv_vllm.planning.geometry import Geometry


@dataclass(frozen=True)
class NativePrefill:
    """For a step with no spans, whose prefill rows have nothing packed."""

    name: str
    attention: Callable[..., Any]
    clear_last_pages: Callable[[Pool, Batch], None] | None = None
    _pages: WeakKeyDictionary[Pool, list[list[Tensor]]] = field(default_factory=WeakKeyDictionary)

    def prefill(
        self,
        pool: Pool,
        layer: int,
        query: Tensor,
        batch: Batch,
        logits: Logits,
        out: Tensor,
        max_seq_len: int,
    ) -> None:
        """Like `Kernels.prefill`."""
        self.for_step(pool, batch, max_seq_len)(pool, layer, query, batch, logits, out)

    def for_step(self, pool: Pool, batch: Batch, max_seq_len: int) -> Callable[..., None]:
        """The same, with all that a step's layers have in common done once."""
        decodes, rows = batch.decodes, len(batch.seq_lens) - batch.decodes
        if self.clear_last_pages:
            self.clear_last_pages(pool, batch)
        if pool not in self._pages:
            self._pages[pool] = [_pages(pool, layer) for layer in range(pool.geometry.layers)]
        pages = self._pages[pool]
        first = decodes * batch.decode_queries  # Padding rows come last, so none is among these.
        # Given one query a row, FlashAttention 2 reshapes them by row: padding must be left out.
        tokens = slice(first, first + rows * batch.max_query_len)
        attention = partial(
            self.attention,
            cu_seqlens_q=batch.query_starts[decodes:] - first if decodes else batch.query_starts,
            max_seqlen_q=batch.max_query_len,
            seqused_k=batch.seq_lens[decodes:],
            max_seqlen_k=max_seq_len,
            block_table=batch.block_table[decodes:],
            causal=True,
            window_size=[-1, -1],
        )

        def attend(
            pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
        ) -> None:
            keys, values = pages[layer]
            attention(
                q=query[tokens],
                k=keys,
                v=values,
                out=out[tokens],
                softmax_scale=logits.scale,
                softcap=logits.softcap,
                **({} if logits.sinks is None else {"s_aux": logits.sinks.to(query.dtype)}),
            )

        return attend


def native_prefill(
    geometry: Geometry, dtype: torch.dtype, logits: Logits | None = None
) -> NativePrefill | None:
    """None where FlashAttention does not serve this GPU or layer. `dtype` is the queries'.

    Call this while vLLM's config is current, so that the user's FlashAttention version holds.
    """
    fp8, version = geometry.itemsize == 1, _flash_version(geometry.head_size, dtype)
    window, sinks = (logits.window, logits.sinks is not None) if logits else (0, False)
    takes_sinks = version in (3, 4) and dtype == torch.bfloat16
    # FlashAttention takes fp8 entries only with fp8 queries, and loads whole tiles at a window's
    # edge, where stale pages may hold NaN.
    if not version or fp8 or window or (sinks and not takes_sinks):
        return None
    from probkv_vllm.kernels.gpu.storage import clear_last_pages

    # FlashAttention 3 may load a whole last page and multiply its unused values by 0. In a block
    # that was once an arena's, those can be bookkeeping that reads as NaN.
    flash = partial(fa_utils.flash_attn_varlen_func, fa_version=version)
    return NativePrefill(f"FlashAttention {version}", flash, clear_last_pages)


def _flash_version(head_size: int, dtype: torch.dtype) -> int | None:
    if dtype not in (torch.float16, torch.bfloat16) or head_size % 8 or head_size > 256:
        return None
    if not fa_utils.is_flash_attn_varlen_func_available():
        return None
    return fa_utils.get_flash_attn_version(head_size=head_size)


def _pages(pool: Pool, layer: int) -> list[Tensor]:
    """A layer's keys and values as vLLM's kernels take them: [blocks, block_size, heads, size]."""
    halves = pool.pages[:, layer].transpose(1, 2).split(pool.geometry.head_size, dim=-1)
    return [canonicalize_singleton_dim_strides(half) for half in halves]
