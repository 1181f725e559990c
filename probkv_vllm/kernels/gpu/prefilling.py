"""Prefill: a program takes one tile of one row's queries through all the entries that it sees."""

import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.addressing import Step, context_of, query_vectors, step_of
from probkv_vllm.kernels.gpu.softmax import attend
from probkv_vllm.kernels.gpu.spec import spec_of
from probkv_vllm.kernels.layout import Batch, Logits, Pool

SEARCH_TILE = tl.constexpr(256)


def prefill(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
) -> None:
    first_row, rows = batch.decodes, len(batch.seq_lens)
    if first_row == rows:
        return
    spec = spec_of("prefill", pool.geometry, query.shape[1], logits, query.device)
    # Tiles are numbered through the step, with a spare for each row's remainder. A grid of rows
    # by tiles would be nearly all idle whenever one long prompt runs beside many short ones.
    tiles = len(query) * spec.group // spec.tiles.queries + rows - first_row
    step, strides = step_of(pool, batch), (query.stride(0), out.stride(0))
    _prefill[tiles, pool.geometry.kv_heads](
        step, layer, first_row, rows, query, out, *strides, spec, **spec.options
    )


@triton.jit
def _first_tile(first_token: tl.tensor, rows_before: tl.tensor, spec: tl.constexpr) -> tl.tensor:
    return first_token * spec.group // spec.tiles.queries + rows_before


@triton.jit(do_not_specialize=["layer", "first_row", "rows"])
def _prefill(
    step: Step,
    layer: tl.tensor,
    first_row: tl.tensor,
    rows: tl.tensor,
    query: tl.tensor,
    out: tl.tensor,
    query_stride: tl.tensor,
    out_stride: tl.tensor,
    spec: tl.constexpr,
) -> None:
    # A row's last tiles see the most entries, so they start first.
    tile, kv_head = tl.num_programs(0) - 1 - tl.program_id(0), tl.program_id(1)
    row = first_row
    for first in range(first_row + 1, rows, SEARCH_TILE):
        later = first + tl.arange(0, SEARCH_TILE)
        first_tokens = tl.load(step.query_starts + later, later < rows, other=0)
        begun = (later < rows) & (_first_tile(first_tokens, later - first_row, spec) <= tile)
        row += tl.sum(begun.to(tl.int32), 0)

    first_token = tl.load(step.query_starts + row)
    tokens = tl.load(step.query_starts + row + 1) - first_token
    first_pair = (tile - _first_tile(first_token, row - first_row, spec)) * spec.tiles.queries
    if (first_pair < 0) | (first_pair >= tokens * spec.group):
        return

    pairs = first_pair + tl.arange(0, spec.tiles.queries)
    live = pairs < tokens * spec.group
    sources, mask = query_vectors(query, query_stride, first_token, kv_head, pairs, live, spec)
    queries = tl.load(sources, mask, other=0.0)
    context = context_of(step, row, layer, kv_head, spec.shape)
    last_seen = context.paged_length - tokens + tl.minimum(pairs // spec.group, tokens - 1)
    end = context.packed_length + tl.max(last_seen, 0) + 1
    softmax = attend(queries, last_seen, step, context, 0, end, True, True, spec)
    targets, mask = query_vectors(out, out_stride, first_token, kv_head, pairs, live, spec)
    tl.store(targets, softmax.weighted / softmax.mass[:, None], mask)
