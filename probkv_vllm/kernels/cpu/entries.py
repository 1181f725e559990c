"""The kernels that take entries one at a time: storing, measuring and moving them."""

import torch
from torch import Tensor

from probkv_vllm.kernels.cpu.codegen.maths import fold
from probkv_vllm.kernels.cpu.codegen.rows import load_vector, vector_columns
from probkv_vllm.kernels.cpu.codegen.runtime import Floats, Int64s, Kernel, increment
from probkv_vllm.kernels.cpu.codegen.simd import BYTE, Int, Pointer, Vector, emitted
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.views import PoolView, address, pool_view, spec_of, tokens_view
from probkv_vllm.kernels.layout import Pool

SLOTS_PER_TICKET = 256


def write(pool: Pool, layer: int, key: Tensor, value: Tensor, slots: Tensor) -> None:
    count = slots.shape[0]
    dtype = pool.entries.dtype
    if pool.scales is not None:
        most, scales = torch.finfo(dtype).max, pool.scales[layer, :, None, None, None]
        key, value = (torch.stack((key, value)) / scales).clamp_(-most, most).to(dtype)
    tokens = *tokens_view(key, dtype), *tokens_view(value, dtype)
    arguments = *pool_view(pool), layer, *tokens, address(slots, torch.int64), count
    _write(spec_of(pool), _threads(count), *arguments)


def norms(pool: Pool, slots: Tensor) -> tuple[Tensor, Tensor]:
    slots, count = slots.contiguous(), slots.numel()
    out = slots.new_empty((2, *slots.shape), dtype=torch.float32)
    arguments = *pool_view(pool), address(slots, torch.int64), count, out.data_ptr()
    _squared_norms(spec_of(pool), _threads(count), *arguments)
    keys, values = out.sqrt_()
    return keys, values


def pack(
    pool: Pool, sources: Tensor, targets: Tensor, log_weights: Tensor, origins: Tensor
) -> None:
    tensors = [tensor.contiguous() for tensor in (sources, targets, log_weights, origins)]
    addresses = map(address, tensors, (torch.int64, torch.int64, torch.float32, torch.int64))
    _pack(spec_of(pool), _threads(targets.numel()), *pool_view(pool), *addresses, targets.numel())


def _threads(slots: int) -> int:
    # All or one: OpenMP ends the threads that a smaller team leaves idle, and must restart them.
    return torch.get_num_threads() if slots > SLOTS_PER_TICKET else 1


@Kernel
def _write(
    spec: Spec,
    tickets: Int64s,
    pool: PoolView,
    layer: int,
    key: int,
    key_stride: int,
    value: int,
    value_stride: int,
    slots: Int64s,
    count: int,
) -> None:
    size = spec.key_bytes
    first = increment(tickets, 0) * SLOTS_PER_TICKET
    while first < count:
        for token in range(first, min(first + SLOTS_PER_TICKET, count)):
            if slots[token] < 0:
                continue
            block = pool.entries + slots[token] // pool.block_size * pool.block_bytes
            offset = slots[token] % pool.block_size
            for head in range(pool.kv_heads):
                slot = (layer * pool.kv_heads + head) * pool.block_size + offset
                entry = block + slot * 2 * size
                _copy_row(spec, key + token * key_stride + head * size, entry)
                _copy_row(spec, value + token * value_stride + head * size, entry + size)
        first = increment(tickets, 0) * SLOTS_PER_TICKET


@Kernel
def _squared_norms(
    spec: Spec, tickets: Int64s, pool: PoolView, slots: Int64s, count: int, out: Floats
) -> None:
    first = increment(tickets, 0) * SLOTS_PER_TICKET
    while first < count:
        for i in range(first, min(first + SLOTS_PER_TICKET, count)):
            if slots[i] < 0:
                out[i] = out[count + i] = 0
                continue
            entry = pool.entries + slots[i] * 2 * spec.key_bytes
            _square_row(spec, entry, out, i)
            _square_row(spec, entry + spec.key_bytes, out, count + i)
        first = increment(tickets, 0) * SLOTS_PER_TICKET


@Kernel
def _pack(
    spec: Spec,
    tickets: Int64s,
    pool: PoolView,
    sources: Int64s,
    targets: Int64s,
    log_weights: Floats,
    origins: Int64s,
    count: int,
) -> None:
    size = spec.key_bytes
    first = increment(tickets, 0) * SLOTS_PER_TICKET
    while first < count:
        for i in range(first, min(first + SLOTS_PER_TICKET, count)):
            if targets[i] < 0:
                continue
            source = pool.entries + sources[i] * 2 * size
            target = pool.entries + targets[i] * 2 * size
            _copy_row(spec, source, target)
            _copy_row(spec, source + size, target + size)
            block, slot = targets[i] // pool.slots_per_block, targets[i] % pool.slots_per_block
            pool.log_weights[block * (pool.block_bytes // 4) + slot] = log_weights[i]
            pool.origins[block * (pool.block_bytes // 8) + slot] = origins[i]
        first = increment(tickets, 0) * SLOTS_PER_TICKET


@emitted
def _copy_row(spec: Spec, source: Int, target: Int) -> None:
    Pointer.to(BYTE, target).store(0, Pointer.to(BYTE, source).load(0, spec.key_bytes))


@emitted
def _square_row(spec: Spec, row: Int, out: Pointer, index: Int) -> None:
    total = Vector.full(spec.row_lanes, 0.0)
    for column in vector_columns(spec):
        vector = load_vector(spec, row, column)
        total += vector * vector
    out.store(index, fold(total, Vector.__add__))
