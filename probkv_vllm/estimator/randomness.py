"""Random numbers that are a function of where they are used.

There is no stream to advance, so batching, preemption, the device and the number of
tensor-parallel or pipeline ranks all leave a request's draws as they are.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# SplitMix64's constants (Steele, Lea and Flood, 2014), as signed integers.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1))


@dataclass(frozen=True)
class Randomness:
    keys: Tensor  # [layers, heads, 1] int64

    @classmethod
    def keyed(cls, *key: int, layers: Tensor, heads: Tensor) -> "Randomness":
        """A stream for each of the model's `layers` and `heads`, under a common key."""
        state = torch.zeros((), dtype=torch.int64, device=layers.device)
        parts: list[int | Tensor] = [*key, layers[:, None, None], heads[:, None]]
        for part in parts:
            state = _scramble(state + part + _STEP)
        return cls(state)

    def uniform(self, counters: Tensor) -> Tensor:
        """One float64 in (0, 1) for each head and counter."""
        bits = _shift(_scramble(self.keys + (counters + 1) * _STEP), 12)
        return (bits.double() + 0.5) * 2.0**-52

    def layers(self, which: slice) -> "Randomness":
        return Randomness(self.keys[which])


def _scramble(bits: Tensor) -> Tensor:
    for shift, factor in _ROUNDS:
        bits = (bits ^ _shift(bits, shift)) * factor
    return bits


def _shift(bits: Tensor, by: int) -> Tensor:
    """A logical shift; torch's is arithmetic."""
    return (bits >> by) & ((1 << (64 - by)) - 1)
