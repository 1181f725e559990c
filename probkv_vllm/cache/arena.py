"""An arena: blocks of vLLM's pool in which each (layer, head) has one run of packed entries."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from probkv_vllm.cache.shard import Shard
from probkv_vllm.kernels.layout import Pool
from probkv_vllm.planning.geometry import POSITION_BITS, Geometry
from probkv_vllm.protocol.answers import Entries

_COUNT_BITS = 64 - POSITION_BITS


def upload(data: Any, device: torch.device) -> Tensor:
    """To the device. From pageable memory, the copy would wait for the work queued there."""
    tensor = torch.as_tensor(data)
    return tensor if device.type == "cpu" else tensor.pin_memory().to(device, non_blocking=True)


def origins_of(positions: Tensor, counts: Tensor) -> Tensor:
    """Both in one int64. The count's 40 bits hold the multinomial sampler's 1e12 draws."""
    return counts << POSITION_BITS | positions


def slots_of(blocks: Tensor, index: Tensor, geometry: Geometry) -> Tensor:
    """The pool's slots for indices into the arena that `blocks` make."""
    per_block = geometry.packed_per_block
    return blocks[index // per_block] * geometry.slots_per_block + index % per_block


class Held(NamedTuple):
    """Entries in the pool, as [layers, heads, columns]. Padding has slot and position −1."""

    slots: Tensor
    positions: Tensor
    counts: Tensor
    log_weights: Tensor


@dataclass(frozen=True)
class Arena:
    """Immutable once packed, so that requests can share it. Runs follow one another with no gap."""

    blocks: Tensor  # [blocks] int64
    lengths: Tensor  # [layers, heads] int64
    longest: int  # over every rank, so that all of them pad alike

    @cached_property
    def runs(self) -> Tensor:  # [layers, heads, 2]: index in the arena, and length
        ends = self.lengths.flatten().cumsum(0).view_as(self.lengths)
        return torch.stack((ends - self.lengths, self.lengths), -1)

    def read(self, pool: Pool, layers: slice) -> Held:
        """Each run, padded on the left to the longest."""
        offsets, lengths = self.runs[layers, :, :, None].unbind(2)
        in_run = torch.arange(self.longest, device=lengths.device) - (self.longest - lengths)
        padding = in_run < 0
        slots = slots_of(self.blocks, (offsets + in_run).masked_fill(padding, 0), pool.geometry)
        at = (slots // pool.geometry.slots_per_block, slots % pool.geometry.slots_per_block)
        origins = pool.origins[at]
        return Held(
            slots.masked_fill(padding, -1),
            (origins & (2**POSITION_BITS - 1)).masked_fill(padding, -1),
            origins >> POSITION_BITS & (2**_COUNT_BITS - 1),
            pool.log_weights[at].masked_fill(padding, 0),
        )


def chain_entries(chain: list[Arena], pool: Pool, shard: Shard) -> Entries:
    """The whole model's kept entries, read back from the pool for a report."""
    entries = Entries([], [], [])
    for layer in range(pool.geometry.layers):
        parts = zip(
            *(arena.read(pool, slice(layer, layer + 1))[1:] for arena in chain), strict=True
        )
        fields = [shard.whole_model(torch.cat(part, -1))[0].cpu() for part in parts]
        present = fields[0] >= 0
        for listed, field in zip(vars(entries).values(), fields, strict=True):
            listed.append([head[mask].tolist() for head, mask in zip(field, present, strict=True)])
    return entries
