"""What the kernels read: the pool, and where a step's requests lie in it.

A request's entries in one KV head are, in order of position:

    head: paged, [0, hole start)  |  runs: packed, with log-weights  |  tail: paged, [hole end, ...)

A plain request has an empty hole and no runs. A *slot* is a row of the flattened pool.

- Paged, position p of (layer, head) is in block `block_table[row, p // block_size]`, at slot
  `(layer * kv_heads + head) * block_size + p % block_size` of it. Table entries that lie wholly
  in the hole are stale, and so are the slots before the hole's end in the tail's first block.
- Packed, a request's blocks form a *chain* of arenas, one for each segment. In every arena each
  (layer, head) owns a run, which may be empty and crosses block borders freely. The kernels see
  a head's runs as one sequence. Index a of the chain is in block
  `arenas[state, a // per_block]`, at offset `a % per_block` of it.
- All arenas of a chain have one format, which sets `per_block`. In an *exact* one, the offset is a
  slot of the block. A *quantised* one holds codes, which `quantising.py` describes, and numbers
  its slots apart from the pool's. Its hole never starts before `SINKS`.

Any slot that a request does not own may hold NaN, and a slot number may pass 2^31.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from probkv_vllm.kernels.quantising import Codes, hadamard
from probkv_vllm.planning.geometry import ArenaFormat, Geometry, ceil_div

SINKS = 4  # A head's first entries, which draw attention whatever they hold.
# What shorter plain rows share would not repay a GPU's reading it apart from the rest.
SHORTEST_BUNDLED = 512


class Bookkeeping(NamedTuple):
    """Of the arenas in one format, as [blocks, entries in a block], with rows a block apart."""

    origins: Tensor
    log_weights: Tensor
    slots_per_block: int

    def slots(self, blocks: Tensor, index: Tensor) -> Tensor:
        """For indices into the arena that `blocks` make."""
        per_block = self.origins.shape[1]
        return blocks[index // per_block] * self.slots_per_block + index % per_block

    def places(self, slots: Tensor) -> tuple[Tensor, Tensor]:
        return slots // self.slots_per_block, slots % self.slots_per_block


@dataclass(frozen=True, eq=False)
class Pool:
    """Views of vLLM's memory. Those of a format mean something only in its arenas' blocks.

    The entries have the queries' type, or are float8_e4m3fn or float8_e5m2. A key or a value is
    then the stored numbers times its layer's scale, and it is the stored numbers that an arena
    quantises. In Triton, e4m3 needs NVIDIA's compute capability 8.9 or later.
    """

    geometry: Geometry
    entries: Tensor  # [blocks, slots_per_block, 2 * head_size], contiguous: a key, then its value
    exact: Bookkeeping
    quantised: Bookkeeping
    codes: Codes
    basis: Tensor  # [layers, kv_heads, 2, head_size] float32: see `quantising.py`
    signs: Tensor  # the Hadamard matrix, in int8
    scales: Tensor | None  # [layers, 2] float32, of keys and of values; only for fp8

    @classmethod
    def over(
        cls,
        entries: Tensor,
        geometry: Geometry,
        scales: Tensor | None = None,
        basis: Tensor | None = None,
    ) -> "Pool":
        """As in vLLM, an fp8 pool's scales are 1 unless given, and no other pool has any. Without
        a basis, keys are neither scaled nor centred."""
        if entries.itemsize > 1:
            scales = None
        elif scales is None:
            scales = entries.new_ones(geometry.layers, 2, dtype=torch.float32)
        if basis is None:
            size = geometry.layers, geometry.kv_heads, 2, geometry.head_size
            basis = entries.new_zeros(size, dtype=torch.float32)
            basis[:, :, 0].fill_(1)

        _, origins, log_weights = _fields(entries, geometry.exact)
        origins, log_weights = origins.view(torch.int64), log_weights.view(torch.float32)
        exact = Bookkeeping(origins[..., 0], log_weights[..., 0], geometry.slots_per_block)
        nibbles, origins, factors, high_bits = _fields(entries, geometry.quantised)
        origins, log_weights = origins.view(torch.int32), factors.view(torch.float16)
        quantised = Bookkeeping(origins[..., 0], log_weights[..., 1], geometry.quantised.per_block)
        codes = Codes(nibbles, high_bits, factors[..., :2])
        return cls(
            geometry, entries, exact, quantised, codes, basis, _signs(entries.device), scales
        )

    def bookkeeping(self, bits: int | None) -> Bookkeeping:
        return self.quantised if bits else self.exact

    @property
    def pages(self) -> Tensor:  # [blocks, layers, kv_heads, block_size, 2 * head_size]
        """The entries, as ordinary blocks hold them."""
        sizes = self.geometry.layers, self.geometry.kv_heads, self.geometry.block_size
        return self.entries[:, : math.prod(sizes)].unflatten(1, sizes)


@cache
def _signs(device: torch.device) -> Tensor:
    """Never freed: a captured graph outlives its pool, since vLLM binds the memory again."""
    return hadamard(device).to(torch.int8)


def _fields(entries: Tensor, layout: ArenaFormat) -> list[Tensor]:
    """Each as [blocks, entries in a block, bytes]."""
    arrays = entries.flatten(1).view(torch.uint8).tensor_split(layout.starts[1:], 1)[:-1]
    return [array.unflatten(1, (layout.per_block, -1)) for array in arrays]


@dataclass(frozen=True, eq=False)
class ArenaTables:
    """Each request's packed cache, indexed by its *state*. State 0 always has nothing packed.

    A head's packed entries are numbered from 0, through its runs. A run is (end, shift): it holds
    the entries from the previous run's end up to its own, and entry e has the index `e + shift`
    in the chain. Neither number ever falls from one run to the next.
    """

    holes: Tensor  # [states, 2] int32: start (a multiple of the block size) and end
    segments: Tensor  # [states] int32: the arenas in the chain. Later runs are stale.
    quantised: Tensor  # [states] int32: whether they are
    lengths: Tensor  # [states, layers, kv_heads] int32: the entries of all of a head's runs
    runs: Tensor  # [states, layers, kv_heads, most segments, 2] int32
    arenas: Tensor  # [states, most blocks in a chain] int32: one arena's blocks after another's

    @classmethod
    def empty(
        cls,
        states: int,
        arena_blocks: int,
        geometry: Geometry,
        device: torch.device,
        segments: int = 1,
    ) -> "ArenaTables":
        """Room for chains of up to `segments` arenas, and of `arena_blocks` blocks in all."""
        heads = (states, geometry.layers, geometry.kv_heads)
        # Triton would compile its kernels anew for a stride that is not a multiple of 16.
        runs = (*heads, 8 * ceil_div(segments, 8), 2)
        chains = states, 16 * (arena_blocks // 16 + 1)
        shapes = (states, 2), (states,), (states,), heads, runs, chains
        holes, counts, formats, lengths, ends, arenas = (
            torch.zeros(each, dtype=torch.int32, device=device) for each in shapes
        )
        return cls(holes, counts, formats, lengths, ends, arenas[:, :arena_blocks])

    def publish(
        self,
        state: int,
        hole: tuple[int, int],
        arenas: Sequence[tuple[Tensor, Tensor]],
        geometry: Geometry,
        bits: int | None = None,
    ) -> None:
        """Replace a state's chain: in place, for captured graphs, and with no wait for the device.

        An arena is its blocks and its runs' lengths, [layers, kv_heads], both on the device. Its
        runs follow one another with no gap, from its first block.
        """
        *first_blocks, blocks = accumulate((len(own) for own, _ in arenas), initial=0)
        most_segments, per_block = self.runs.shape[3], geometry.arena_format(bits).per_block
        most_blocks = min(self.arenas.shape[1], (2**31 - 1) // per_block)
        if len(arenas) > most_segments or blocks > most_blocks:
            raise ValueError(
                f"A chain of {len(arenas)} arenas and {blocks} blocks does not fit tables for "
                f"{most_segments} and {most_blocks}."
            )
        device = self.holes.device
        staged = torch.tensor([*hole, *first_blocks], device="cpu", pin_memory=self.holes.is_cuda)
        uploaded = staged.to(device, non_blocking=True)
        self.holes[state] = uploaded[:2]
        self.segments[state].fill_(len(arenas))
        self.quantised[state].fill_(bool(bits))
        if not arenas:
            self.lengths[state].zero_()
            return

        lengths = torch.stack([lengths for _, lengths in arenas], -1).flatten(0, 1)
        ends = lengths.cumsum(1)  # [heads, segments]
        ends_in_chain = uploaded[2:] * per_block + lengths.cumsum(0)
        runs = torch.stack((ends, ends_in_chain - ends), -1)
        self.runs[state].flatten(0, 1)[:, : len(arenas)] = runs
        self.lengths[state].flatten()[:] = ends[:, -1]
        self.arenas[state, :blocks] = torch.cat([own for own, _ in arenas])


@dataclass(frozen=True, eq=False)
class Batch:
    """One step's requests, a row each. A row's queries are the last positions of its sequence.

    The first `decodes` rows have `decode_queries` queries each, so that row r's start at token
    `r * decode_queries`, or are padding, with no query and a length of 0. The other rows have any
    number of queries.

    Token j also sees the paged positions from `spans[j, 0]` up to `spans[j, 1]`, whatever causality
    and the window say. Its span is (0, 0), or contains it and ends within its row's sequence.
    `decode` reads no spans.
    """

    query_starts: Tensor  # [rows + 1] int32
    seq_lens: Tensor  # [rows] int32: positions so far, this step's and the hole's included
    block_table: Tensor  # [rows, width] int32, rows not always adjacent in memory
    states: Tensor  # [rows] int32
    packed: ArenaTables
    decodes: int
    max_query_len: int
    spans: Tensor | None = None  # [tokens, 2] int32
    decode_queries: int = 1
    may_be_quantised: bool = True
    """False promises that no row's arenas are, which saves each layer some work."""


