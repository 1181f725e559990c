"""An arena: blocks of vLLM's pool in which each (layer, head) has one run of packed entries."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from probkv_vllm.cache.download import Download
from probkv_vllm.kernels.layout import Pool
from probkv_vllm.planning.geometry import POSITION_BITS
from probkv_vllm.protocol.orders import Evict

_COUNT_BITS = 64 - POSITION_BITS


def upload(data: Any, device: torch.device) -> Tensor:
    """To the device. From pageable memory, the copy would wait for the work queued there."""
    tensor = torch.as_tensor(data)
    return tensor if device.type == "cpu" else tensor.pin_memory().to(device, non_blocking=True)


def origins_of(positions: Tensor, counts: Tensor) -> Tensor:
    """Both in one int64. The count's 40 bits hold the multinomial sampler's 1e12 draws. Any
    other sampler's count is 1, and so its origins fit a quantised arena's int32."""
    return counts << POSITION_BITS | positions


def positions_and_counts(origins: Any) -> tuple[Any, Any]:
    """From a tensor or an array."""
    return origins & (2**POSITION_BITS - 1), origins >> POSITION_BITS & (2**_COUNT_BITS - 1)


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
    bits: int | None
    keep: int  # a head's entries, on average
    longest: int  # over every rank, so that all of them pad alike
    sent: tuple[Download, int] | None = None
    """If the host did not wait for the lengths: their row in a download. `longest` is a bound."""

    def columns(self) -> int:
        """Enough for any run. It is no more than the scheduler, which hears later, has counted."""
        if self.sent is None or not self.sent[0].arrival.has_passed():
            return self.longest
        download, row = self.sent
        return int(download.wait()[0][row].max())

    @cached_property
    def runs(self) -> Tensor:  # [layers, heads, 2]: index in the arena, and length
        ends = self.lengths.flatten().cumsum(0).view_as(self.lengths)
        return torch.stack((ends - self.lengths, self.lengths), -1)

    def read(self, pool: Pool, layers: slice, end: int) -> Held:
        """Each run, padded on the left to the longest. Its positions rise, and lie before `end`,
        whatever the blocks hold: a prefiller's may have been overwritten before they came."""
        offsets, lengths = self.runs[layers, :, :, None].unbind(2)
        in_run = torch.arange(self.longest, device=lengths.device) - (self.longest - lengths)
        padding = in_run < 0
        stored = pool.bookkeeping(self.bits)
        slots = stored.slots(self.blocks, (offsets + in_run).masked_fill(padding, 0))
        at = stored.places(slots)
        positions, counts = positions_and_counts(stored.origins[at].long())
        # Less its index in the run, a position never falls.
        gaps = (positions - in_run).masked_fill(padding, 0).cummax(-1).values
        positions = gaps.minimum(end - lengths) + in_run
        return Held(
            slots.masked_fill(padding, -1),
            positions.masked_fill(padding, -1),
            counts,
            stored.log_weights[at].float().masked_fill(padding, 0),
        )


class Covered(NamedTuple):
    """An order to evict, with what the worker holds for it."""

    order: Evict
    state: int
    old: Arena | None
    attention: Tensor | None  # [layers, heads, columns], padded on the left, if any was scored
    probes: Tensor | None  # the same


class Publication(NamedTuple):
    """A request's chain, of which the tables already have the `earlier` arenas."""

    hole: tuple[int, int]
    earlier: list[Arena]
    added: list[Arena]
