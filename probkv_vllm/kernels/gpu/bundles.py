"""Decode rows that share arenas go into *bundles*, which read those arenas once for all.

One row's queries leave most of the smallest tile empty, so the others' ride along for nothing.
A bundle's first row has its record: the number of rows, the number of arenas that they share,
and the rows. The record of any other row has no rows.
"""

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Context, Step, context_of
from probkv_vllm.kernels.gpu.slots import arena_places, per_block_of

FIELDS = tl.constexpr(2)  # before the rows
SEARCH_TILE = tl.constexpr(256)


@triton.jit
def shared_length(context: Context, arenas: tl.tensor) -> tl.tensor:
    """A head's entries in the first `arenas` of its chain."""
    return tl.load(context.runs + 2 * (arenas - 1), arenas > 0, other=0)


@triton.jit
def _first_block(context: Context, arena: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """What tells an arena from all others, or -1 if the chain is shorter. The context is that of
    the first head of all, whose run starts each arena."""
    live = arena < context.segments
    shift = tl.load(context.runs + 2 * arena + 1, live, other=0)
    place = shared_length(context, tl.where(live, arena, 0)) + shift
    block, _ = arena_places(context.chain, place, live, per_block_of(context.quantised, shape))
    return tl.where(live, block.to(tl.int32), -1)


@triton.jit
def _middle_arena(step: Step, row: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """Rows are bundled by it, since their first may be a system prompt and their last a question.
    It is the middle of the largest power of two, so that most chains of like length agree on it."""
    context = context_of(step, row, 0, 0, shape)
    ones = context.segments
    for bits in tl.static_range(5):
        ones |= ones >> (1 << bits)
    return _first_block(context, ones // 4, shape)


@triton.jit
def bundle_rows(step: Step, bundles: tl.tensor, spec: tl.constexpr) -> None:
    row, rows = tl.program_id(0), tl.num_programs(0)
    bundle = bundles + row * (FIELDS + spec.bundle)
    own, key = context_of(step, row, 0, 0, spec.shape), _middle_arena(step, row, spec.shape)
    earlier, members, shared = 0, 1, own.segments
    for first in range(0, tl.where(key < 0, 0, rows), SEARCH_TILE):
        others = first + tl.arange(0, SEARCH_TILE)
        keys = _middle_arena(step, tl.minimum(others, rows - 1), spec.shape)
        alike = (others < rows) & (keys == key)
        earlier += tl.sum((alike & (others < row)).to(tl.int32), 0)
        later = tl.where(alike & (others > row), others, rows)
        other = tl.min(later, 0)
        while (other < rows) & (members < spec.bundle):
            tl.store(bundle + FIELDS + members, other)
            shared = _shared_arenas(own, context_of(step, other, 0, 0, spec.shape), shared, spec)
            members += 1
            other = tl.min(tl.where(later > other, later, rows), 0)

    leads = earlier % spec.bundle == 0
    tl.store(bundle, tl.where(leads, members, 0))
    tl.store(bundle + 1, tl.where(leads & (members > 1), shared, 0))
    tl.store(bundle + FIELDS, row)


@triton.jit
def _shared_arenas(one: Context, other: Context, most: tl.tensor, spec: tl.constexpr) -> tl.tensor:
    """How many of their first arenas two chains have in common, up to `most`."""
    shared = most
    for first in range(0, most, SEARCH_TILE):
        arenas = first + tl.arange(0, SEARCH_TILE)
        same = _first_block(one, arenas, spec.shape) == _first_block(other, arenas, spec.shape)
        shared = tl.minimum(shared, tl.min(tl.where(same, most, arenas), 0))
    return shared
