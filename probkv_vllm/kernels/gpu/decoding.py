"""Decode: each KV head's entries are split among programs, whose results a second kernel merges.

The grids depend on shapes alone, so a CUDA graph can replay them. How many of its splits a head
uses is decided on the device, and a head that needs only one writes its output directly.
"""

from functools import cache
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.addressing import Step, context_of, query_vectors, step_of, vectors
from probkv_vllm.kernels.gpu.softmax import attend, split_length, useful_splits
from probkv_vllm.kernels.gpu.spec import spec_of
from probkv_vllm.kernels.layout import Batch, Logits, Pool

# Several waves of programs on the largest GPUs, so that the last, ragged one matters little.
ENOUGH_PROGRAMS = 2048
# Even a batch that fills the GPU is split, or its longest head would finish alone.
FEWEST_SPLITS = 4
MOST_SPLITS = tl.constexpr(64)
MERGE_TILE = tl.constexpr(16)
SCRATCH_FLOATS = 1 << 23


class Scratch(NamedTuple):
    """The splits' results. One stream at a time may use it."""

    outputs: tl.tensor  # [rows, query heads, splits, head_size]
    log_masses: tl.tensor  # [rows, query heads, splits]
    used: tl.tensor  # [rows, kv_heads]: the splits that had entries


@cache
def _scratch(device: torch.device, head_size: int) -> Scratch:
    """Of one size for every batch, and never freed, since captured graphs hold its address."""
    results = SCRATCH_FLOATS // head_size
    return Scratch(
        torch.empty(results, head_size, dtype=torch.float32, device=device),
        torch.empty(results, dtype=torch.float32, device=device),
        torch.empty(results, dtype=torch.int32, device=device),
    )


def decode(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
) -> None:
    rows, query_heads, geometry = batch.decodes, query.shape[1], pool.geometry
    if not rows:
        return
    spec = spec_of("decode", geometry, query_heads, logits, query.device)
    scratch = _scratch(query.device, geometry.head_size)
    splits = min(
        max(FEWEST_SPLITS, ENOUGH_PROGRAMS // (rows * geometry.kv_heads)),
        MOST_SPLITS.value,
        useful_splits(pool, batch),
        max(1, len(scratch.outputs) // (rows * query_heads)),
    )
    step = step_of(pool, batch)
    _decode[splits, geometry.kv_heads, rows](
        step, layer, query, query.stride(0), out, out.stride(0), scratch, spec, **spec.options
    )
    if splits > 1:
        _merge[query_heads, rows](scratch, splits, out, out.stride(0), spec)


@triton.jit(do_not_specialize=["layer"])
def _decode(
    step: Step,
    layer: tl.tensor,
    query: tl.tensor,
    query_stride: tl.tensor,
    out: tl.tensor,
    out_stride: tl.tensor,
    scratch: Scratch,
    spec: tl.constexpr,
) -> None:
    split, kv_head, row = tl.program_id(0), tl.program_id(1), tl.program_id(2)
    splits = tl.num_programs(0)
    context = context_of(step, row, layer, kv_head, spec.shape)
    entries = context.packed_length + context.paged_length
    length = split_length(entries, splits)
    # A padding row has no entries, and one split to write its zeros.
    used = tl.maximum(entries - 1, 0) // length + 1
    if split >= used:
        return

    members = tl.arange(0, spec.tiles.queries)
    live = members < spec.group
    sources, mask = query_vectors(query, query_stride, row, kv_head, members, live, spec)
    queries = tl.load(sources, mask, other=0.0)
    last_seen = tl.full([spec.tiles.queries], -1, tl.int32) + context.paged_length
    start = split * length
    end = tl.minimum(start + length, entries)
    peak, mass, weighted = attend(queries, last_seen, step, context, start, end, False, True, spec)
    output = weighted / tl.where(entries > 0, mass, 1.0)[:, None]

    head = row * spec.shape.kv_heads + kv_head
    tl.store(scratch.used + head, used, (split == 0) & (splits > 1))
    if used == 1:
        targets, _ = query_vectors(out, out_stride, row, kv_head, members, live, spec)
        tl.store(targets, output, mask)
    else:
        results = (head * spec.group + members) * splits + split
        partials, _ = vectors(scratch.outputs + results * spec.shape.head_size, live, spec.shape)
        tl.store(partials, output, mask)
        tl.store(scratch.log_masses + results, peak + tl.log2(mass), live)


@triton.jit(do_not_specialize=["splits"])
def _merge(
    scratch: Scratch, splits: tl.tensor, out: tl.tensor, out_stride: tl.tensor, spec: tl.constexpr
) -> None:
    query_head, row = tl.program_id(0), tl.program_id(1)
    head = row * tl.num_programs(0) + query_head
    used = tl.load(scratch.used + head // spec.group)
    if used == 1:
        return

    log_masses = scratch.log_masses + head * splits
    every = tl.arange(0, MOST_SPLITS)
    all_log_masses = tl.load(log_masses + every, every < used, other=-float("inf"))
    peak = tl.max(all_log_masses, 0)
    mass = tl.sum(tl.exp2(all_log_masses - peak), 0)

    weighted = tl.full([MERGE_TILE, spec.shape.width], 0, tl.float32)
    for first in range(0, used, MERGE_TILE):
        some = first + tl.arange(0, MERGE_TILE)
        live = some < used
        shares = tl.exp2(tl.load(log_masses + some, live, other=-float("inf")) - peak)
        starts = scratch.outputs + (head * splits + some) * spec.shape.head_size
        partials, mask = vectors(starts, live, spec.shape)
        weighted += shares[:, None] * tl.load(partials, mask, other=0.0)

    dims = tl.arange(0, spec.shape.width)
    target = out + row.to(tl.int64) * out_stride + query_head * spec.shape.head_size
    tl.store(target + dims, tl.sum(weighted, 0) / mass, dims < spec.shape.head_size)
