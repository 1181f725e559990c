"""Device code that takes one tile of queries through a piece of what it sees.

The piece is from `start` up to `end`, counted from the first entry that the tile sees. Both
functions also return the tile's first token, its pairs, and which of those are live. They take
either the `quantised` runs, with `rotated_queries` and their `centred`, or all else.
"""

import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.addressing import Context, Step, context_of
from probkv_vllm.kernels.gpu.bundles import FIELDS, shared_length
from probkv_vllm.kernels.gpu.division import cost_of
from probkv_vllm.kernels.gpu.quantised import attend_quantised
from probkv_vllm.kernels.gpu.queries import (
    Sight,
    queries_at,
    query_heads,
    sight_of,
    softmax_numbers,
)
from probkv_vllm.kernels.gpu.softmax import Softmax, new_softmax
from probkv_vllm.kernels.gpu.sweeps import attend


@triton.jit
def attend_row(
    step: Step,
    query: tl.tensor,
    stride: tl.tensor,
    centred: tl.tensor,
    layer: tl.tensor,
    row: tl.tensor,
    kv_head: tl.tensor,
    tile: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    quantised: tl.constexpr,
    spec: tl.constexpr,
) -> tuple[Softmax, tl.tensor, tl.tensor, tl.tensor]:
    if spec.decode_queries:
        first_token, tokens = row * spec.decode_queries, spec.decode_queries
    else:
        first_token = tl.load(step.query_starts + row)
        tokens = tl.load(step.query_starts + row + 1) - first_token
    pairs = tile * spec.tiles.queries + tl.arange(0, spec.tiles.queries)
    live = pairs < tokens * spec.group
    queries = queries_at(query, stride, first_token, kv_head, pairs, live, spec)
    if quantised:
        centred = tl.load(
            centred + softmax_numbers(first_token, kv_head, pairs, spec), live, other=0.0
        )
    softmax = new_softmax(
        step, query_heads(kv_head, pairs, spec), (start == 0) & (not quantised), spec
    )

    context = context_of(step, row, layer, kv_head, spec.shape)
    sight = sight_of(step, context, first_token, tokens, pairs, spec)
    if spec.window:
        floor = tl.min(sight.first, 0)
        start, end = floor + start, floor + end
    end = tl.minimum(end, context.packed_length + tl.max(sight.last, 0) + 1)
    softmax = _attend_part(
        softmax, queries, centred, sight, step, context, start, end, quantised, spec
    )
    return softmax, first_token, pairs, live


@triton.jit
def attend_bundle(
    step: Step,
    query: tl.tensor,
    stride: tl.tensor,
    centred: tl.tensor,
    layer: tl.tensor,
    row: tl.tensor,
    kv_head: tl.tensor,
    bundles: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    quantised: tl.constexpr,
    spec: tl.constexpr,
) -> tuple[Softmax, tl.tensor, tl.tensor, tl.tensor]:
    """A bundle sees its shared entries, and then each row's others, in whole tiles."""
    bundle = bundles + row * (FIELDS + spec.bundle)
    members, links = tl.load(bundle), tl.load(bundle + 1)
    per_row: tl.constexpr = spec.decode_queries * spec.group
    lanes = tl.arange(0, spec.tiles.queries)
    owners, pairs = lanes // per_row, lanes % per_row
    live = owners < members
    first_token = tl.load(bundle + FIELDS + owners, live, other=0) * spec.decode_queries
    queries = queries_at(query, stride, first_token, kv_head, pairs, live, spec)
    if quantised:
        centred = tl.load(
            centred + softmax_numbers(first_token, kv_head, pairs, spec), live, other=0.0
        )
    softmax = new_softmax(
        step, query_heads(kv_head, pairs, spec), (start == 0) & (not quantised), spec
    )

    member = tl.where(links > 0, -1, 0)  # -1 stands for all of them
    while (member < members) & (end > 0):
        if member > 0:
            row = tl.load(bundle + FIELDS + member)
        context = context_of(step, row, layer, kv_head, spec.shape)
        shared = shared_length(context, links, spec.shape)
        floor = tl.where(member < 0, 0, shared)
        length = tl.where(member < 0, shared, context.packed_length + context.paged_length - shared)
        first, stop = floor + tl.maximum(start, 0), floor + tl.minimum(end, length)
        if first < stop:
            sight = sight_of(step, context, first_token, spec.decode_queries, pairs, spec)
            new = _attend_part(
                softmax, queries, centred, sight, step, context, first, stop, quantised, spec
            )
            own = (member < 0) | (owners == member)
            softmax = Softmax(
                tl.where(own, new.peak, softmax.peak),
                tl.where(own, new.mass, softmax.mass),
                tl.where(own[:, None], new.weighted, softmax.weighted),
            )
        passed = tl.where((member < 0) & (shared == 0), 0, cost_of(length, spec))
        start, end = start - passed * spec.tiles.entries, end - passed * spec.tiles.entries
        member += 1
    return softmax, first_token, pairs, live


@triton.jit
def _attend_part(
    softmax: Softmax,
    queries: tl.tensor,
    centred: tl.tensor,
    sight: Sight,
    step: Step,
    context: Context,
    start: tl.tensor,
    end: tl.tensor,
    quantised: tl.constexpr,
    spec: tl.constexpr,
) -> Softmax:
    if quantised:
        softmax = attend_quantised(softmax, queries, centred, step, context, start, end, True, spec)
    else:
        softmax = attend(softmax, queries, sight, step, context, start, end, True, spec)
    return softmax
