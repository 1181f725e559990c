"""The shape of vLLM's pool, and how many packed entries a block of it holds."""

from dataclasses import dataclass
from functools import cached_property

# Beside each packed entry: a float32 log-weight, and an int64 with its position and sample count.
BOOKKEEPING_BYTES = 4 + 8
POSITION_BITS = 24


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


@dataclass(frozen=True)
class Geometry:
    """A cache group, on one tensor-parallel rank: the packed one, unless a comment says otherwise.

    A block holds `block_size` tokens of every head in the group's layers.
    """

    layers: int
    kv_heads: int
    head_size: int
    block_size: int
    itemsize: int
    model_kv_heads: int
    """KV heads in a layer of the whole model, over all ranks."""
    spare_slots: int = 0
    """Unused, at the end of each block. Blocks are as wide as the packed group, which has none."""

    @cached_property
    def heads(self) -> int:
        """KV heads over all layers: the entries that one token takes."""
        return self.layers * self.kv_heads

    @cached_property
    def entry_bytes(self) -> int:
        return 2 * self.head_size * self.itemsize

    @cached_property
    def slots_per_block(self) -> int:
        return self.heads * self.block_size + self.spare_slots

    @cached_property
    def packed_per_block(self) -> int:
        """Packed entries in a block, whose remaining slots hold their bookkeeping."""
        return self.slots_per_block * self.entry_bytes // (self.entry_bytes + BOOKKEEPING_BYTES)

    def paged_blocks(self, first: int, end: int) -> int:
        """The ordinary blocks that hold positions `first` up to `end`."""
        return ceil_div(end, self.block_size) - first // self.block_size

    def packed_blocks(self, entries: int) -> int:
        return ceil_div(entries, self.packed_per_block)
