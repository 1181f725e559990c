"""Join the pieces of the softmaxes that a division has cut between programs.

A program's stretch has at most two: its first tile of queries may have begun in an earlier
program, and its last may go on in later ones.
"""

from functools import cache
from typing import NamedTuple

import torch
import triton
import triton.language as tl

from probkv_vllm.kernels.gpu.slots import vectors
from probkv_vllm.kernels.gpu.softmax import FLOOR
from probkv_vllm.kernels.gpu.spec import Spec

MERGED_PAIRS, FEW_PAIRS = tl.constexpr(16), tl.constexpr(4)
MERGED_VECTORS = tl.constexpr(64)  # that are loaded at once


class Results(NamedTuple):
    """Of one part of each softmax: its quantised runs, or all else."""

    out: tl.tensor  # [tokens, query heads, head_size]
    stride: tl.tensor
    log_masses: tl.tensor  # [tokens, query heads], in base 2


class Pieces(NamedTuple):
    """One stream at a time may use it. A program has two *slots*: the second is `programs` later,
    and is for quantised runs."""

    outputs: tl.tensor  # [slots, 2, pairs, head_size]: a tile that goes on, and one that begins
    log_masses: tl.tensor  # [slots, 2, pairs]
    counts: tl.tensor  # [slots]: the pieces of the tile that begins, or 0 if none is cut
    targets: tl.tensor  # [slots, pairs]: its pairs' `softmax_numbers`, or -1


@cache
def pieces_of(programs: int, pairs: int, head_size: int, device: torch.device) -> Pieces:
    """Never freed, since captured graphs hold their address."""
    slots = 2 * programs
    return Pieces(
        torch.empty(slots, 2, pairs, head_size, dtype=torch.float32, device=device),
        torch.empty(slots, 2, pairs, dtype=torch.float32, device=device),
        torch.empty(slots, dtype=torch.int32, device=device),
        torch.empty(slots, pairs, dtype=torch.int64, device=device),
    )


def merge(pieces: Pieces, rest: Results, runs: Results, spec: Spec) -> None:
    grid = len(pieces.counts), spec.tiles.queries // MERGED_PAIRS.value
    # Left to itself, NVIDIA's assembler saves registers by putting each load off until its use.
    _merge[grid](pieces, rest, runs, spec, **({"maxnreg": 128} if spec.ptx else {}))


@triton.jit
def slot_of(quantised: tl.constexpr, spec: tl.constexpr) -> tl.tensor:
    return tl.program_id(0) + quantised * spec.programs


@triton.jit
def store_result(
    results: Results,
    numbers: tl.tensor,
    output: tl.tensor,
    log_mass: tl.tensor,
    live: tl.tensor,
    spec: tl.constexpr,
) -> None:
    heads: tl.constexpr = spec.shape.kv_heads * spec.group
    starts = numbers // heads * results.stride + numbers % heads * spec.shape.head_size
    targets, mask = vectors(results.out + starts, live, spec.shape)
    tl.store(targets, output, mask)
    tl.store(results.log_masses + numbers, log_mass, live)


@triton.jit
def store_piece(
    pieces: Pieces,
    slot: tl.tensor,
    begins: tl.tensor,
    output: tl.tensor,
    log_mass: tl.tensor,
    targets: tl.tensor,
    live: tl.tensor,
    spec: tl.constexpr,
) -> None:
    pairs = tl.arange(0, spec.tiles.queries)
    results = (2 * slot + begins.to(tl.int32)) * spec.tiles.queries + pairs
    outputs, mask = vectors(pieces.outputs + results * spec.shape.head_size, live, spec.shape)
    tl.store(outputs, output, mask)
    tl.store(pieces.log_masses + results, log_mass, live)
    own = pieces.targets + slot * spec.tiles.queries + pairs
    tl.store(own, tl.where(live, targets, -1), begins)


@triton.jit
def _merge(pieces: Pieces, rest: Results, runs: Results, spec: tl.constexpr) -> None:
    slot, first_pair = tl.program_id(0), tl.program_id(1) * MERGED_PAIRS
    count = tl.load(pieces.counts + slot)
    # A long row by itself is cut many times, and has few live pairs.
    if count > MERGED_VECTORS // MERGED_PAIRS:
        for pair in range(first_pair, first_pair + MERGED_PAIRS, FEW_PAIRS):
            if tl.load(pieces.targets + slot * spec.tiles.queries + pair) >= 0:
                _merge_pairs(pieces, count, pair + tl.arange(0, FEW_PAIRS), rest, runs, spec)
    elif count > 0:
        _merge_pairs(pieces, count, first_pair + tl.arange(0, MERGED_PAIRS), rest, runs, spec)


@triton.jit
def _merge_pairs(
    pieces: Pieces,
    count: tl.tensor,
    pairs: tl.tensor,
    rest: Results,
    runs: Results,
    spec: tl.constexpr,
) -> None:
    """Each thread has numbers of its own, and waits for no other."""
    at_once: tl.constexpr = MERGED_VECTORS // pairs.shape[0]
    slot = tl.program_id(0)
    targets = tl.load(pieces.targets + slot * spec.tiles.queries + pairs)
    peak, mass = tl.full(pairs.shape, FLOOR, tl.float32), tl.full(pairs.shape, 0, tl.float32)
    weighted = tl.full([pairs.shape[0], spec.shape.width], 0, tl.float32)
    for first in range(0, count, at_once):
        loaded = ()  # type: tuple[tuple[tl.tensor, tl.tensor], ...]
        for step in tl.static_range(at_once):  # Apart from their use, so that the loads overlap.
            piece = first + step
            live = (targets >= 0) & (piece < count)
            results = (2 * (slot + piece) + (piece == 0)) * spec.tiles.queries + pairs
            log_mass = tl.load(pieces.log_masses + results, live, other=-float("inf"))
            outputs, mask = vectors(
                pieces.outputs + results * spec.shape.head_size, live, spec.shape
            )
            loaded += ((log_mass, tl.load(outputs, mask, 0.0)),)
        for step in tl.static_range(at_once):
            log_mass, output = loaded[step]
            new_peak = tl.maximum(peak, log_mass)
            decay, share = tl.exp2(peak - new_peak), tl.exp2(log_mass - new_peak)
            peak, mass = new_peak, mass * decay + share
            weighted = weighted * decay[:, None] + share[:, None] * output

    output, log_mass = weighted / tl.where(mass > 0, mass, 1.0)[:, None], peak + tl.log2(mass)
    if slot < spec.programs:
        store_result(rest, targets, output, log_mass, targets >= 0, spec)
    else:
        store_result(runs, targets, output, log_mass, targets >= 0, spec)
