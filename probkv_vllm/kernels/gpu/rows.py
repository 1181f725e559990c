"""Device code that takes one tile of queries through a piece of what it sees.

The piece is from `start` up to `end`, counted from the first entry that the tile sees. Both
functions also return the tile's first token, its pairs, and which of those are live.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Step, context_of
from probkv_vllm.kernels.gpu.bundles import FIELDS, shared_length
from probkv_vllm.kernels.gpu.division import cost_of
from probkv_vllm.kernels.gpu.quantised import attend_quantised, rotated_back
from probkv_vllm.kernels.gpu.queries import queries_at, query_heads, sight_of
from probkv_vllm.kernels.gpu.softmax import Softmax, new_softmax
from probkv_vllm.kernels.gpu.sweeps import attend


class Tile(NamedTuple):
    """A bundle's queries in one head, by lane."""

    bundle: tl.tensor
    layer: tl.tensor
    kv_head: tl.tensor
    first_token: tl.tensor
    owners: tl.tensor
    pairs: tl.tensor


@triton.jit
def attend_row(
    step: Step,
    query: tl.tensor,
    stride: tl.tensor,
    layer: tl.tensor,
    row: tl.tensor,
    kv_head: tl.tensor,
    tile: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    spec: tl.constexpr,
) -> tuple[Softmax, tl.tensor, tl.tensor, tl.tensor]:
    if spec.decode_queries:
        first_token, tokens = row * spec.decode_queries, spec.decode_queries
    else:
        first_token = tl.load(step.query_starts + row)
        tokens = tl.load(step.query_starts + row + 1) - first_token
    pairs = tile * spec.tiles.queries + tl.arange(0, spec.tiles.queries)
    live = pairs < tokens * spec.group
    softmax = new_softmax(step, query_heads(kv_head, pairs, spec), start == 0, spec)
    context = context_of(step, row, layer, kv_head, spec.shape)
    # The queries are loaded for each part, so that the other does not hold them in registers.
    if not spec.window and context.quantised & (start < context.packed_length):
        queries = queries_at(query, stride, first_token, kv_head, pairs, live, spec)
        stop = tl.minimum(end, context.packed_length)
        softmax = attend_quantised(softmax, queries, step, context, start, stop, True, spec)
        softmax = rotated_back(softmax, queries.dtype, spec.shape)

    queries = queries_at(query, stride, first_token, kv_head, pairs, live, spec)
    sight = sight_of(step, context, first_token, tokens, pairs, spec)
    if spec.window:
        floor = tl.min(sight.first, 0)
        start, end = floor + start, floor + end
    end = tl.minimum(end, context.packed_length + tl.max(sight.last, 0) + 1)
    softmax = attend(softmax, queries, sight, step, context, start, end, True, spec)
    return softmax, first_token, pairs, live


@triton.jit
def attend_bundle(
    step: Step,
    query: tl.tensor,
    stride: tl.tensor,
    layer: tl.tensor,
    row: tl.tensor,
    kv_head: tl.tensor,
    bundles: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    spec: tl.constexpr,
) -> tuple[Softmax, tl.tensor, tl.tensor, tl.tensor]:
    """A bundle sees its shared entries, and then each row's others, in whole tiles."""
    bundle = bundles + row * (FIELDS + spec.bundle)
    per_row: tl.constexpr = spec.decode_queries * spec.group
    lanes = tl.arange(0, spec.tiles.queries)
    owners, pairs = lanes // per_row, lanes % per_row
    live = owners < tl.load(bundle)
    first_token = tl.load(bundle + FIELDS + owners, live, other=0) * spec.decode_queries
    softmax = new_softmax(step, query_heads(kv_head, pairs, spec), start == 0, spec)
    tile = Tile(bundle, layer, kv_head, first_token, owners, pairs)
    # Rows that share an arena have one format.
    if context_of(step, row, layer, kv_head, spec.shape).quantised:
        queries = queries_at(query, stride, first_token, kv_head, pairs, live, spec)
        softmax = _attend_members(softmax, queries, step, tile, start, end, True, spec)
        softmax = rotated_back(softmax, queries.dtype, spec.shape)
    queries = queries_at(query, stride, first_token, kv_head, pairs, live, spec)
    softmax = _attend_members(softmax, queries, step, tile, start, end, False, spec)
    return softmax, first_token, pairs, live


@triton.jit
def _attend_members(
    softmax: Softmax,
    queries: tl.tensor,
    step: Step,
    tile: Tile,
    start: tl.tensor,
    end: tl.tensor,
    quantised: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    """Add either the quantised runs or all else."""
    bundle, layer, kv_head, first_token, owners, pairs = tile
    members, arenas = tl.load(bundle), tl.load(bundle + 1)
    member = tl.where(arenas > 0, -1, 0)  # -1 stands for all of them
    while (member < members) & (end > 0):
        row = tl.load(bundle + FIELDS + tl.maximum(member, 0))
        context = context_of(step, row, layer, kv_head, spec.shape)
        shared = shared_length(context, arenas)
        floor = tl.where(member < 0, 0, shared)
        length = tl.where(member < 0, shared, context.packed_length + context.paged_length - shared)
        first, stop = floor + tl.maximum(start, 0), floor + tl.minimum(end, length)
        if quantised:
            stop = tl.minimum(stop, context.packed_length)
        if first < stop:
            if quantised:
                new = attend_quantised(softmax, queries, step, context, first, stop, True, spec)
            else:
                sight = sight_of(step, context, first_token, spec.decode_queries, pairs, spec)
                new = attend(softmax, queries, sight, step, context, first, stop, True, spec)
            own = (member < 0) | (owners == member)
            softmax = Softmax(
                tl.where(own, new.peak, softmax.peak),
                tl.where(own, new.mass, softmax.mass),
                tl.where(own[:, None], new.weighted, softmax.weighted),
            )
        passed = tl.where((member < 0) & (shared == 0), 0, cost_of(length, spec))
        start, end = start - passed * spec.tiles.entries, end - passed * spec.tiles.entries
        member += 1
    return softmax
