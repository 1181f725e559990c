"""The pool, a batch and a layer's queries, as the addresses and sizes that a kernel is given."""

from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from probkv_vllm.kernels.cpu.codegen.runtime import Bytes, Floats, Int32s, Int64s
from probkv_vllm.kernels.cpu.codegen.spec import DOTS_BFLOAT16, FEATURES, NATIVE_LANES, Spec
from probkv_vllm.kernels.layout import Batch, Logits, Pool

_FP8 = torch.float8_e4m3fn, torch.float8_e5m2


class PoolView(NamedTuple):
    entries: int
    log_weights: Floats
    origins: Int64s
    block_bytes: int
    block_size: int
    slots_per_block: int
    packed_per_block: int
    nibbles: Bytes
    high_bits: Bytes
    factors: Int32s
    basis: Floats
    quantised_per_block: int
    layers: int
    kv_heads: int


class BatchView(NamedTuple):
    query_starts: Int32s
    seq_lens: Int32s
    block_table: Int32s
    states: Int32s
    holes: Int32s
    segments: Int32s
    quantised: Int32s
    lengths: Int32s
    runs: Int32s
    arenas: Int32s
    spans: Int32s
    has_spans: int
    table_stride: int
    run_stride: int
    arena_stride: int
    decodes: int
    decode_queries: int
    rows: int


class Step(NamedTuple):
    """One layer's attention in one step."""

    pool: PoolView
    batch: BatchView
    layer: int
    query: int
    query_stride: int
    group: int
    scale: float  # with the keys' own
    value_scale: float
    softcap: float
    window: int
    sinks: Floats
    has_sinks: int
    quantised: int  # These three are a `Part`.
    log_masses: Floats
    has_log_masses: int


class Part(NamedTuple):
    """Of each head's entries: its quantised runs, or all of its others. See `parts.py`."""

    quantised: bool
    log_masses: Tensor  # [tokens, query heads]: before each softmax, sinks included, and after it


# Every layer of a step asks for the same two views.
_pools: WeakKeyDictionary[Pool, PoolView] = WeakKeyDictionary()
_batches: WeakKeyDictionary[Batch, BatchView] = WeakKeyDictionary()


def spec_of(pool: Pool, queries: torch.dtype = torch.float32, group: int = 1) -> Spec:
    """The type of the `queries` matters only beside an fp8 pool."""
    sizes = pool.geometry.head_size, NATIVE_LANES, DOTS_BFLOAT16, group
    stored = pool.entries.dtype
    return _spec(queries, *sizes, stored) if stored in _FP8 else _spec(stored, *sizes)


def spec_of_part(pool: Pool, query: Tensor, part: Part | None, group: int = 1) -> Spec:
    if part and part.quantised:
        return _spec(torch.float32, pool.geometry.head_size, NATIVE_LANES, DOTS_BFLOAT16, group)
    return spec_of(pool, query.dtype, group)


def pair_spec(dtype: torch.dtype) -> Spec:
    """For rows of any length, read two vectors at a time as if each pair were a key."""
    return _spec(dtype, 2 * NATIVE_LANES, NATIVE_LANES, DOTS_BFLOAT16, 1)


def group_of(pool: Pool, query: Tensor) -> int:
    return query.shape[1] // pool.geometry.kv_heads


def address(tensor: Tensor, dtype: torch.dtype) -> int:
    """A kernel trusts its pointers, so this is the last chance to notice the wrong kind."""
    if tensor.dtype != dtype or not tensor.is_cpu:
        raise TypeError(f"Expected {dtype} on the CPU; got {tensor.dtype} on {tensor.device}.")
    return tensor.data_ptr()


def _optional(tensor: Tensor | None, dtype: torch.dtype) -> tuple[int, bool]:
    return (0, False) if tensor is None else (address(tensor, dtype), True)


