"""One tensor-parallel rank's part of the KV heads."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from probkv_vllm.planning.geometry import Geometry


@dataclass(frozen=True)
class Shard:
    """Tensors are [layers, heads, ...]. Every rank must make the same calls in the same order."""

    geometry: Geometry
    rank: int = 0
    ranks: int = 1
    gather: Callable[[Tensor], Tensor] = lambda tensor: tensor
    """Joins every rank's tensor along the heads."""

    @property
    def copies(self) -> int:
        """With more ranks than KV heads, this many hold each head, and share out its queries."""
        return max(self.ranks // self.geometry.model_kv_heads, 1)

    @property
    def heads(self) -> slice:
        first = self.rank // self.copies * self.geometry.kv_heads
        return slice(first, first + self.geometry.kv_heads)

    def whole_model(self, tensor: Tensor) -> Tensor:
        """Each of the model's KV heads, once."""
        return self.gather(tensor)[:, :: self.copies]

    def over_copies(self, tensor: Tensor, reduce: Callable[[Tensor, int], Tensor]) -> Tensor:
        """The same bits on every rank that holds the head, so that they keep the same entries."""
        if self.copies == 1:
            return tensor
        return reduce(self.gather(tensor).unflatten(1, (-1, self.copies)), 2)[:, self.heads]
