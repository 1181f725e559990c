"""What `ArenaTables.publish` does, for many requests in one launch."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.evicting.tasks import TILE
from probkv_vllm.kernels.gpu.records import at, record
from probkv_vllm.kernels.gpu.slots import per_block_of
from probkv_vllm.kernels.gpu.spec import shape_of
from probkv_vllm.kernels.layout import ArenaTables
from probkv_vllm.planning.geometry import Geometry


class Chain(NamedTuple):
    """A state keeps its first `segments` arenas, which have so many `blocks`, and gains others."""

    state: int
    hole_start: int
    hole_end: int
    quantised: int
    segments: int
    blocks: int
    first_link: int
    end_link: int


class Link(NamedTuple):
    """An arena, by the addresses of two int64 tensors."""

    lengths: int
    blocks: int
    block_count: int


CHAIN_FIELDS, LINK_FIELDS = tl.constexpr(len(Chain._fields)), tl.constexpr(len(Link._fields))


def publish(tables: ArenaTables, chains: Tensor, links: Tensor, geometry: Geometry) -> None:
    runs, arenas = tables.runs, tables.arenas
    _publish[(len(chains),)](
        chains, links, tables.holes, tables.segments, tables.quantised, tables.lengths,
        runs, runs.stride(2), arenas, arenas.stride(0), shape_of(geometry),
    )  # fmt: skip


@triton.jit
def _publish(
    chains: tl.tensor,
    links: tl.tensor,
    holes: tl.tensor,
    segments: tl.tensor,
    quantised: tl.tensor,
    lengths: tl.tensor,
    runs: tl.tensor,
    runs_stride: tl.tensor,
    arenas: tl.tensor,
    arenas_stride: tl.tensor,
    shape: tl.constexpr,
) -> None:
    chain = Chain(*record(chains, tl.program_id(0), CHAIN_FIELDS))
    heads = tl.arange(0, triton.next_power_of_2(shape.heads))
    live, rows = heads < shape.heads, chain.state * shape.heads + heads
    runs += rows * runs_stride
    segment, blocks = chain.segments, chain.blocks
    ends = tl.load(runs + 2 * (segment - 1), live & (segment > 0), other=0).to(tl.int64)
    for index in range(chain.first_link, chain.end_link):
        link = Link(*record(links, index, LINK_FIELDS))
        own = tl.load(at(link.lengths, tl.int64) + heads, live, other=0)
        ends += own
        shifts = blocks * per_block_of(chain.quantised, shape) + tl.cumsum(own, 0) - ends
        tl.store(runs + 2 * segment, ends, live)
        tl.store(runs + 2 * segment + 1, shifts, live)
        for first in range(0, link.block_count, TILE):
            some = first + tl.arange(0, TILE)
            ids = tl.load(at(link.blocks, tl.int64) + some, some < link.block_count)
            targets = arenas + chain.state * arenas_stride + blocks + some
            tl.store(targets, ids, some < link.block_count)
        segment += 1
        blocks += link.block_count
    tl.store(lengths + rows, ends, live)
    tl.store(segments + chain.state, segment)
    tl.store(quantised + chain.state, chain.quantised)
    tl.store(holes + 2 * chain.state, chain.hole_start)
    tl.store(holes + 2 * chain.state + 1, chain.hole_end)
