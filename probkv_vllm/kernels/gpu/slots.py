"""The addresses that `layout.py` describes. All device code finds its way into the pool here.

A *head* is counted through all of the group's layers: `layer * kv_heads + kv_head`.
"""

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
    chain: tl.tensor, indices: tl.tensor, live: tl.tensor, shape: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The blocks that hold these indices of a chain of blocks, and the offsets in them."""
    blocks = tl.load(chain + indices // shape.packed_per_block, live, other=0).to(tl.int64)
    return blocks, indices % shape.packed_per_block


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
    return log_weights + blocks * shape.log_weights_stride + offsets


@triton.jit
def origins_at(
    origins: tl.tensor, blocks: tl.tensor, offsets: tl.tensor, shape: tl.constexpr
) -> tl.tensor:
    return origins + blocks * shape.origins_stride + offsets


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
