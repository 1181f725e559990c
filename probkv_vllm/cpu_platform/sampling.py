"""The sampler's operators. `logits` is [rows, vocabulary]; `idx_mapping` gives each row's slot."""

import math
from contextlib import suppress

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# Gumbel noise exceeds -log(_RARE) only where its uniform draw is below _RARE.
_RARE = 2.0**-8
_COMMON_NOISE_LIMIT = -math.log(_RARE)


@numba.njit(inline="always")
def _split_mix(state: np.uint64, index: int) -> np.uint64:
    """Output number `index` of the SplitMix64 generator that starts from `state`."""
    z = state + np.uint64(index + 1) * _GOLDEN_GAMMA
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@numba.njit(nogil=True)
def _gumbel_argmax(
    logits: NDArray[np.float32],
    scales: NDArray[np.float32],
    seeds: NDArray[np.int64],
    positions: NDArray[np.int64],
    tokens: NDArray[np.int64],
) -> None:
    """argmax(logits + scale · noise), a draw from softmax(logits / scale), where scale > 0."""
    for row, scale in enumerate(scales):
        if scale == 0:
            continue
        stream = _split_mix(_split_mix(np.uint64(seeds[row]), 0), positions[row])
        best = -math.inf
        for token in range(logits.shape[1]):
            logit = logits[row, token]
            uniform = (np.int64(_split_mix(stream, token) >> np.uint64(12)) + 0.5) * 2.0**-52
            # Nearly every token is too far behind to win, which spares its two logarithms.
            if uniform >= _RARE and logit + scale * _COMMON_NOISE_LIMIT <= best:
                continue
            score = logit - scale * math.log(-math.log1p(-uniform))
            if score > best:
                best, tokens[row] = score, token


with suppress(RuntimeError):  # A read-only installation, run by a user with no home.
    _gumbel_argmax.enable_caching()


def gumbel_sample(
    logits: Tensor,
    idx_mapping: Tensor,
    temperature: Tensor,
    seeds: Tensor,
    positions: Tensor,
    apply_temperature: bool,
    is_drafting: bool,
    use_fp64: bool,
) -> Tensor:
    """One token for each row, the likeliest at temperature 0.

    The noise is always float64, and depends only on the seed, the position and the token, so a
    seeded request draws the same whatever shares its batch.
    """
    slots = idx_mapping.numpy()
    scales = temperature.numpy()[slots]
    if not apply_temperature:
        scales = np.sign(scales)
    rows = logits.float().contiguous().numpy()
    tokens = rows.argmax(1)  # NumPy's has vector instructions, and Numba's has not.
    _gumbel_argmax(rows, scales, seeds.numpy()[slots], positions.numpy(), tokens)
    return torch.from_numpy(tokens)


def top_k_top_p(logits: Tensor, k: Tensor | None, p: Tensor | None) -> Tensor:
    """Mask, in place, all but each row's top k, then all but the top p of what is left.

    Both come down to a cut-off, so tokens that tie with the last one kept are kept too.
    """
    if k is None and p is None:
        return logits
    # NumPy sorts bare values with vector instructions, many times faster than torch.
    ranked = torch.from_numpy(np.sort(logits.float().neg().numpy())).neg_()
    cutoff = ranked[:, -1:]
    if k is not None:
        cutoff = ranked.gather(1, k.long()[:, None] - 1)
    if p is not None:
        mass = (ranked - ranked[:, :1]).exp_().mul_(ranked >= cutoff).cumsum_(1)
        last = torch.searchsorted(mass, p[:, None] * mass[:, -1:]).clamp_(max=mass.shape[1] - 1)
        # At p = 1, rounding in the sum would drop the far tail.
        cutoff = torch.where(p[:, None] < 1, ranked.gather(1, last), cutoff)
    return logits.masked_fill_(logits < cutoff, -math.inf)


def _ragged(counts: Tensor) -> tuple[Tensor, ...]:
    """The (row, column) pairs of a table whose row r has `counts[r]` columns."""
    return (torch.arange(int(counts.max())) < counts[:, None]).nonzero(as_tuple=True)


def apply_logit_bias(
    logits: Tensor,
    idx_mapping: Tensor,
    positions: Tensor,
    num_allowed: Tensor,
    allowed_ids: Tensor,
    num_biased: Tensor,
    biased_ids: Tensor,
    biases: Tensor,
    min_lens: Tensor,
    num_stops: Tensor,
    restore_when_all_masked: Tensor,
    stop_ids: Tensor,
    check_all_masked_rows: bool,
) -> None:
    """Apply `allowed_token_ids`, `logit_bias` and `min_tokens`, in that order, in place."""
    slots = idx_mapping

    rows, columns = _ragged(num_allowed[slots])
    tokens = allowed_ids[slots[rows], columns]
    allowed = logits[rows, tokens]
    logits.index_fill_(0, rows.unique(), -math.inf)
    logits[rows, tokens] = allowed

    rows, columns = _ragged(num_biased[slots])
    logits[rows, biased_ids[slots[rows], columns]] += biases[slots[rows], columns]

    too_short = positions + 1 < min_lens[slots]
    rows, columns = _ragged(num_stops[slots] * too_short)
    tokens = stop_ids[slots[rows], columns]
    stops = logits[rows, tokens]
    logits[rows, tokens] = -math.inf
    if check_all_masked_rows:
        # A grammar that allows nothing but stopping overrides `min_tokens`.
        stuck = (restore_when_all_masked[slots].bool() & logits.amax(1).isneginf())[rows]
        logits[rows[stuck], tokens[stuck]] = stops[stuck]
