"""The addresses that `layout.py` describes. All device code finds its way into the pool here.

A *head* is counted through all of the group's layers: `layer * kv_heads + kv_head`.
"""

from typing import NamedTuple

import triton
import triton.language as tl


@triton.jit
def page_slots(
    blocks: tl.tensor, head: tl.tensor, positions: tl.tensor, shape: tl.constexpr
) -> tl.tensor:
    """The slots of a head's paged entries, given the block that holds each position."""
    in_block = head * shape.block_size + positions % shape.block_size
    return blocks.to(tl.int64) * shape.slots_per_block + in_block


@triton.jit
def arena_places(
    chain: tl.tensor, indices: tl.tensor, live: tl.tensor, per_block: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The blocks that hold these indices of a chain of blocks, and the offsets in them."""
    blocks = tl.load(chain + indices // per_block, live, other=0).to(tl.int64)
    return blocks, indices % per_block


@triton.jit
def per_block_of(quantised: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    return tl.where(quantised != 0, shape.quantised_per_block, shape.exact_per_block)


@triton.jit
def slots_at(blocks: tl.tensor, offsets: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    return blocks * shape.slots_per_block + offsets


@triton.jit
def places_of(slots: tl.tensor, shape: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The inverse of `slots_at`."""
    return slots // shape.slots_per_block, slots % shape.slots_per_block


@triton.jit
def log_weights_at(
    log_weights: tl.tensor, blocks: tl.tensor, offsets: tl.tensor, shape: tl.constexpr
) -> tl.tensor:
    return log_weights + blocks * (shape.block_bytes // 4) + offsets


@triton.jit
def origins_at(
    origins: tl.tensor, blocks: tl.tensor, offsets: tl.tensor, shape: tl.constexpr
) -> tl.tensor:
    return origins + blocks * (shape.block_bytes // 8) + offsets


class CodePointers(NamedTuple):
    nibbles: tl.tensor  # [entries, width] uint8
    nibbles_mask: tl.tensor
    words: tl.tensor  # [entries, width / 4] int32: the nibbles again, under the high bits' mask
    high_bits: tl.tensor  # [entries, width / 4] uint8
    high_bits_mask: tl.tensor
    origins: tl.tensor  # [entries] int32
    factors: tl.tensor  # [entries] int32


@triton.jit
def codes_at(
    entries: tl.tensor, blocks: tl.tensor, offsets: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> CodePointers:
    """The fields of quantised entries."""
    starts: tl.constexpr = shape.quantised_starts
    in_bytes = entries.to(tl.pointer_type(tl.uint8)) + blocks * shape.block_bytes
    in_words = entries.to(tl.pointer_type(tl.int32)) + blocks * (shape.block_bytes // 4)
    nibbles, mask = vectors(in_bytes + offsets * shape.head_size, live, shape)
    quarters = tl.arange(0, shape.width // 4)[None, :]
    high_bits = (in_bytes + starts[3] + offsets * (shape.head_size // 4))[:, None] + quarters
    high_bits_mask = live[:, None] & (quarters < shape.head_size // 4)
    words = (in_words + offsets * (shape.head_size // 4))[:, None] + quarters
    origins, factors = in_words + starts[1] // 4 + offsets, in_words + starts[2] // 4 + offsets
    return CodePointers(nibbles, mask, words, high_bits, high_bits_mask, origins, factors)


@triton.jit
def basis_at(basis: tl.tensor, head: tl.tensor, shape: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """A head's scales and its centre: [width]."""
    dims = tl.arange(0, shape.width)
    scales, inside = basis + 2 * head * shape.head_size + dims, dims < shape.head_size
    return tl.load(scales, inside, other=1.0), tl.load(scales + shape.head_size, inside, other=0.0)


@triton.jit
def entries_at(
    entries: tl.tensor, slots: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Pointers to the slots' keys and to their values, and the mask of both."""
    keys, mask = vectors(entries + slots * (2 * shape.head_size), live, shape)
    return keys, keys + shape.head_size, mask


@triton.jit
def copy_entries(
    entries: tl.tensor, sources: tl.tensor, targets: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> None:
    old_keys, old_values, mask = entries_at(entries, sources, live, shape)
    new_keys, new_values, _ = entries_at(entries, targets, live, shape)
    keys, values = tl.load(old_keys, mask), tl.load(old_values, mask)
    tl.store(new_keys, keys, mask)
    tl.store(new_values, values, mask)


@triton.jit
def vectors(starts: tl.tensor, live: tl.tensor, shape: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Pointers to the head-sized vectors at `starts`, and their mask: [len(starts), width]."""
    dims = tl.arange(0, shape.width)[None, :]
    return starts[:, None] + dims, live[:, None] & (dims < shape.head_size)
