"""Pools and batches for timing attention, with no model."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, NamedTuple

import torch
from pydantic import Field, TypeAdapter, ValidationError
from torch import Tensor

from probkv_vllm.kernels.layout import ArenaTables, Batch, Pool
from probkv_vllm.options import FIELD
from probkv_vllm.planning.geometry import Geometry, ceil_div
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.reading import read_records

BLOCK_SIZE = 16

_Kept = Annotated[int, Field(ge=0, lt=2**32)]
_KEPT_PER_HEAD: TypeAdapter[list[list[int]]] = TypeAdapter(list[list[_Kept]])


class Step(NamedTuple):
    rows: int
    queries: int  # in each row
    entries: int  # in a head, on average and with the queries' own

    @property
    def tail(self) -> int:
        """A packed row's paged entries: the whole blocks that hold its queries'."""
        return BLOCK_SIZE * ceil_div(self.queries, BLOCK_SIZE)

    @property
    def packed(self) -> int:
        return self.entries - self.tail


def full_pool(
    geometry: Geometry,
    step: Step,
    segments: int,
    dtype: torch.dtype,
    device: torch.device,
    random: torch.Generator,
) -> tuple[Pool, Tensor]:
    """Also each row's shuffled blocks, which can serve as pages, or as a tail and arenas."""
    # Each arena may end within a block, and so may a row of vLLM's larger blocks.
    each = geometry.exact.blocks(geometry.heads * step.entries) + segments + 4
    block = torch.randn(geometry.slots_per_block, 2 * geometry.head_size, generator=random)
    pool = Pool.over(block.to(device, dtype).repeat(step.rows * each, 1, 1), geometry)
    # As float32s these are ordinary log-weights, and as pairs of 16-bit numbers ordinary entries.
    log_weights = (1 + torch.rand(geometry.exact.per_block, generator=random)).bfloat16()
    pool.exact.log_weights[:] = log_weights.to(device)
    return pool, _shuffled(len(pool.entries), step.rows, device, random)


def reblocked(pool: Pool, block_size: int, rows: int) -> tuple[Pool, Tensor]:
    """The same memory in larger blocks, and each row's."""
    geometry, joined = replace(pool.geometry, block_size=block_size), block_size // BLOCK_SIZE
    count = len(pool.entries) // joined
    entries = pool.entries[: count * joined].view(count, geometry.slots_per_block, -1)
    blocks = _shuffled(count, rows, entries.device, torch.Generator().manual_seed(0))
    return Pool.over(entries, geometry), blocks


def _shuffled(blocks: int, rows: int, device: torch.device, random: torch.Generator) -> Tensor:
    order = torch.randperm(blocks - blocks % rows, generator=random, dtype=torch.int32)
    return order.view(rows, -1).to(device)


def read_heads(path: Path) -> list[int]:
    """What each head of a real eviction kept, from a saved response or its report."""
    saved = next(read_records(path))
    found = (saved.rows("choices")[0] if saved.fields.get("choices") else saved).fields
    report = found[FIELD] if isinstance(found.get(FIELD), dict) else found
    try:
        layers = _KEPT_PER_HEAD.validate_python(report.get("kept_per_head"))
    except ValidationError:
        layers = []
    if not any(map(any, layers)):
        raise CommandError(
            f'{path} has no kept_per_head. Save the response to a request with "report": "heads".'
        )
    return [kept for layer in layers for kept in layer]


def unevenly(lengths: Tensor, heads: list[int] | None, random: torch.Generator) -> Tensor:
    """Share each layer's entries out in proportion to `heads`, repeated, or else log-normally."""
    if heads:
        sizes = torch.tensor(heads)[torch.arange(lengths.numel()) % len(heads)].view_as(lengths)
        shares = sizes.double().clamp(min=1e-9).log().softmax(-1)
    else:
        shares = torch.randn(lengths.shape, generator=random, dtype=torch.float64).softmax(-1)
    ends = (shares.cumsum(-1) * lengths.sum(-1, keepdim=True)).round().long()
    return ends.diff(prepend=torch.zeros_like(ends[..., :1]))


def paged_batch(geometry: Geometry, blocks: Tensor, step: Step) -> Batch:
    table = blocks[:, : ceil_div(step.entries, geometry.block_size)].contiguous()
    nothing = ArenaTables.empty(1 + step.rows, blocks.shape[1], geometry, blocks.device)
    return _batch(step, step.entries, table, nothing)


def packed_batch(
    geometry: Geometry,
    blocks: Tensor,
    step: Step,
    lengths: Tensor,
    segments: int = 1,
    bits: int | None = None,
) -> Batch:
    """Each head has `lengths` ([rows, layers, kv_heads]) in equal runs, and then the tail."""
    device, tail_blocks = blocks.device, step.tail // BLOCK_SIZE
    evicted = geometry.kv_heads * step.entries  # No head is longer than the prompt that it is from.
    tables = ArenaTables.empty(1 + step.rows, blocks.shape[1], geometry, device, segments)
    ends = lengths[:, None] * torch.arange(segments + 1)[:, None, None] // segments
    for row, runs in enumerate(ends.diff(dim=1)):
        sizes = [geometry.arena_format(bits).blocks(n) for n in runs.sum((1, 2)).tolist()]
        arenas = blocks[row, tail_blocks : tail_blocks + sum(sizes)].long().split(sizes)
        chain = list(zip(arenas, runs.to(device), strict=True))
        tables.publish(1 + row, (0, evicted), chain, geometry, bits)
    stale = blocks[:, :1].expand(-1, evicted // BLOCK_SIZE)
    table = torch.cat([stale, blocks[:, :tail_blocks]], 1)
    batch = _batch(step, evicted + step.tail, table, tables)
    return replace(batch, may_be_quantised=True) if bits else batch


def _batch(step: Step, length: int, block_table: Tensor, tables: ArenaTables) -> Batch:
    counting = torch.arange(step.rows + 1, dtype=torch.int32, device=block_table.device)
    return Batch(
        query_starts=counting * step.queries,
        seq_lens=torch.full_like(counting[1:], length),
        block_table=block_table,
        states=counting[1:].clone(),  # A view would not be aligned as a server's is.
        packed=tables,
        decodes=step.rows if step.queries == 1 else 0,
        max_query_len=step.queries,
        may_be_quantised=step.queries == 1,  # as in the decode graph
    )
