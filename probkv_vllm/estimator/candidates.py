"""The entries that an eviction chooses among."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


def _alone(tensor: Tensor) -> Tensor:
    return tensor


@dataclass(frozen=True)
class Candidates:
    """Tensors are [layers, heads, columns], with a head's entries in order of position.

    After an earlier eviction heads differ in length, and the shorter are padded on the left.
    """

    positions: Tensor
    """Counted from the first position that the eviction covers; negative in padding."""
    tokens: int
    """The positions that the eviction covers."""
    attention: Tensor
    """Σ_j prior_j · p_j(i) over the last `queries` queries, with the proposal's prior."""
    queries: int
    key_norms: Tensor
    value_norms: Tensor
    first_layer: int = 0
    first_head: int = 0
    """Where these layers and heads lie in the whole model."""
    all_heads: Callable[[Tensor], Tensor] = _alone
    """Joins a [layers, heads, n] tensor with the other tensor-parallel ranks', along the heads."""

    @cached_property
    def present(self) -> Tensor:
        return self.positions >= 0

    @cached_property
    def lengths(self) -> Tensor:  # [layers, heads, 1]
        return self.present.sum(-1, keepdim=True)

    def protected(self, first: int, last: int) -> Tensor:
        """Each head's first and last entries."""
        width = self.positions.shape[-1]
        columns = torch.arange(width, device=self.positions.device)
        padding = width - self.lengths
        return self.present & ((columns < padding + first) | (columns >= width - last))
