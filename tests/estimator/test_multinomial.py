import math

import pytest
import torch

from probkv_vllm.estimator.multinomial import binomial_quantile, multinomial_counts
from probkv_vllm.estimator.randomness import Randomness


def streams(count):
    return Randomness.keyed(0, layers=torch.arange(count), heads=torch.arange(1))


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (0, 0.3),
        (5, 0),
        (5, 1),
        (1, 0.5),
        (31, 0.5),
        (32, 0.5),
        (200, 0.92),
        (10**9, 1.6e-8),
        (5000, 0.4),
    ],
)
def test_binomial_quantile_has_the_binomial_cdf(n, p):
    grid = 200_000
    u = (torch.arange(grid, dtype=torch.float64) + 0.5) / grid
    draws = binomial_quantile(torch.full_like(u, n), torch.full_like(u, p), u)
    if p in (0, 1):
        assert (draws == n * p).all()
        return
    cdf = 0.0
    for k in range(int(draws.max()) + 1):
        cdf += math.exp(math.log(math.comb(n, k)) + k * math.log(p) + (n - k) * math.log1p(-p))
        assert abs(int(torch.searchsorted(draws, k + 0.5)) / grid - cdf) < 1e-3


@pytest.mark.parametrize("m", [1, 40, 10**4, 10**12])
def test_counts_have_the_multinomial_mean_and_covariance(m):
    trials = 20_000
    pi = torch.tensor([0, 0.5, 0.02, 0.2, 0.08, 0.15, 0.05], dtype=torch.float64)
    draws = torch.full((trials, 1, 1), m, dtype=torch.float64)
    counts = multinomial_counts(pi.expand(trials, 1, -1), draws, streams(trials))[:, 0]
    assert (counts.sum(1) == m).all()
    assert ((counts.mean(0) - m * pi).abs() <= 4.5 * (m * pi * (1 - pi) / trials).sqrt()).all()
    torch.testing.assert_close(counts.T.cov() / m, pi.diag() - pi.outer(pi), atol=0.01, rtol=0)


def test_uniform_numbers_are_uniform_and_uncorrelated():
    u = streams(300).uniform(torch.arange(300))[:, 0]
    assert 0 < u.min() < u.max() < 1
    assert (u.histc(10, 0, 1) - 9000).abs().max() < 400
    for one, other in ((u[1:], u[:-1]), (u[:, 1:], u[:, :-1]), (u.triu(1), u.T.triu(1))):
        pairs = torch.stack((one[one > 0], other[one > 0]))
        assert pairs.corrcoef()[0, 1].abs() < 0.02
