"""Divide a step's attention by its entries, so that uneven heads and rows cost what even ones do.

The heads of all rows are laid end to end, each as long as it takes to attend to: its tiles of
entries, once for each tile of queries. Every program then takes an equal stretch of that line.
A division only balances the work: one made when its rows were shorter gives the right attention.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Step, context_of, step_of
from probkv_vllm.kernels.gpu.bundles import FIELDS, bundle_rows, shared_length
from probkv_vllm.kernels.gpu.spec import Spec
from probkv_vllm.kernels.layout import Batch, Pool
from probkv_vllm.planning.geometry import ceil_div

SHORTEST_STRETCH = tl.constexpr(4)
SEARCH_TILE = tl.constexpr(512)


class Division(NamedTuple):
    """Of a batch's decode rows, or of its other rows."""

    starts: tl.tensor  # [layers, over rows * kv_heads] int32: of each head on the line, and its end
    layer_stride: tl.tensor
    quantised: tl.tensor  # [1] int32: whether any row's arenas are
    bundles: tl.tensor  # [rows, FIELDS + spec.bundle] int32: see `bundles.py`


def new_division(layers: int, rows: int, spec: Spec, device: torch.device) -> Division:
    # Triton would compile its kernels anew for a stride that is not a multiple of 16.
    stride = 16 * ceil_div(rows * spec.shape.kv_heads + 1, 16)
    shapes = (layers, stride), (1,), (rows, FIELDS.value + spec.bundle)
    starts, quantised, bundles = (
        torch.empty(shape, dtype=torch.int32, device=device) for shape in shapes
    )
    return Division(starts, stride if layers > 1 else 0, quantised, bundles)


def rows_of(batch: Batch, spec: Spec) -> range:
    decodes = batch.decodes
    return range(decodes) if spec.decode_queries else range(decodes, batch.seq_lens.shape[0])


def divide(pool: Pool, batch: Batch, spec: Spec, into: Division, first_layer: int = 0) -> None:
    """For as many layers as `into` has room for, with no wait for the device."""
    rows, step = rows_of(batch, spec), step_of(pool, batch)
    if spec.bundle > 1:
        bundle_rows[(len(rows),)](step, into.bundles, spec)
    _divide[(len(into.starts),)](step, into, first_layer, rows.start, len(rows), spec)


@triton.jit
def query_tiles(step: Step, row: tl.tensor, spec: tl.constexpr) -> tl.tensor:
    if spec.decode_queries:
        tokens = row * 0 + spec.decode_queries
    else:
        tokens = tl.load(step.query_starts + row + 1) - tl.load(step.query_starts + row)
    return (tokens * spec.group + spec.tiles.queries - 1) // spec.tiles.queries


@triton.jit
def cost_of(entries: tl.tensor, spec: tl.constexpr) -> tl.tensor:
    return (entries + spec.tiles.entries - 1) // spec.tiles.entries + spec.tiles.start_up


@triton.jit(do_not_specialize=["first_layer", "first_row", "rows"])
def _divide(
    step: Step,
    division: Division,
    first_layer: tl.tensor,
    first_row: tl.tensor,
    rows: tl.tensor,
    spec: tl.constexpr,
) -> None:
    layer, heads = first_layer + tl.program_id(0), rows * spec.shape.kv_heads
    starts = division.starts + layer * division.layer_stride
    tl.store(starts, 0)
    total = 0
    for first in range(0, heads, SEARCH_TILE):
        some = first + tl.arange(0, SEARCH_TILE)
        head = tl.minimum(some, heads - 1)
        row, kv_head = first_row + head // spec.shape.kv_heads, head % spec.shape.kv_heads
        context = context_of(step, row, layer, kv_head, spec.shape)
        if spec.bundle > 1:
            bundle = division.bundles + row * (FIELDS + spec.bundle)
            members = tl.load(bundle)
            shared = shared_length(context, tl.load(bundle + 1), spec.shape)
            costs = tl.where(shared > 0, cost_of(shared, spec), 0)
            for member in range(spec.bundle):
                other = tl.load(bundle + FIELDS + member, member < members, other=0)
                own = context_of(step, other, layer, kv_head, spec.shape)
                cost = cost_of(own.packed_length + own.paged_length - shared, spec)
                costs += tl.where(member < members, cost, 0)
        else:
            entries = context.packed_length + context.paged_length
            if spec.window:
                entries = tl.minimum(entries, spec.window + spec.tiles.queries // spec.group)
            costs = cost_of(entries, spec) * query_tiles(step, row, spec)
        tl.store(starts + 1 + some, total + tl.cumsum(costs, 0), some < heads)
        total += tl.sum(costs, 0)
    _note_formats(step, division, first_row, rows)


@triton.jit
def _note_formats(step: Step, division: Division, first_row: tl.tensor, rows: tl.tensor) -> None:
    quantised = 0
    for first in range(0, rows, SEARCH_TILE):
        some = first + tl.arange(0, SEARCH_TILE)
        states = tl.load(step.states + first_row + some, some < rows, other=0)
        quantised |= tl.max(tl.load(step.quantised + states), 0)
    tl.store(division.quantised, quantised)


@triton.jit
def stretch_length(total: tl.tensor) -> tl.tensor:
    return tl.maximum((total - 1) // tl.num_programs(0) + 1, SHORTEST_STRETCH)


@triton.jit
def head_at(starts: tl.tensor, heads: tl.tensor, head: tl.tensor, place: tl.tensor) -> tl.tensor:
    """The head that holds this `place` on the line: `head`, or a later one."""
    passed = tl.full([], SEARCH_TILE, tl.int32)
    while passed == SEARCH_TILE:
        later = head + 1 + tl.arange(0, SEARCH_TILE)
        begun = tl.load(starts + later, later < heads, other=2**31 - 1) <= place
        passed = tl.sum(begun.to(tl.int32), 0)
        head += passed
    return head
