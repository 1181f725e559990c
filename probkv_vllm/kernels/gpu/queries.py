"""Device code that finds a tile's queries in the step, and the paged entries that each sees.

A row's queries in one KV head are numbered as *pairs*: pair n is query head `n % group` of token
`n // group`. So a group shares each entry that it loads.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Context, Step
from probkv_vllm.kernels.gpu.slots import vectors


class Sight(NamedTuple):
    """The first and the last paged index that each query sees."""

    first: tl.tensor
    last: tl.tensor


@triton.jit
def query_heads(kv_head: tl.tensor, pairs: tl.tensor, spec: tl.constexpr) -> tl.tensor:
    return kv_head * spec.group + pairs % spec.group


@triton.jit
def softmax_numbers(
    first_token: tl.tensor, kv_head: tl.tensor, pairs: tl.tensor, spec: tl.constexpr
) -> tl.tensor:
    """The pairs' places in a [tokens, query heads] array."""
    tokens = (first_token + pairs // spec.group).to(tl.int64)
    return tokens * (spec.shape.kv_heads * spec.group) + query_heads(kv_head, pairs, spec)


@triton.jit
def query_offsets(
    stride: tl.tensor,
    first_token: tl.tensor,
    kv_head: tl.tensor,
    pairs: tl.tensor,
    spec: tl.constexpr,
) -> tl.tensor:
    """Where the pairs start in `query` or `out`."""
    tokens = (first_token + pairs // spec.group).to(tl.int64)
    return tokens * stride + query_heads(kv_head, pairs, spec) * spec.shape.head_size


@triton.jit
def queries_at(
    base: tl.tensor,
    stride: tl.tensor,
    first_token: tl.tensor,
    kv_head: tl.tensor,
    pairs: tl.tensor,
    live: tl.tensor,
    spec: tl.constexpr,
) -> tl.tensor:
    starts = base + query_offsets(stride, first_token, kv_head, pairs, spec)
    sources, mask = vectors(starts, live, spec.shape)
    return tl.load(sources, mask, other=0.0)


@triton.jit
def sight_of(
    step: Step,
    context: Context,
    first_token: tl.tensor,
    tokens: tl.tensor,
    pairs: tl.tensor,
    spec: tl.constexpr,
) -> Sight:
    """For a row's last `tokens`. Pairs past those see what the last does."""
    own = tl.minimum(pairs // spec.group, tokens - 1)
    last = context.paged_length - tokens + own
    first = tl.maximum(last + 1 - spec.window, 0) if spec.window else own * 0
    if not spec.decode_queries:
        spans = step.spans + 2 * (first_token + own)
        span_end = tl.load(spans + 1, step.has_spans, other=0)
        last = tl.maximum(last, span_end - 1 - context.hole_length)
        if spec.window:
            first = tl.minimum(first, tl.load(spans, span_end > 0, other=2**31 - 1))
    return Sight(first, last)
