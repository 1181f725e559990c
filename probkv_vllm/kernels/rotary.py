"""A rotation of each token's queries, which makes echo's probes of them."""

from typing import NamedTuple

import torch
from torch import Tensor


class Rotary(NamedTuple):
    """The first `rotary_dim` numbers of each head turn in pairs, and the rest stay."""

    angles: Tensor  # [tokens, rotary_dim] float32, contiguous: cosines, then sines
    neox: bool  # whether a pair's numbers are half of `rotary_dim` apart, or else adjacent

    def apply(self, query: Tensor) -> Tensor:  # [tokens, heads, head_size]
        """In float32, and then rounded to the query's type."""
        tokens, width = self.angles.shape
        half = width // 2
        first, second = (
            (slice(0, half), slice(half, width))
            if self.neox
            else (slice(0, width, 2), slice(1, width, 2))
        )
        cos, sin = self.angles[:, None].chunk(2, -1)
        rotated = query[:tokens].clone(memory_format=torch.contiguous_format)
        x, y = query[:tokens, :, first], query[:tokens, :, second]
        rotated[..., first], rotated[..., second] = x * cos - y * sin, y * cos + x * sin
        return rotated
