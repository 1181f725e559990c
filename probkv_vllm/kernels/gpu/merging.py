"""Join the pieces of the softmaxes that a division has cut between programs.

A program's stretch has at most two: its first tile of queries may have begun in an earlier
program, and its last may go on in later ones.
"""

from functools import cache
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from probkv_vllm.kernels.gpu.slots import vectors
from probkv_vllm.kernels.gpu.softmax import FLOOR
from probkv_vllm.kernels.gpu.spec import Spec

MERGED_PAIRS = tl.constexpr(4)
MERGED_ELEMENTS = tl.constexpr(8192)


class Pieces(NamedTuple):
    """One stream at a time may use it."""

    outputs: tl.tensor  # [programs, 2, pairs, head_size]: a tile that goes on, and one that begins
    log_masses: tl.tensor  # [programs, 2, pairs]
    counts: tl.tensor  # [programs]: the pieces of the tile that begins, or 0 if none is cut
    targets: tl.tensor  # [programs, pairs]: where its pairs start in `out`, or -1


@cache
def pieces_of(programs: int, pairs: int, head_size: int, device: torch.device) -> Pieces:
    """Never freed, since captured graphs hold their address."""
    return Pieces(
        torch.empty(programs, 2, pairs, head_size, dtype=torch.float32, device=device),
        torch.empty(programs, 2, pairs, dtype=torch.float32, device=device),
        torch.empty(programs, dtype=torch.int32, device=device),
        torch.empty(programs, pairs, dtype=torch.int64, device=device),
    )


def merge(pieces: Pieces, out: Tensor, spec: Spec) -> None:
    _merge[spec.programs, spec.tiles.queries // MERGED_PAIRS.value](pieces, out, spec)


@triton.jit
def store_piece(
    pieces: Pieces,
    begins: tl.tensor,
    output: tl.tensor,
    log_mass: tl.tensor,
    targets: tl.tensor,
    live: tl.tensor,
    spec: tl.constexpr,
) -> None:
    program, pairs = tl.program_id(0), tl.arange(0, spec.tiles.queries)
    results = (2 * program + begins.to(tl.int32)) * spec.tiles.queries + pairs
    outputs, mask = vectors(pieces.outputs + results * spec.shape.head_size, live, spec.shape)
    tl.store(outputs, output, mask)
    tl.store(pieces.log_masses + results, log_mass, live)
    own = pieces.targets + program * spec.tiles.queries + pairs
    tl.store(own, tl.where(live, targets, -1), begins)


@triton.jit
def _merge(pieces: Pieces, out: tl.tensor, spec: tl.constexpr) -> None:
    at_once: tl.constexpr = MERGED_ELEMENTS // MERGED_PAIRS // spec.shape.width
    program, pairs = tl.program_id(0), tl.program_id(1) * MERGED_PAIRS + tl.arange(0, MERGED_PAIRS)
    count = tl.load(pieces.counts + program)
    targets = tl.load(pieces.targets + program * spec.tiles.queries + pairs)
    if (count == 0) | (tl.max(targets, 0) < 0):
        return

    dims = tl.arange(0, spec.shape.width)[None, None, :]
    peak = tl.full([MERGED_PAIRS], FLOOR, tl.float32)
    mass = tl.full([MERGED_PAIRS], 0, tl.float32)
    weighted = tl.full([MERGED_PAIRS, spec.shape.width], 0, tl.float32)
    for first in range(0, count, at_once):
        some = first + tl.arange(0, at_once)[:, None]
        live = (some < count) & (targets >= 0)[None, :]
        results = (2 * (program + some) + (some == 0)) * spec.tiles.queries + pairs[None, :]
        log_masses = tl.load(pieces.log_masses + results, live, other=-float("inf"))
        sources = pieces.outputs + results[:, :, None] * spec.shape.head_size + dims
        outputs = tl.load(sources, live[:, :, None] & (dims < spec.shape.head_size), other=0.0)

        new_peak = tl.maximum(peak, tl.max(log_masses, 0))
        decay, shares = tl.exp2(peak - new_peak), tl.exp2(log_masses - new_peak[None, :])
        peak, mass = new_peak, mass * decay + tl.sum(shares, 0)
        weighted = weighted * decay[:, None] + tl.sum(shares[:, :, None] * outputs, 0)

    merged, mask = vectors(out + targets, targets >= 0, spec.shape)
    tl.store(merged, weighted / tl.where(mass > 0, mass, 1.0)[:, None], mask)
