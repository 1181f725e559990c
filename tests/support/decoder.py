"""Reads quantised arenas as docs/method.md describes them, with none of the package's code."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import hadamard


class Decoded(NamedTuple):
    entries: torch.Tensor  # [count, 2 * head_size] float64
    steps: torch.Tensor  # [count, 2]


def rotation(size):
    block = np.gcd(size, 64)
    return np.kron(np.eye(size // block), hadamard(block) / np.sqrt(block))


def decode(nibbles, high_bits, steps, basis):
    (scales, centre), steps = np.moveaxis(basis, -2, 0), 2.0 ** (steps / 8 - 18)
    bits = np.unpackbits(high_bits, axis=1, bitorder="little")
    keys = nibbles % 16 + 16 * bits[:, ::2] + 32 * bits[:, 1::2]
    back = rotation(nibbles.shape[1]).T
    keys = ((keys - 31.5) * steps[:, :1] + centre) @ back * scales
    values = (nibbles // 16 - 7.5) * steps[:, 1:] @ back
    return Decoded(torch.tensor(np.hstack((keys, values))), torch.tensor(steps))


def read(blocks, size):
    """From the bytes of an arena's blocks: each entry's codes, position and log-weight."""
    widths = [size, 4, 4, size // 4]
    count = blocks.shape[1] // sum(widths)
    arrays = np.split(blocks, np.cumsum(widths) * count, axis=1)
    nibbles, origins, factors, high_bits = (
        np.ascontiguousarray(array).reshape(-1, width)
        for array, width in zip(arrays, widths, strict=False)
    )
    positions = origins.view("<u4")[:, 0] % 2**24
    return (nibbles, high_bits, factors[:, :2]), positions, factors.view("<f2")[:, 1]


def within_steps(decoded, exact, basis, slack=1e-3):
    keys, values = (decoded.entries - exact).chunk(2, 1)
    errors = torch.stack((keys / basis[..., 0, :], values), 1)
    errors = errors @ torch.tensor(rotation(keys.shape[1]))
    return bool((errors.abs().amax(2) <= (0.5 + slack) * decoded.steps + slack).all())
