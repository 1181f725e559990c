"""Scoring for rows of one query, which leaves a step free to replay its CUDA graph.

Each layer keeps the queries that a table on the device names. After the forward pass, one launch
scores them for all requests and layers, whose heads are enough to fill a GPU without being split.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.addressing import Step, context_of, step_of
from probkv_vllm.kernels.gpu.queries import queries_at, query_heads, sight_of
from probkv_vllm.kernels.gpu.records import at, record
from probkv_vllm.kernels.gpu.scoring import column_tiles, columns_of
from probkv_vllm.kernels.gpu.softmax import LOG2_E, fused, logits_of, new_softmax
from probkv_vllm.kernels.gpu.spec import spec_of
from probkv_vllm.kernels.gpu.sweeps import mass_over
from probkv_vllm.kernels.layout import Batch, Logits, Pool, ScoredDecode

_COPY_TILE = tl.constexpr(1024)


class _Task(NamedTuple):
    row: int
    tail_start: int
    packed_columns: int
    tail_sums: int  # the address of the first head's tail column
    stride: int


_FIELDS = tl.constexpr(len(_Task._fields))


class DecodeScorer:
    """For up to `capacity` rows a step, with queries like `one_query`: [query heads, head_size]."""

    def __init__(self, capacity: int, layers: int, one_query: Tensor) -> None:
        self.capacity = capacity
        self._queries = one_query.new_empty(layers, capacity, *one_query.shape)
        self._tokens = one_query.new_full([capacity], -1, dtype=torch.int32)
        self.nbytes = self._queries.nbytes
        self._decodes: Sequence[ScoredDecode] = ()

    def begin(self, decodes: Sequence[ScoredDecode]) -> None:
        """Before every step."""
        if decodes or self._decodes:
            tokens = [each.token for each in decodes] + [-1] * (self.capacity - len(decodes))
            self._tokens.copy_(self._staged(tokens, torch.int32), non_blocking=True)
        self._decodes = decodes

    def keep(self, layer: int, query: Tensor) -> None:
        kept = self._queries[layer]
        grid = (min(len(query), self.capacity),)
        _keep[grid](self._tokens, query, query.stride(0), kept, kept.stride(0))

    def score(self, pool: Pool, batch: Batch, logits: Logits) -> None:
        """Once every layer has kept its queries. `logits` has the sinks of all, in their order."""
        tasks = [
            _Task(row, start, packed, sums.data_ptr() + column * sums.itemsize, sums.stride(1))
            for row, _, _, start, column, packed, sums in self._decodes
        ]
        weights = [each.weight for each in self._decodes]
        tables = [
            self._staged(*table).to(self._tokens.device, non_blocking=True)
            for table in ((tasks, torch.int64), (weights, torch.float32))
        ]
        spec = spec_of("decode", pool.geometry, self._queries[0], logits, decode_queries=1)
        _score_decodes[pool.geometry.heads, len(tasks)](
            step_of(pool, batch, logits), *tables, self._queries, self.capacity, spec,
            **spec.options,
        )  # fmt: skip

    def _staged(self, values: Sequence[object], dtype: torch.dtype) -> Tensor:
        return torch.tensor(values, dtype=dtype, device="cpu", pin_memory=self._tokens.is_cuda)


@triton.jit
def _keep(
    tokens: tl.tensor, query: tl.tensor, stride: tl.tensor, kept: tl.tensor, width: tl.constexpr
) -> None:
    task = tl.program_id(0)
    token = tl.load(tokens + task).to(tl.int64)
    for first in range(0, tl.where(token < 0, 0, width), _COPY_TILE):
        some = first + tl.arange(0, _COPY_TILE)
        numbers = tl.load(query + token * stride + some, some < width)
        tl.store(kept + task * width + some, numbers, some < width)


@triton.jit(do_not_specialize=["capacity"])
def _score_decodes(
    step: Step,
    tasks: tl.tensor,
    weights: tl.tensor,
    kept: tl.tensor,  # [layers, capacity, query heads, head_size]
    capacity: tl.tensor,
    spec: tl.constexpr,
) -> None:
    head, task = tl.program_id(0), tl.program_id(1)
    layer, kv_head = head // spec.shape.kv_heads, head % spec.shape.kv_heads
    row, tail_start, packed_columns, tail_sums, stride = record(tasks, task, _FIELDS)
    context = context_of(step, row, layer, kv_head, spec.shape)
    tail_start = tail_start.to(tl.int32) - context.hole_length
    packed_columns = packed_columns.to(tl.int32)
    sums = at(tail_sums, tl.float32) + head * stride
    width: tl.constexpr = spec.shape.kv_heads * spec.group * spec.shape.head_size

    for first_pair in range(0, spec.group, spec.tiles.queries):
        pairs = first_pair + tl.arange(0, spec.tiles.queries)
        asked = pairs < spec.group
        queries = queries_at(kept, width, layer * capacity + task, kv_head, pairs, asked, spec)
        sight = sight_of(step, context, 0, 1, pairs, spec)
        softmax = new_softmax(step, query_heads(head, pairs, spec), True, spec)
        end = context.packed_length + context.paged_length
        peak, mass, _ = mass_over(softmax, queries, sight, step, context, end * 0, end, spec)
        shares = tl.where(asked, tl.load(weights + task) / (mass * spec.group), 0.0)

        for tile in range(column_tiles(context, tail_start, packed_columns, spec.tiles.entries)):
            keys, log_weights, _indices, columns, live = columns_of(
                step, context, tail_start, packed_columns, tile, spec.tiles.entries,
                queries.dtype, spec.shape,
            )  # fmt: skip
            logits, factor = logits_of(queries, keys, context, spec)
            logits = fused(fused(logits, factor, log_weights[None, :]), LOG2_E, -peak[:, None])
            total = tl.sum(tl.exp2(logits) * shares[:, None], 0)
            tl.store(sums + columns, tl.load(sums + columns, live) + total, live)
        # The next pairs add to the same sums, perhaps from other threads.
        tl.debug_barrier()
