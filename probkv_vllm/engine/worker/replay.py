"""Replay's probes: the queries of a forward pass in which the model repeats a segment."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from probkv_vllm.cache.arena import upload
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.cache.sums import ProbedRow
from probkv_vllm.engine.config import tokens_in_a_step
from probkv_vllm.engine.worker.forward import forward
from probkv_vllm.engine.worker.metadata import Metadata, MetadataBuilder, Probes
from probkv_vllm.engine.worker.pipeline import Pipeline
from probkv_vllm.kernels.layout import Batch
from probkv_vllm.protocol.orders import Evict, Replay

# An eager pass needs more memory than a compiled one, and every GPU server sets that aside.
_LONGEST_CHUNK = 2048


def chunk_tokens(runner: Any) -> int:
    return min(tokens_in_a_step(runner.vllm_config), _LONGEST_CHUNK)


@dataclass(frozen=True)
class Replayer:
    runner: Any
    pipeline: Pipeline
    builders: list[MetadataBuilder | None]
    """By cache group. A rank of a pipeline may have no layer of some, but has of the first."""
    store: ArenaStore
    last_position: int
    """That the model can encode. A replay near the end of a full context stays there."""

    def run(self, request: str, state: int, order: Evict, replay: Replay) -> None:
        """Leaves the probes' sums in the store. Only the scratch blocks are written."""
        device, tokens = self.runner.device, torch.tensor(replay.tokens, dtype=torch.int32)
        positions = order.eviction.point + torch.arange(len(tokens))
        (packed, table), *windows = zip(self.builders, replay.block_tables, strict=False)
        assert packed
        chunks = (each.split(chunk_tokens(self.runner)) for each in (tokens, positions))
        for tokens, positions in zip(*chunks, strict=True):
            probing = self.store.begin_probing([ProbedRow(request, order, 0, range(len(tokens)))])
            metadata = [
                _one_row(packed, table, positions, state, Probes(probing)),
                *(_one_row(builder, blocks, positions) for builder, blocks in windows if builder),
            ]
            encoded = upload(positions.clamp(max=self.last_position), device)
            own_layers = partial(forward, self.runner, upload(tokens, device), encoded)
            self.pipeline.pass_through(partial(own_layers, metadata=metadata, request=request))


def _one_row(
    builder: MetadataBuilder,
    blocks: list[int],
    positions: Tensor,
    state: int = 0,
    probes: Probes | None = None,
) -> Metadata:
    device, size = builder.device, builder.geometry.block_size
    table = torch.tensor(blocks, dtype=torch.int32)
    slots = upload(table[positions // size].long() * size + positions % size, device)
    rows = ([0, len(positions)], [int(positions[-1]) + 1], table[None], [state])
    tables = (upload(torch.as_tensor(row, dtype=torch.int32), device) for row in rows)
    starts, lengths, block_table, states = tables
    batch = Batch(starts, lengths, block_table, states, builder.tables, 0, len(positions))
    kernels = builder.kernels
    return Metadata(
        kernels, builder.pool, builder.layers, batch, slots, prefill=kernels.prefill, probes=probes
    )