class Logits(NamedTuple):
    """A logit is `softcap * tanh(scale * q·k / softcap) + log w`; a softcap of 0 means none.

    With a `window`, a query sees only that many positions, the last of them its own. Such a layer
    has nothing packed and is never probed. Its table entries wholly before the window are stale.
    """

    scale: float
    softcap: float = 0.0
    window: int = 0
    sinks: Tensor | None = None  # [query heads] float32: a logit in each softmax, with no value


@dataclass(frozen=True, eq=False)
class Scoring:
    """The rows of a batch whose attention is summed for an eviction, and where the sums go.

    A task is (row, first token, tail start, tail column). It scores the row's queries from `first
    token`, an index into the step's tokens, to the row's last. Paged position p ≥ `tail start`
    has the column `tail column + p - tail start`, and the n entries of a head's runs have the n
    columns just before `tail column`, if `packed_columns`. Other entries are only in the softmax.
    """

    tasks: Tensor  # [tasks, 4] int64; no two tasks share a column
    query_weights: Tensor  # [tokens] float32
    sums: Tensor  # [layers, kv_heads, columns] float32, contiguous
    max_queries: int  # over the tasks
    max_columns: int  # over the tasks
    packed_columns: bool = True


class ScoredDecode(NamedTuple):
    """Like a task of `Scoring`, for a row of one query, which adds to sums of its own."""

    row: int
    token: int
    weight: float
    tail_start: int
    tail_column: int
    packed_columns: bool
    sums: Tensor  # [layers, kv_heads, columns] float32, contiguous


@dataclass(frozen=True, eq=False)
class Probing:
    """The segments of a batch that are probed for an eviction, and where the results go.

    A task is (row, first token, segment start, segment end, copy start, first column). Its probes
    are the row's tokens from `first token`, an index into the step's tokens, to the row's last.
    The segment and the copy are paged, and after the hole. Probe j has one softmax, over:

    - the first `SINKS` of the entries that the head holds before the segment, with `probes[j]`;
    - all of the segment, with `probes[j]`;
    - its own copy, the positions from `copy start` up to and including its own, or to the end of
      its span, with `query[j]`.

    The segment's position p has the column `first column + p - segment start`.
    """

    tasks: Tensor  # [tasks, 6] int64; no two tasks share a column
    sums: Tensor  # [layers, kv_heads, columns] float32, contiguous; calls accumulate
    max_queries: int  # over the tasks
    max_columns: int  # over the tasks
    maximum: bool = False
