"""The quantised format of an arena's entries, in torch. `gpu/codes.py` is the same in Triton.

With H the Hadamard matrix, an entry is stored as

    (key / scales) H − centre,  in 6 bits      and      value H,  in 4 bits.

H spreads an outlier over all channels. Each vector then has a uniform grid of its own, whose levels
lie half a step to either side of 0 and go on outwards. A head's scales and centre are its *basis*.
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

KEY_BITS, VALUE_BITS = 6, 4
# A step is a byte b, and stands for 2 ** (b / STEPS_PER_OCTAVE + LEAST_OCTAVE).
STEPS_PER_OCTAVE, LEAST_OCTAVE = 8, -18
WIDEST_ROTATION = 64
MOST_SCALE_OCTAVES = 4


class Codes(NamedTuple):
    """Of some entries, in uint8."""

    nibbles: Tensor  # [..., head_size]: a key's four low bits, and above them a value's four
    high_bits: (
        Tensor  # [..., head_size / 4]: a key's two high bits, for four channels from the low end
    )
    steps: Tensor  # [..., 2]: the key's and the value's


def rotation_size(head_size: int) -> int:
    """A head is rotated in blocks of this many channels."""
    return min(head_size & -head_size, WIDEST_ROTATION)


def rotate(vectors: Tensor) -> Tensor:
    """Along the last dimension, in float32. It is its own inverse."""
    size = rotation_size(vectors.shape[-1])
    blocks = vectors.float().unflatten(-1, (-1, size))
    return (blocks @ (hadamard(vectors.device)[:size, :size] * size**-0.5)).flatten(-2)


def basis_for(keys: Tensor, query_rms: Tensor) -> Tensor:  # [kv_heads, 2, head_size]
    """The scales and the centres that suit a sample of keys, [tokens, kv_heads, head_size].

    Some models' keys have channels that are a hundred times the rest, or have a large bias. Left
    so, these would set the step for all. A logit's error is least where the scaled keys spread as
    the scaled queries do. Scales are powers of two, so that scaling rounds nothing.
    """
    spread, mean = torch.std_mean(keys.float(), 0)
    octaves = (spread / query_rms).log2() / 2
    octaves = (octaves - octaves.median(-1, keepdim=True).values).nan_to_num()
    scales = octaves.round().clamp(-MOST_SCALE_OCTAVES, MOST_SCALE_OCTAVES).exp2()
    return torch.stack((scales, rotate(mean.nan_to_num(0, 0, 0) / scales)), 1)


def encode(entries: Tensor, basis: Tensor) -> Codes:
    """`entries` is [..., 2 * head_size], and `basis` is [..., 2, head_size]."""
    (keys, values), (scales, centre) = entries.float().chunk(2, -1), basis.unbind(-2)
    keys, key_steps = _to_grid(rotate(keys / scales) - centre, KEY_BITS)
    values, value_steps = _to_grid(rotate(values), VALUE_BITS)
    high_bits = ((keys >> 4).unflatten(-1, (-1, 4)) << _shifts(keys)).sum(-1, dtype=keys.dtype)
    return Codes(keys & 15 | values << 4, high_bits, torch.cat((key_steps, value_steps), -1))


def decode(codes: Codes, basis: Tensor) -> Tensor:
    """The inverse of `encode`, to within half a step in each rotated channel."""
    (nibbles, high_bits, steps), (scales, centre) = codes, basis.unbind(-2)
    high = (high_bits[..., None] >> _shifts(nibbles) & 3).flatten(-2)
    key_steps, value_steps = step_of(steps).split(1, -1)
    keys = ((nibbles & 15 | high << 4) - (2**KEY_BITS - 1) / 2) * key_steps
    values = ((nibbles >> 4) - (2**VALUE_BITS - 1) / 2) * value_steps
    return torch.cat((rotate(keys + centre) * scales, rotate(values)), -1)


def step_of(stored: Tensor) -> Tensor:
    return (stored / STEPS_PER_OCTAVE + LEAST_OCTAVE).exp2()


def _to_grid(vectors: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """The codes, and the finest step whose grid covers each vector."""
    half, vectors = 2 ** (bits - 1), vectors.nan_to_num()
    octaves = (vectors.abs().amax(-1, keepdim=True) / half).log2() - LEAST_OCTAVE
    steps = (octaves * STEPS_PER_OCTAVE).ceil().clamp(0, 255).byte()
    return (vectors / step_of(steps)).floor_().add_(half).clamp_(0, 2 * half - 1).byte(), steps


def _shifts(like: Tensor) -> Tensor:
    return torch.arange(0, 8, 2, dtype=torch.uint8, device=like.device)


@cache
def hadamard(device: torch.device) -> Tensor:
    """Sylvester's, of ±1 in float32. Each smaller one is its corner."""
    matrix = torch.ones(1, 1, dtype=torch.float32, device=device)
    while len(matrix) < WIDEST_ROTATION:
        matrix = torch.cat((torch.cat((matrix, matrix), 1), torch.cat((matrix, -matrix), 1)))
    return matrix
