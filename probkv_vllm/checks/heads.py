"""A case's entries: dense for the reference, and laid out in a pool for the kernels."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from probkv_vllm.checks.rows import Row
from probkv_vllm.kernels.layout import Pool
from probkv_vllm.kernels.quantising import Codes, decode, encode
from probkv_vllm.planning.geometry import Geometry

STALE_BLOCK = 0  # Nobody owns it, and every table entry that must not be read names it.
HUGE_LOG_WEIGHT = 1e4
FP8_SCALES = (0.7, 1.3), (7.0, 9.0), (3.0, 5.0)  # of keys and values, from the filled layer on


@dataclass(frozen=True)
class Head:
    """One KV head of one request, in order of position and on the CPU. It holds stored numbers."""

    keys: Tensor  # [entries, head_size]
    values: Tensor  # [entries, head_size]
    log_weights: Tensor  # [entries]
    runs: list[int]  # how many of the entries each arena holds
    codes: Codes | None = None  # of those, if they are quantised

    @property
    def packed(self) -> int:
        return sum(self.runs)


def filled_layer(geometry: Geometry) -> int:
    """Only the middle one is, so a stray read finds NaN on either side."""
    return geometry.layers // 2


def blank_pool(
    geometry: Geometry, blocks: int, dtype: torch.dtype, device: torch.device | str
) -> Pool:
    """A pool with every bit set, which is NaN as an entry and as a log-weight."""
    size = (blocks, geometry.slots_per_block, geometry.entry_bytes)
    return pool_of(torch.full(size, 0xFF, dtype=torch.uint8, device=device).view(dtype), geometry)


def pool_of(entries: Tensor, geometry: Geometry) -> Pool:
    turns = (torch.arange(geometry.layers) - filled_layer(geometry)) % len(FP8_SCALES)
    scales, basis = torch.tensor(FP8_SCALES)[turns], basis_of(geometry)
    return Pool.over(entries, geometry, scales.to(entries.device), basis.to(entries.device))


def basis_of(geometry: Geometry) -> Tensor:
    size, random = (
        (geometry.layers, geometry.kv_heads, geometry.head_size),
        torch.Generator().manual_seed(0),
    )
    scales = torch.randint(-1, 2, size, generator=random).exp2()
    return torch.stack((scales, torch.randn(size, generator=random) / 2), 2)


def random_head(
    row: Row, head: int, size: int, dtype: torch.dtype, random: torch.Generator
) -> Head:
    run = row.runs[head % len(row.runs)]
    start, end = row.hole
    keys, values = torch.randn(2, row.length - (end - start) + run, size, generator=random)
    log_weights = torch.zeros(len(keys))
    log_weights[start : start + run] = 3 * torch.rand(run, generator=random)
    if row.huge_weights and run:
        # At most one weight is huge and positive: float32 could not rank two to full precision.
        log_weights[start : start + run - run // 8] = -HUGE_LOG_WEIGHT
        if head % 2:
            log_weights[start + run // 2] = HUGE_LOG_WEIGHT
    return Head(keys.to(dtype), values.to(dtype), log_weights, _divide(run, row.segments, random))


def with_codes(head: Head, start: int, basis: Tensor) -> Head:
    """With its packed entries, from `start` on, quantised: it then holds what their codes say."""
    entries, log_weights = torch.cat((head.keys.float(), head.values.float()), 1), head.log_weights
    packed = slice(start, start + head.packed)
    codes = encode(entries[packed], basis)
    entries[packed] = decode(codes, basis)
    keys, values = entries.chunk(2, 1)
    return Head(keys, values, log_weights.half().float(), head.runs, codes)


def sharing(head: Head, other: Head, arenas: int, start: int) -> Head:
    """With the other's first runs before its own. The holes of both begin at `start`."""
    runs = other.runs[:arenas]
    keys, values, log_weights = (
        torch.cat([getattr(other, name)[: start + sum(runs)], getattr(head, name)[start:]])
        for name in ("keys", "values", "log_weights")
    )
    return Head(keys, values, log_weights, runs + head.runs)


def _divide(entries: int, segments: int, random: torch.Generator) -> list[int]:
    """Very uneven runs: a few are long, and many have one entry or none."""
    if segments <= 1:
        return [entries] * segments
    shares = (2 * torch.randn(segments, generator=random, dtype=torch.float64)).softmax(0)
    ends = (entries * shares.cumsum(0)).round().long()
    return ends.diff(prepend=ends.new_zeros(1)).tolist()


def chain_of(heads: list[Head], geometry: Geometry, bits: int | None) -> Tensor:
    """The runs' lengths, [segments, layers, kv_heads]. The other layers' are never filled."""
    layer = filled_layer(geometry)
    lengths = torch.ones(len(heads[0].runs), geometry.layers, len(heads), dtype=torch.int64)
    lengths[:, layer] = torch.tensor([head.runs for head in heads]).T
    if layer:  # It starts near a block's end, so that even short runs cross a border.
        lengths[:, 0, 0] += geometry.arena_format(bits).per_block - 2 - layer * len(heads)
    return lengths


def blocks_of(lengths: Tensor, geometry: Geometry, bits: int | None) -> int:
    """An arena is allocated before its lengths are known, so it may have a block to spare."""
    entries = int(lengths.sum())
    return geometry.arena_format(bits).blocks(entries) + entries % 2


def paged_positions(row: Row, block_size: int, window: int) -> tuple[Tensor, Tensor]:
    """Those outside the hole, and which of them are in blocks that its queries see."""
    positions = torch.cat([torch.arange(row.hole[0]), torch.arange(row.hole[1], row.length)])
    return positions, positions >= row.first_seen(window) // block_size * block_size


def store_paged(
    pool: Pool, table: Tensor, row: Row, heads: list[Head], free: Iterator[int], window: int
) -> None:
    block_size, layer, start = pool.geometry.block_size, filled_layer(pool.geometry), row.hole[0]
    positions, seen = paged_positions(row, block_size, window)
    positions = positions[seen]
    for page in (positions // block_size).unique().tolist():
        table[page] = next(free)
    for h, head in enumerate(heads):
        entries = torch.cat([head.keys, head.values], dim=1)
        slots = (layer * len(heads) + h) * block_size + positions % block_size
        paged = torch.cat([entries[:start], entries[start + head.packed :]])
        pool.entries[table[positions // block_size], slots] = paged[seen].to(pool.entries)


def store_packed(
    pool: Pool, chain: Tensor, row: Row, heads: list[Head], free: Iterator[int]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Fill each arena, and yield its blocks and lengths."""
    stored, layer = pool.bookkeeping(row.bits), filled_layer(pool.geometry)
    for segment, lengths in enumerate(chain):
        count = blocks_of(lengths, pool.geometry, row.bits)
        blocks = torch.tensor([*islice(free, count)], dtype=torch.int64)
        for h, head in enumerate(heads):
            in_run = torch.arange(head.runs[segment])
            indices = lengths[:layer].sum() + lengths[layer, :h].sum() + in_run
            where = stored.places(stored.slots(blocks, indices))
            packed = sum(head.runs[:segment]) + in_run
            run = row.hole[0] + packed
            if head.codes:
                for field, codes in zip(pool.codes, head.codes, strict=True):
                    field[where] = codes[packed]
            else:
                pool.entries[where] = torch.cat([head.keys[run], head.values[run]], dim=1)
            stored.log_weights[where] = head.log_weights[run].to(stored.log_weights)
        yield blocks, lengths