def tokens_view(tokens: Tensor, dtype: torch.dtype) -> tuple[int, int]:
    """The first token's address, and the bytes from one token to the next."""
    return address(tokens, dtype), tokens.stride(0) * dtype.itemsize


def pool_view(pool: Pool) -> PoolView:
    if (view := _pools.get(pool)) is None:
        geometry = pool.geometry
        view = _pools[pool] = PoolView(
            entries=address(pool.entries, pool.entries.dtype),
            log_weights=pool.exact.log_weights.data_ptr(),
            origins=pool.exact.origins.data_ptr(),
            block_bytes=geometry.block_bytes,
            block_size=geometry.block_size,
            slots_per_block=geometry.slots_per_block,
            packed_per_block=geometry.exact.per_block,
            nibbles=pool.codes.nibbles.data_ptr(),
            high_bits=pool.codes.high_bits.data_ptr(),
            factors=pool.codes.steps.data_ptr(),
            basis=address(pool.basis, torch.float32),
            quantised_per_block=geometry.quantised.per_block,
            layers=geometry.layers,
            kv_heads=geometry.kv_heads,
        )
    return view


def batch_view(batch: Batch) -> BatchView:
    if (view := _batches.get(batch)) is None:
        spans, has_spans = _optional(batch.spans, torch.int32)
        view = _batches[batch] = BatchView(
            query_starts=address(batch.query_starts, torch.int32),
            seq_lens=address(batch.seq_lens, torch.int32),
            block_table=address(batch.block_table, torch.int32),
            states=address(batch.states, torch.int32),
            holes=address(batch.packed.holes, torch.int32),
            segments=address(batch.packed.segments, torch.int32),
            quantised=address(batch.packed.quantised, torch.int32),
            lengths=address(batch.packed.lengths, torch.int32),
            runs=address(batch.packed.runs, torch.int32),
            arenas=address(batch.packed.arenas, torch.int32),
            spans=spans,
            has_spans=has_spans,
            table_stride=batch.block_table.stride(0),
            run_stride=batch.packed.runs.stride(2),
            arena_stride=batch.packed.arenas.stride(0),
            decodes=batch.decodes,
            decode_queries=batch.decode_queries,
            rows=len(batch.seq_lens),
        )
    return view


def step_view(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, part: Part | None = None
) -> tuple[float, ...]:
    """A `Step`, flattened."""
    if pool.scales is None:
        dtype, key_scale, value_scale = pool.entries.dtype, 1.0, 1.0
    else:
        dtype, (key_scale, value_scale) = query.dtype, pool.scales[layer].tolist()
    quantised, log_masses = part or (False, None)
    queries = *tokens_view(query, torch.float32 if quantised else dtype), group_of(pool, query)
    numbers = logits.scale * key_scale, value_scale, logits.softcap, logits.window
    starts = (
        *_optional(logits.sinks, torch.float32),
        quantised,
        *_optional(log_masses, torch.float32),
    )
    return *pool_view(pool), *batch_view(batch), layer, *queries, *numbers, *starts


@cache
def _spec(
    dtype: torch.dtype,
    head_size: int,
    lanes: int,
    dots: bool,
    group: int,
    fp8: torch.dtype | None = None,
) -> Spec:
    if dtype not in (torch.bfloat16, torch.float16, torch.float32):
        raise ValueError(f"The CPU kernels take bfloat16, float16 or float32; got {dtype}.")
    if (fp8 or dtype == torch.float16) and "-f16c" in FEATURES:
        raise ValueError("This CPU cannot convert float16 or fp8 (it lacks F16C). Use bfloat16.")
    if head_size % 8:
        raise ValueError(f"The CPU kernels need a head size divisible by 8; got {head_size}.")
    packing = 2 if dots and dtype == torch.bfloat16 else 1
    name, stored = (str(each or "").removeprefix("torch.") for each in (dtype, fp8))
    return Spec(name, head_size, lanes, packing, group, stored)
