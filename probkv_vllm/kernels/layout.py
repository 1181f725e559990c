"""What the kernels read: the pool, and where a step's requests lie in it.

A request's entries in one KV head are, in order of position:

    head: paged, [0, hole start)  |  run: packed, with log-weights  |  tail: paged, [hole end, ...)

A plain request has an empty hole and an empty run. A *slot* is a row of the flattened pool.

- Paged, position p of (layer, head) is in block `block_table[row, p // block_size]`, at slot
  `(layer * kv_heads + head) * block_size + p % block_size` of it. Table entries that lie wholly
  in the hole are stale, and so are the slots before the hole's end in the tail's first block.
- Packed, a request's blocks form an *arena*, in which each (layer, head) owns a run that crosses
  block borders freely. Index a of the arena is in block `arenas[state, a // packed_per_block]`,
  at slot `a % packed_per_block` of it.

Any slot that a request does not own may hold NaN, and a slot number may pass 2^31.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from probkv_vllm.planning.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Pool:
    """Three views of vLLM's memory. The last two mean something only in an arena's blocks."""

    geometry: Geometry
    entries: Tensor  # [blocks, slots_per_block, 2 * head_size], contiguous: a key, then its value
    origins: Tensor  # [blocks, packed_per_block] int64, rows a block apart
    log_weights: Tensor  # [blocks, packed_per_block] float32, rows a block apart

    @classmethod
    def over(cls, entries: Tensor, geometry: Geometry) -> "Pool":
        packed = geometry.packed_per_block
        spare = entries.flatten(1).view(torch.uint8)[:, packed * geometry.entry_bytes :]
        origins = spare[:, : 8 * packed].view(torch.int64)
        log_weights = spare[:, 8 * packed : 12 * packed].view(torch.float32)
        return cls(geometry, entries, origins, log_weights)


@dataclass(frozen=True, eq=False)
class ArenaTables:
    """Each request's packed cache, indexed by its *state*. State 0 always has nothing packed."""

    holes: Tensor  # [states, 2] int32: start (a multiple of the block size) and end
    runs: Tensor  # [states, layers, kv_heads, 2] int64: index in the arena, and length
    arenas: Tensor  # [states, most blocks in an arena] int32

    @classmethod
    def empty(
        cls, states: int, arena_blocks: int, geometry: Geometry, device: torch.device
    ) -> "ArenaTables":
        runs = (states, geometry.layers, geometry.kv_heads, 2)
        return cls(
            holes=torch.zeros(states, 2, dtype=torch.int32, device=device),
            runs=torch.zeros(runs, dtype=torch.int64, device=device),
            arenas=torch.zeros(states, arena_blocks, dtype=torch.int32, device=device),
        )


@dataclass(frozen=True, eq=False)
class Batch:
    """One step's requests, a row each. A row's queries are the last positions of its sequence.

    The first `decodes` rows have one query each, so that row r's is token r, or are padding, with
    no query and a length of 0. The other rows have any number of queries.
    """

    query_starts: Tensor  # [rows + 1] int32
    seq_lens: Tensor  # [rows] int32: positions so far, this step's and the hole's included
    block_table: Tensor  # [rows, width] int32, rows not always adjacent in memory
    states: Tensor  # [rows] int32
    packed: ArenaTables
    decodes: int
    max_query_len: int


class Logits(NamedTuple):
    """A logit is `softcap * tanh(scale * q·k / softcap) + log w`; a softcap of 0 means none."""

    scale: float
    softcap: float = 0.0


@dataclass(frozen=True, eq=False)
class Scoring:
    """The rows of a batch whose attention is summed for an eviction, and where the sums go.

    A task is (row, first token, tail start, tail column). It scores the row's queries from `first
    token`, an index into the step's tokens, to the row's last. Paged position p ≥ `tail start`
    has the column `tail column + p - tail start`, and a run of n entries has the n columns just
    before `tail column`. Earlier paged positions are in the softmax but have no column.
    """

    tasks: Tensor  # [tasks, 4] int64; no two tasks share a column
    query_weights: Tensor  # [tokens] float32
    sums: Tensor  # [layers, kv_heads, columns] float32, contiguous, zero at first
    max_queries: int  # over the tasks
    max_columns: int  # over the tasks
