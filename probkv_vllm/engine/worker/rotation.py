"""A model's rotary embeddings, as rotations of a query by a distance."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from probkv_vllm.kernels.rotary import Rotary


@dataclass(frozen=True, eq=False)
class Rotation:
    angles: Callable[[Tensor], Tensor]
    """From [tokens] distances to [tokens, rotary_dim]: cosines, then sines."""
    rotary_dim: int
    neox: bool
    positions: int
    """How many the model can encode."""

    def by(self, distances: Tensor) -> Rotary:
        return Rotary(self.angles(distances), self.neox)


def rotations_in(model: nn.Module) -> Iterator[Rotation]:
    """Every one that a layer might use. vLLM keeps a table, and transformers the frequencies."""
    for module in model.modules():
        if (table := getattr(module, "cos_sin_cache", None)) is not None:
            yield Rotation(
                partial(_looked_up, table), table.shape[1], bool(module.is_neox_style), len(table)
            )
        # With these two, transformers changes the frequencies from one batch to the next.
        elif getattr(module, "rope_type", None) not in ("dynamic", "longrope"):
            for name, frequencies in module.named_buffers(recurse=False):
                for neox in (True, False) if name.endswith("inv_freq") else ():
                    yield Rotation(
                        partial(_computed, frequencies), 2 * len(frequencies), neox, sys.maxsize
                    )


def _looked_up(table: Tensor, distances: Tensor) -> Tensor:
    """Without the magnitude that YaRN gives its table, and which the queries already have."""
    return table[distances.clamp(max=len(table) - 1)].float() / table[0, 0]


def _computed(frequencies: Tensor, distances: Tensor) -> Tensor:
    phases = distances[:, None] * frequencies.float()
    return torch.cat((phases.cos(), phases.sin()), -1)
