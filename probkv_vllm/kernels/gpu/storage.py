"""The kernels that touch entries one by one: write, measure, pack and clear."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.addressing import Step, step_of, vectors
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
    views = (pool.entries, pool.log_weights, pool.origins)
    _pack[(ceil_div(count, shape.copy_tile),)](
        *views, sources, targets, log_weights, origins, count, shape
    )


def clear_last_pages(pool: Pool, layer: int, batch: Batch) -> None:
    """Zero the slots after the end of each prefill row, which are its own but not yet written."""
    shape, rows = shape_of(pool.geometry), len(batch.seq_lens) - batch.decodes
    tiles = ceil_div(shape.kv_heads * shape.block_size, shape.copy_tile)
    _clear[rows, tiles](step_of(pool, batch), layer, batch.decodes, shape)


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
    pages = mapped // shape.block_size * shape.heads + layer * shape.kv_heads + kv_heads
    places = pages * shape.block_size + mapped % shape.block_size
    targets, mask = vectors(entries + places * (2 * shape.head_size), live, shape)
    keys, _ = vectors(key + tokens * key_stride + kv_heads * shape.head_size, live, shape)
    values, _ = vectors(value + tokens * value_stride + kv_heads * shape.head_size, live, shape)
    keys, values = tl.load(keys, mask), tl.load(values, mask)
    if shape.fp8:
        keys = _scaled(keys, tl.load(scales + 2 * layer), most).to(entries.dtype.element_ty)
        values = _scaled(values, tl.load(scales + 2 * layer + 1), most).to(keys.dtype)
    tl.store(targets, keys, mask)
    tl.store(targets + shape.head_size, values, mask)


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
    sources, mask = vectors(entries + places * (2 * shape.head_size), places >= 0, shape)
    keys = tl.load(sources, mask, other=0.0).to(tl.float32)
    values = tl.load(sources + shape.head_size, mask, other=0.0).to(tl.float32)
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
    source = tl.load(sources + items, live, other=0)
    old, mask = vectors(entries + source * (2 * shape.head_size), live, shape)
    new, _ = vectors(entries + target * (2 * shape.head_size), live, shape)
    tl.store(new, tl.load(old, mask), mask)
    tl.store(new + shape.head_size, tl.load(old + shape.head_size, mask), mask)

    blocks, offsets = target // shape.slots_per_block, target % shape.slots_per_block
    log_weight, origin = tl.load(log_weights + items, live), tl.load(origins + items, live)
    tl.store(pool_log_weights + blocks * shape.log_weights_stride + offsets, log_weight, live)
    tl.store(pool_origins + blocks * shape.origins_stride + offsets, origin, live)


@triton.jit(do_not_specialize=["layer", "first_row"])
def _clear(step: Step, layer: tl.tensor, first_row: tl.tensor, shape: tl.constexpr) -> None:
    row = (first_row + tl.program_id(0)).to(tl.int64)
    seq_len = tl.load(step.seq_lens + row)
    filled = seq_len % shape.block_size
    if filled == 0:
        return
    page = step.block_table + row * step.block_table_stride + seq_len // shape.block_size
    layer_slots: tl.constexpr = shape.kv_heads * shape.block_size
    items = tl.program_id(1) * shape.copy_tile + tl.arange(0, shape.copy_tile)
    places = tl.load(page).to(tl.int64) * shape.slots_per_block + layer * layer_slots + items
    unused = (items < layer_slots) & (items % shape.block_size >= filled)
    targets, mask = vectors(step.entries + places * (2 * shape.head_size), unused, shape)
    tl.store(targets, 0.0, mask)
    tl.store(targets + shape.head_size, 0.0, mask)
