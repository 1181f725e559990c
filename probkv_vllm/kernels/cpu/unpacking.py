"""Widens quantised entries to float32, in the rotated space. `quantising.py` has the format."""

import numpy as np
import torch
from numpy.typing import NDArray

from probkv_vllm.kernels.cpu.codegen.runtime import jit
from probkv_vllm.kernels.cpu.codegen.spec import Spec
from probkv_vllm.kernels.cpu.views import Step
from probkv_vllm.kernels.quantising import KEY_BITS, VALUE_BITS, step_of

_STEPS = step_of(torch.arange(256, device="cpu")).float().numpy()
_HALVES = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
# By a byte of high bits: a byte for each of its channels, with the bits in their place.
_SPREAD = (
    ((np.arange(256)[:, None] >> [0, 2, 4, 6] & 3) << 4).astype(np.uint8).view(np.uint32)[:, 0]
)
_KEY_MIDDLE, _VALUE_MIDDLE = (np.float32((2**bits - 1) / 2) for bits in (KEY_BITS, VALUE_BITS))


@jit
def unpack(
    spec: Spec,
    step: Step,
    kv_head: int,
    block: int,
    offset: int,
    entries: NDArray[np.float32],  # [count, 2 * head_size]
    log_weights: NDArray[np.float32],
    spread: NDArray[np.uint32],  # scratch, of count * head_size / 4
) -> None:
    """Fill the arrays with a block's entries from `offset` on."""
    pool, size, start = step.pool, spec.head_size, block * step.pool.block_bytes
    high_bits = start + offset * (size // 4)
    for j in range(len(entries) * (size // 4)):
        spread[np.uint64(j)] = _SPREAD[pool.high_bits[high_bits + j]]

    high, centre = spread.view(np.uint8), (2 * (step.layer * pool.kv_heads + kv_head) + 1) * size
    for i in range(len(entries)):
        factors = np.uint32(pool.factors[start // 4 + offset + i])
        key_step, value_step = _STEPS[factors & 255], _STEPS[factors >> 8 & 255]
        log_weights[i], nibbles = _HALVES[factors >> 16], start + (offset + i) * size
        # A bound that the compiler does not know keeps it from unrolling in place of vectorising.
        for c in range(entries.shape[1] // 2):
            both = pool.nibbles[nibbles + c]
            key = np.float32(np.uint8(both & 15 | high[np.uint64(i * size + c)])) - _KEY_MIDDLE
            value = np.float32(np.uint8(both >> 4)) - _VALUE_MIDDLE
            entries[i, np.uint64(c)] = key * key_step + pool.basis[centre + c]
            entries[i, np.uint64(size + c)] = value * value_step
