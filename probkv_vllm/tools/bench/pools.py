"""Pools and batches for timing decode attention, with no model."""

from pathlib import Path
from typing import Annotated

import torch
from pydantic import Field, TypeAdapter, ValidationError
from torch import Tensor

from probkv_vllm.kernels.layout import ArenaTables, Batch, Pool
from probkv_vllm.options import FIELD
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.reading import read_records

_Kept = Annotated[int, Field(ge=0, lt=2**32)]
_KEPT_PER_HEAD: TypeAdapter[list[list[int]]] = TypeAdapter(list[list[_Kept]])


def full_pool(
    geometry: Geometry, requests: int, entries: int, device: torch.device, random: torch.Generator
) -> tuple[Pool, Tensor]:
    """Also each request's shuffled blocks, which can serve as pages or as an arena."""
    each = 1 + geometry.packed_blocks(geometry.heads * entries)
    block = torch.randn(geometry.slots_per_block, 2 * geometry.head_size, generator=random)
    pool = Pool.over(block.to(device, torch.bfloat16).repeat(requests * each, 1, 1), geometry)
    # As float32s these are ordinary log-weights, and as pairs of bfloat16s ordinary entries.
    pool.log_weights[:] = (1 + torch.rand(geometry.packed_per_block, generator=random)).bfloat16()
    blocks = torch.randperm(requests * each, generator=random, dtype=torch.int32)
    return pool, blocks.view(requests, each).to(device)


def read_heads(path: Path) -> list[int]:
    """What each head of a real eviction kept, from a saved response or its report."""
    found = read_records(path)[0]
    found = found.records("choices")[0] if found.get("choices") else found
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


def decode_batch(geometry: Geometry, blocks: Tensor, entries: int, runs: Tensor | None) -> Batch:
    """Decodes over `runs` ([requests, layers, kv_heads]) and a tail, or else over pages alone."""
    requests, device, size = len(blocks), blocks.device, geometry.block_size
    packed = ArenaTables.empty(1 + requests, blocks.shape[1] - 1, geometry, device)
    table, length = blocks[:, : entries // size], entries
    if runs is not None:
        evicted = geometry.kv_heads * entries  # No run is longer than the prompt that it came from.
        table, length = blocks[:, :1].repeat(1, evicted // size + 1), evicted + size
        for state, arena in enumerate(zip(blocks[:, 1:].long(), runs.to(device), strict=True), 1):
            packed.publish(state, (0, evicted), [arena], geometry)
    counting = torch.arange(requests + 1, dtype=torch.int32, device=device)
    lengths = torch.full_like(counting[1:], length)
    return Batch(counting, lengths, table, counting[1:], packed, decodes=requests, max_query_len=1)
