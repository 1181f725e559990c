"""How an eviction in torch reads the entries that it covers and writes those that it keeps.

There is a packer for each format of arena. Slots are [layers, heads, columns], and −1 for padding.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import Pool
from probkv_vllm.kernels.quantising import Codes, decode, encode

# Entries that are in float32 at once.
_PIECE = 1 << 13


@dataclass(frozen=True)
class Copier:
    pool: Pool
    kernels: Kernels

    def norms(self, layer: int, slots: Tensor) -> tuple[Tensor, Tensor]:
        """‖k‖ and ‖v‖ of the stored numbers, for the layers from this one on."""
        return self.kernels.norms(self.pool, slots)

    def vectors(self, layer: int, slots: Tensor, half: int) -> Tensor:
        """The stored keys, or with `half` the values, in float32."""
        vectors = self.pool.entries.flatten(0, 1).chunk(2, -1)[half]
        return vectors[slots.clamp(min=0)].float().masked_fill_(slots[..., None] < 0, 0)

    def pack(
        self, layer: int, sources: Tensor, targets: Tensor, log_weights: Tensor, origins: Tensor
    ) -> None:
        """A negative target drops its entry."""
        self.kernels.pack(self.pool, sources, targets, log_weights, origins)


@dataclass(frozen=True)
class Quantiser(Copier):
    """The first `packed` columns are in a quantised arena already, and their codes are copied."""

    packed: int

    def norms(self, layer: int, slots: Tensor) -> tuple[Tensor, Tensor]:
        norms = super().norms(layer, self._paged(slots))
        for where, entries in self._decoded(layer, slots):
            for norm, vectors in zip(norms, entries.chunk(2, -1), strict=True):
                norm[where] = vectors.norm(dim=-1)
        return norms

    def vectors(self, layer: int, slots: Tensor, half: int) -> Tensor:
        vectors = super().vectors(layer, self._paged(slots), half)
        for where, entries in self._decoded(layer, slots):
            vectors[where] = entries.chunk(2, -1)[half]
        return vectors

    def pack(
        self, layer: int, sources: Tensor, targets: Tensor, log_weights: Tensor, origins: Tensor
    ) -> None:
        pool, kept, paged = self.pool, targets >= 0, self._paged(sources) >= 0
        for where in _pieces(kept & ~paged):
            self._store(targets[where], self._load(sources[where]))
        for where in _pieces(kept & paged):
            entries = pool.entries.flatten(0, 1)[sources[where]]
            self._store(targets[where], encode(entries, pool.basis[layer:][where[:2]]))
        places = pool.quantised.places(targets[kept])
        pool.quantised.log_weights[places] = log_weights[kept].clamp(max=65504).half()
        pool.quantised.origins[places] = origins[kept].int()

    def _paged(self, slots: Tensor) -> Tensor:
        return slots.masked_fill(
            torch.arange(slots.shape[2], device=slots.device) < self.packed, -1
        )

    def _decoded(self, layer: int, slots: Tensor) -> Iterator[tuple[tuple[Tensor, ...], Tensor]]:
        for where in _pieces(slots[..., : self.packed] >= 0):
            yield where, decode(self._load(slots[where]), self.pool.basis[layer:][where[:2]])

    def _load(self, slots: Tensor) -> Codes:
        places = self.pool.quantised.places(slots)
        return Codes(*(field[places] for field in self.pool.codes))

    def _store(self, slots: Tensor, codes: Codes) -> None:
        places = self.pool.quantised.places(slots)
        for field, new in zip(self.pool.codes, codes, strict=True):
            field[places] = new


def _pieces(chosen: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The indices of the chosen entries, a few at a time."""
    return (piece.unbind(1) for piece in chosen.nonzero().split(_PIECE) if len(piece))
