"""Multinomial counts for up to 1e12 draws, by splitting binomials down a binary tree.

Each split inverts the binomial's CDF at a keyed uniform number. A rejection sampler, such as
torch's, would turn a rounding error in one probability into a different sample altogether.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from probkv_vllm.estimator.randomness import Randomness

# Below this mean the CDF is summed term by term; less than 1e-10 lies beyond the last term.
_SMALL_MEAN = 16
_TERMS = 50
_TILE = 1 << 16


def multinomial_counts(pi: Tensor, draws: Tensor, randomness: Randomness) -> Tensor:
    """`draws` is [layers, heads, 1] and `pi` is [layers, heads, columns], both in float64."""
    # Reversed, so that padding on the left leaves every entry's place in the tree unchanged.
    levels = [pi.flip(-1)]
    while levels[-1].shape[-1] > 1:
        levels[-1] = pad(levels[-1], (0, levels[-1].shape[-1] % 2))
        levels.append(levels[-1].unflatten(-1, (-1, 2)).sum(-1))
    counts = draws
    for height in reversed(range(len(levels) - 1)):
        left, right = levels[height].unflatten(-1, (-1, 2)).unbind(-1)
        counts = counts[..., : left.shape[-1]]
        nodes = torch.arange(left.shape[-1], device=pi.device) + (height << 32)
        share = (left / (left + right)).nan_to_num()
        to_left = binomial_quantile(counts, share, randomness.uniform(nodes))
        counts = torch.stack((to_left, counts - to_left), -1).flatten(-2)
    return counts[..., : pi.shape[-1]].flip(-1)


def binomial_quantile(n: Tensor, p: Tensor, u: Tensor) -> Tensor:
    """The least k with P(Binomial(n, p) ≤ k) ≥ u."""
    mirrored = p > 0.5
    p, u = torch.where(mirrored, 1 - p, p), torch.where(mirrored, 1 - u, u)
    tiles = zip(*(x.flatten().split(_TILE) for x in (n, p, u)), strict=True)
    summed = torch.cat([_summed(*tile) for tile in tiles]).view_as(p)
    k = torch.where(n * p < _SMALL_MEAN, summed, _expanded(n, p, u)).clamp(min=0).minimum(n)
    return torch.where(mirrored, n - k, k)


def _summed(n: Tensor, p: Tensor, u: Tensor) -> Tensor:
    k = torch.arange(_TERMS, dtype=p.dtype, device=p.device)
    terms = (n[:, None] + 1 - k).clamp_(min=0).mul_((p / (1 - p))[:, None]).div_(k)
    terms[:, 0] = torch.exp(n * torch.log1p(-p))
    cdf = terms.cumprod_(-1).cumsum_(-1)
    return torch.searchsorted(cdf, u[:, None].contiguous())[:, 0].to(p.dtype)


def _expanded(n: Tensor, p: Tensor, u: Tensor) -> Tensor:
    """The Cornish–Fisher expansion to second order, whose CDF is within 1e-3 of the true one."""
    z, q = torch.special.ndtri(u), 1 - p
    spread = (n * p * q).sqrt()
    skew = (q - p) * (z**2 - 1) / 6
    kurtosis = ((14 * p * q - 2) * z - (1 + 2 * p * q) * z**3) / (72 * spread)
    return (n * p + 0.5 + spread * z + skew + kurtosis).floor()
