"""The shape of vLLM's pool, and the formats in which a block of it holds packed entries."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

POSITION_BITS = 24


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


@dataclass(frozen=True)
class ArenaFormat:
    """An arena's block has an array for each field of its entries, one after another."""

    block_bytes: int
    fields: tuple[int, ...]
    """The bytes of each, in one entry."""

    @cached_property
    def per_block(self) -> int:
        return self.block_bytes // sum(self.fields)

    @cached_property
    def starts(self) -> tuple[int, ...]:
        """Of each array in the block, in bytes, and the end of the last."""
        return tuple(accumulate((self.per_block * size for size in self.fields), initial=0))

    def blocks(self, entries: int) -> int:
        return ceil_div(entries, self.per_block)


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
    pipeline: tuple[int, ...] = ()
    """If the layers are divided among the ranks of a pipeline: how many each has. A block's number
    then names a block on every rank, as wide as its own layers, and `parts` describes those."""

    @cached_property
    def parts(self) -> tuple["Geometry", ...]:
        return tuple(replace(self, layers=own, pipeline=()) for own in self.pipeline) or (self,)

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
    def block_bytes(self) -> int:
        return self.slots_per_block * self.entry_bytes

    @cached_property
    def exact(self) -> ArenaFormat:
        """The entry as the pool has it, an int64 origin and a float32 log-weight."""
        return ArenaFormat(self.block_bytes, (self.entry_bytes, 8, 4))

    @cached_property
    def quantised(self) -> ArenaFormat:
        """Nibbles; an int32 origin; *factors*: two steps and a float16 log-weight; high bits."""
        return ArenaFormat(self.block_bytes, (self.head_size, 4, 4, self.head_size // 4))

    def arena_format(self, bits: int | None) -> ArenaFormat:
        return self.quantised if bits else self.exact

    def arena_blocks(self, entries: int, bits: int | None) -> int:
        """Enough for each part to hold its layers' share of the entries."""
        return max(
            part.arena_format(bits).blocks(entries * part.layers // self.layers)
            for part in self.parts
        )

    def paged_blocks(self, first: int, end: int) -> int:
        """The ordinary blocks that hold positions `first` up to `end`."""
        return ceil_div(end, self.block_size) - first // self.block_size
