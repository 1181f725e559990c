"""Attention for decode rows. A ticket is one piece of a head, for one token; long heads have many.

A draft token is served as if it were alone, so speculation does not change its attention's bits.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from probkv_vllm.kernels.cpu.codegen.maths import LOWEST, soft_cap
from probkv_vllm.kernels.cpu.codegen.operands import copy_query
from probkv_vllm.kernels.cpu.codegen.rows import narrow
from probkv_vllm.kernels.cpu.codegen.runtime import Floats, Int64s, Kernel, increment, jit, scratch
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.heads import (
    UNPACKED,
    find_head,
    locate,
    new_located,
    save_log_mass,
    sink_of,
    window_start,
)
from probkv_vllm.kernels.cpu.parts import attend_in_parts
from probkv_vllm.kernels.cpu.tiles import LEAD, add_values, dot_keys, soften
from probkv_vllm.kernels.cpu.views import Part, Step, group_of, spec_of_part, step_view, tokens_view
from probkv_vllm.kernels.layout import Batch, Logits, Pool

STRETCH = 1024  # entries located at a time
# Pieces depend on a head's length alone, so neither batch nor thread count changes a result's bits.
SHORTEST_PIECE = 2 * STRETCH  # A piece's first tile is not prefetched.
MOST_PIECES = 16


def decode(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
) -> None:
    if batch.decodes:
        attend_in_parts(
            _decode_part, slice(0, batch.decodes), pool, layer, query, batch, logits, out
        )


def _decode_part(
    pool: Pool,
    layer: int,
    query: Tensor,
    batch: Batch,
    logits: Logits,
    out: Tensor,
    part: Part | None,
) -> None:
    heads = batch.decodes * batch.decode_queries * pool.geometry.kv_heads
    spec = spec_of_part(pool, query, part, group_of(pool, query))
    room = heads * MOST_PIECES * spec.group * (spec.head_size + 2)
    pieces = np.empty(room, np.float32)
    arguments = *step_view(pool, layer, query, batch, logits, part), *tokens_view(out, query.dtype)
    _decode(spec, torch.get_num_threads(), *arguments, pieces.ctypes.data, counters=1 + heads)


@Kernel
def _decode(
    spec: Spec, counters: Int64s, step: Step, out: int, out_stride: int, pieces: Floats
) -> None:
    """`counters` holds the next ticket, and then how many of each head's pieces are finished."""
    group, size, tile = spec.group, spec.head_size, spec.tile
    at_once = UNPACKED if step.quantised else STRETCH
    located = new_located(spec, at_once + LEAD * tile)  # The extra tiles are for prefetching.
    addresses, log_weights = located.addresses, located.log_weights
    queries = scratch((group, spec.operands), np.float32)
    logits = scratch((group, tile), np.float32)
    sums = scratch((group, size), np.float32)
    totals = scratch((group, spec.lanes), np.float32)
    peaks = scratch((group,), np.float32)
    decays = scratch((group,), np.float32)

    ticket, passed = increment(counters, 0), 0
    kv_heads, tokens = step.pool.kv_heads, step.batch.decode_queries
    for index in range(step.batch.decodes * kv_heads * tokens):
        head = find_head(step, index // tokens // kv_heads, index // tokens % kv_heads)
        token = head.row * tokens + index % tokens
        reach = max(0, head.length - (tokens - 1 - index % tokens))
        reach = head.length if step.quantised else reach
        floor = window_start(step, reach)
        span = max(SHORTEST_PIECE, -((floor - reach) // (MOST_PIECES * tile)) * tile)
        count = max(1, -((floor - reach) // span))
        offset = head.kv_head * group * spec.row_bytes
        while ticket < passed + count:
            for g in range(group):
                query = step.query + token * step.query_stride + offset + g * spec.row_bytes
                copy_query(spec, query, queries, g * spec.operands)
                for d in range(size):
                    sums[g, d] = 0
                for lane in range(spec.lanes):
                    totals[g, lane] = 0
                peaks[g] = LOWEST
                if ticket == passed:
                    peaks[g], totals[g, 0] = sink_of(step, token, head.kv_head * group + g)

            start = floor + (ticket - passed) * span
            end = min(start + span, reach)
            for stretch in range(start, end, at_once):
                locate(spec, step, head, stretch, end, located)
                for first in range(0, min(at_once, end - stretch), tile):
                    dot_keys(spec, queries, addresses, first, step.scale, logits)
                    if step.softcap:
                        soft_cap(spec, logits, group * tile, step.softcap)
                    soften(spec, logits, log_weights, first, peaks, totals, decays)
                    add_values(spec, logits, addresses, first, decays, sums)

            _save(spec, peaks, totals, sums, pieces, ticket)
            if increment(counters, 1 + index) == count - 1:
                target = out + token * out_stride + offset
                _merge(spec, step, token, head.kv_head, pieces, passed, count, sums, target)
            ticket = increment(counters, 0)
        passed += count


@jit
def _save(
    spec: Spec,
    peaks: NDArray[np.float32],
    totals: NDArray[np.float32],
    sums: NDArray[np.float32],
    pieces: Floats,
    piece: int,
) -> None:
    """A piece is, for each query, its peak, its total and its weighted sum of values."""
    for g in range(spec.group):
        at = (piece * spec.group + g) * (spec.head_size + 2)
        pieces[at], pieces[at + 1] = peaks[g], 0
        for lane in range(spec.lanes):
            pieces[at + 1] += totals[g, lane]
        for d in range(spec.head_size):
            pieces[at + 2 + d] = sums[g, d]


@jit
def _merge(
    spec: Spec,
    step: Step,
    token: int,
    kv_head: int,
    pieces: Floats,
    first: int,
    count: int,
    sums: NDArray[np.float32],
    out: int,
) -> None:
    """Join `count` pieces in one softmax. A padding row has no entries, and gets zeros."""
    size = spec.head_size
    stride = spec.group * (size + 2)
    for g in range(spec.group):
        start = first * stride + g * (size + 2)
        peak, total = LOWEST, 0.0
        for at in range(start, start + count * stride, stride):
            peak = max(peak, pieces[at])
        for d in range(size):
            sums[g, d] = 0
        for at in range(start, start + count * stride, stride):
            decay = np.float32(math.exp(pieces[at] - peak))
            total += decay * pieces[at + 1]
            for d in range(size):
                sums[g, d] += decay * pieces[at + 2 + d]
        save_log_mass(step, token, kv_head * spec.group + g, peak, total)
        factor = step.value_scale / total if total else 0.0
        narrow(spec, sums, g * size, factor, out + g * spec.row_bytes)
