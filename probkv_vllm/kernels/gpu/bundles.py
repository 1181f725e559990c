"""Decode rows that share a prefix go into *bundles*, which read it once for all.

One row's queries leave most of the smallest tile empty, so the others' ride along for nothing.
A prefix is made of *links*: a compressed row's arenas, or a plain row's whole blocks.
A bundle's first row has its record: the number of rows, the number of links that they share,
and the rows. The record of any other row has no rows.
"""

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Context, Step, context_of
from probkv_vllm.kernels.gpu.slots import arena_places, per_block_of
from probkv_vllm.kernels.layout import SHORTEST_BUNDLED

FIELDS = tl.constexpr(2)  # before the rows
SEARCH_TILE = tl.constexpr(256)
SHORTEST_PLAIN = tl.constexpr(SHORTEST_BUNDLED)


@triton.jit
def shared_length(context: Context, links: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """A head's entries in its first `links`."""
    is_packed = context.segments > 0
    packed = tl.load(context.runs + 2 * (links - 1), is_packed & (links > 0), other=0)
    return tl.where(is_packed, packed, links * shape.block_size)


@triton.jit
def _links(context: Context, spec: tl.constexpr) -> tl.tensor:
    """All of a row's queries see the whole of each."""
    before = context.paged_length - spec.decode_queries
    is_plain = (context.segments == 0) & (context.hole_length == 0) & (before >= SHORTEST_PLAIN)
    return tl.where(is_plain, before // spec.shape.block_size, context.segments)


@triton.jit
def _first_block(context: Context, link: tl.tensor, spec: tl.constexpr) -> tl.tensor:
    """What tells a link from all others, or -1 if the row has fewer. The context is that of
    the first head of all, whose run starts each arena."""
    is_arena = link < context.segments
    shift = tl.load(context.runs + 2 * link + 1, is_arena, other=0)
    place = shared_length(context, tl.where(is_arena, link, 0), spec.shape) + shift
    per_block = per_block_of(context.quantised, spec.shape)
    block, _ = arena_places(context.chain, place, is_arena, per_block)
    page = tl.load(context.table + link, ~is_arena & (link < _links(context, spec)), other=-1)
    return tl.where(is_arena, block.to(tl.int32), page)


@triton.jit
def _middle_link(step: Step, row: tl.tensor, spec: tl.constexpr) -> tl.tensor:
    """Rows are bundled by it, since their first may be a system prompt and their last a question.
    It is the middle of the largest power of two, so that most rows of like length agree on it."""
    context = context_of(step, row, 0, 0, spec.shape)
    ones = _links(context, spec)
    for bits in tl.static_range(5):
        ones |= ones >> (1 << bits)
    return _first_block(context, ones // 4, spec)


@triton.jit
def bundle_rows(step: Step, bundles: tl.tensor, spec: tl.constexpr) -> None:
    row, rows = tl.program_id(0), tl.num_programs(0)
    bundle = bundles + row * (FIELDS + spec.bundle)
    own, key = context_of(step, row, 0, 0, spec.shape), _middle_link(step, row, spec)
    earlier, members, shared = 0, 1, _links(own, spec)
    for first in range(0, tl.where(key < 0, 0, rows), SEARCH_TILE):
        others = first + tl.arange(0, SEARCH_TILE)
        keys = _middle_link(step, tl.minimum(others, rows - 1), spec)
        alike = (others < rows) & (keys == key)
        earlier += tl.sum((alike & (others < row)).to(tl.int32), 0)
        later = tl.where(alike & (others > row), others, rows)
        other = tl.min(later, 0)
        while (other < rows) & (members < spec.bundle):
            tl.store(bundle + FIELDS + members, other)
            shared = _shared_links(own, context_of(step, other, 0, 0, spec.shape), shared, spec)
            members += 1
            other = tl.min(tl.where(later > other, later, rows), 0)

    leads = earlier % spec.bundle == 0
    tl.store(bundle, tl.where(leads, members, 0))
    tl.store(bundle + 1, tl.where(leads & (members > 1), shared, 0))
    tl.store(bundle + FIELDS, row)


@triton.jit
def _shared_links(one: Context, other: Context, most: tl.tensor, spec: tl.constexpr) -> tl.tensor:
    """How many of their first links two rows have in common, up to `most`."""
    shared = most
    for first in range(0, most, SEARCH_TILE):
        links = first + tl.arange(0, SEARCH_TILE)
        same = _first_block(one, links, spec) == _first_block(other, links, spec)
        shared = tl.minimum(shared, tl.min(tl.where(same, most, links), 0))
    return shared
