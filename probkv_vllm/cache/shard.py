"""One worker's part of the model: some of the KV heads, in some of the layers."""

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
    earlier_layers: int = 0
    later_layers: int = 0
    """On the other ranks of a pipeline, which evict by themselves."""

    @property
    def layers(self) -> slice:
        return slice(self.earlier_layers, self.earlier_layers + self.geometry.layers)

    def share_of(self, entries: int) -> int:
        """Of a number that is for all of the model's layers."""
        return entries * self.geometry.layers // (self.layers.stop + self.later_layers)

    @property
    def copies(self) -> int:
        """With more ranks than KV heads, this many hold each head, and share out its queries."""
        return max(self.ranks // self.geometry.model_kv_heads, 1)

    @property
    def heads(self) -> slice:
        first = self.rank // self.copies * self.geometry.kv_heads
        return slice(first, first + self.geometry.kv_heads)

    def whole_model(self, tensor: Tensor) -> Tensor:
        """Each of a layer's KV heads, once."""
        return self.gather(tensor)[:, :: self.copies]

    def over_copies(self, tensor: Tensor, reduce: Callable[[Tensor, int], Tensor]) -> Tensor:
        """The same bits on every rank that holds the head, so that they keep the same entries."""
        if self.copies == 1:
            return tensor
        return reduce(self.gather(tensor).unflatten(1, (-1, self.copies)), 2)[:, self.heads]
