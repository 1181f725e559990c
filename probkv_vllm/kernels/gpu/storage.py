"""The kernels that touch entries one by one: write, measure, pack and clear."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.addressing import Step, step_of, table_of
from probkv_vllm.kernels.gpu.slots import (
    copy_entries,
    entries_at,
    log_weights_at,
    origins_at,
    page_slots,
    places_of,
    vectors,
)
from probkv_vllm.kernels.gpu.spec import shape_of
from probkv_vllm.kernels.layout import Batch, Pool
from probkv_vllm.planning.geometry import ceil_div


def write(pool: Pool, layer: int, key: Tensor, value: Tensor, slots: Tensor) -> None:
    shape = shape_of(pool.geometry)
    tokens, count = (key, key.stride(0), value, value.stride(0)), slots.shape[0]
    most = torch.finfo(pool.entries.dtype).max
    _write[(ceil_div(count * shape.kv_heads, shape.copy_tile),)](
        pool.entries, pool.scales, layer, *tokens, slots, count, most, shape
    )


def norms(pool: Pool, slots: Tensor) -> tuple[Tensor, Tensor]:
    shape, count = shape_of(pool.geometry), slots.numel()
    keys, values = (torch.empty_like(slots, dtype=torch.float32) for _ in range(2))
    _norms[(ceil_div(count, shape.copy_tile),)](pool.entries, slots, count, keys, values, shape)
    return keys, values


def pack(
    pool: Pool, sources: Tensor, targets: Tensor, log_weights: Tensor, origins: Tensor
) -> None:
    shape, count = shape_of(pool.geometry), sources.numel()
    views = (pool.entries, pool.exact.log_weights, pool.exact.origins)
    _pack[(ceil_div(count, shape.copy_tile),)](
        *views, sources, targets, log_weights, origins, count, shape
    )


def clear_last_pages(pool: Pool, batch: Batch) -> None:
    """Zero the slots after the end of each prefill row, which are its own but not yet written."""
    shape, rows = shape_of(pool.geometry), len(batch.seq_lens) - batch.decodes
    _clear[rows, shape.heads](step_of(pool, batch), batch.decodes, shape)


@triton.jit
def _items(shape: tl.constexpr) -> tl.tensor:
    return tl.program_id(0).to(tl.int64) * shape.copy_tile + tl.arange(0, shape.copy_tile)


@triton.jit(do_not_specialize=["layer", "slots", "count"])
def _write(
    entries: tl.tensor,
    scales: tl.tensor,
    layer: tl.tensor,
    key: tl.tensor,
    key_stride: tl.tensor,
    value: tl.tensor,
    value_stride: tl.tensor,
    slots: tl.tensor,
    count: tl.tensor,
    most: tl.constexpr,
    shape: tl.constexpr,
) -> None:
    items = _items(shape)
    tokens, kv_heads = items // shape.kv_heads, items % shape.kv_heads
    mapped = tl.load(slots + tokens, tokens < count, other=-1)
    live = mapped >= 0
    places = page_slots(
        mapped // shape.block_size, layer * shape.kv_heads + kv_heads, mapped, shape
    )
    key_targets, value_targets, mask = entries_at(entries, places, live, shape)
    keys, _ = vectors(key + tokens * key_stride + kv_heads * shape.head_size, live, shape)
    values, _ = vectors(value + tokens * value_stride + kv_heads * shape.head_size, live, shape)
    keys, values = tl.load(keys, mask), tl.load(values, mask)
    if shape.fp8:
        keys = _scaled(keys, tl.load(scales + 2 * layer), most).to(entries.dtype.element_ty)
        values = _scaled(values, tl.load(scales + 2 * layer + 1), most).to(keys.dtype)
    tl.store(key_targets, keys, mask)
    tl.store(value_targets, values, mask)


@triton.jit
def _scaled(numbers: tl.tensor, scale: tl.tensor, most: tl.constexpr) -> tl.tensor:
    return tl.clamp(tl.div_rn(numbers.to(tl.float32), scale), -most, most)


@triton.jit(do_not_specialize=["slots", "count"])
def _norms(
    entries: tl.tensor,
    slots: tl.tensor,
    count: tl.tensor,
    key_norms: tl.tensor,
    value_norms: tl.tensor,
    shape: tl.constexpr,
) -> None:
    items = _items(shape)
    places = tl.load(slots + items, items < count, other=-1)
    keys, values, mask = entries_at(entries, places, places >= 0, shape)
    keys = tl.load(keys, mask, other=0.0).to(tl.float32)
    values = tl.load(values, mask, other=0.0).to(tl.float32)
    tl.store(key_norms + items, tl.sqrt_rn(tl.sum(keys * keys, 1)), items < count)
    tl.store(value_norms + items, tl.sqrt_rn(tl.sum(values * values, 1)), items < count)


@triton.jit(do_not_specialize=["sources", "targets", "log_weights", "origins", "count"])
def _pack(
    entries: tl.tensor,
    pool_log_weights: tl.tensor,
    pool_origins: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
    log_weights: tl.tensor,
    origins: tl.tensor,
    count: tl.tensor,
    shape: tl.constexpr,
) -> None:
    items = _items(shape)
    target = tl.load(targets + items, items < count, other=-1)
    live = target >= 0
    copy_entries(entries, tl.load(sources + items, live, other=0), target, live, shape)

    blocks, offsets = places_of(target, shape)
    log_weight, origin = tl.load(log_weights + items, live), tl.load(origins + items, live)
    tl.store(log_weights_at(pool_log_weights, blocks, offsets, shape), log_weight, live)
    tl.store(origins_at(pool_origins, blocks, offsets, shape), origin, live)


@triton.jit(do_not_specialize=["first_row"])
def _clear(step: Step, first_row: tl.tensor, shape: tl.constexpr) -> None:
    row, head = first_row + tl.program_id(0), tl.program_id(1)
    seq_len = tl.load(step.seq_lens + row)
    filled = seq_len % shape.block_size
    if filled == 0:
        return
    block = tl.load(table_of(step, row) + seq_len // shape.block_size)
    for first in range(filled, shape.block_size, shape.copy_tile):
        offsets = first + tl.arange(0, shape.copy_tile)
        slots = page_slots(block, head, offsets, shape)
        keys, values, mask = entries_at(step.entries, slots, offsets < shape.block_size, shape)
        tl.store(keys, 0.0, mask)
        tl.store(values, 0.0, mask)
