"""The entries that an eviction chooses among."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor


def _alone(tensor: Tensor) -> Tensor:
    return tensor


@dataclass(frozen=True)
class Candidates:
    """Tensors are [layers, heads, columns], with a head's entries in order of position.

    After an earlier eviction heads differ in length, and the shorter are padded on the left.
    What a proposal does not say that it `reads` may be zeros or None.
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
    keys: Tensor | None = None
    values: Tensor | None = None
    """[layers, heads, columns, head_size] in float32, as stored, and zeros in padding."""
    probes: Tensor | None = None
    """sqrt(Σ_j p_j(i)²) over the probes, in all of the KV head's query heads."""

    @cached_property
    def present(self) -> Tensor:
        return self.positions >= 0

    @cached_property
    def lengths(self) -> Tensor:  # [layers, heads, 1]
        return self.present.sum(-1, keepdim=True)

    def layer(self, index: int, keys: Tensor | None, values: Tensor | None) -> Candidates:
        """One of these layers, with its keys and values."""
        one = slice(index, index + 1)
        return replace(
            self,
            positions=self.positions[one],
            attention=self.attention[one],
            key_norms=self.key_norms[one],
            value_norms=self.value_norms[one],
            first_layer=self.first_layer + index,
            probes=None if self.probes is None else self.probes[one],
            keys=keys,
            values=values,
        )

    def protected(self, first: int, last: int) -> Tensor:
        """Each head's first and last entries."""
        rank = self.present.cumsum(-1)
        return self.present & ((rank <= first) | (rank > self.lengths - last))
