"""Means with 95% confidence intervals, in which a document is the unit of independence."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from statistics import NormalDist
from typing import NamedTuple

_Z = NormalDist().inv_cdf(0.975)
# Student's t for 1 to 4 degrees of freedom, where the expansion is poor.
_T = (12.706, 4.303, 3.182, 2.776)


class Observation(NamedTuple):
    value: float
    document: Hashable
    weight: float = 1.0


class Estimate(NamedTuple):
    """The interval is None if there is only one document."""

    value: float
    low: float | None = None
    high: float | None = None


def mean(
    observations: Sequence[Observation], within: tuple[float, float] | None = None
) -> Estimate:
    """A t interval with a cluster-robust standard error, cut to the possible values."""
    centre, residuals = _centred(observations)
    count = len(residuals)
    if count < 2:
        return Estimate(centre)
    error = math.sqrt(count / (count - 1) * sum(residual**2 for residual in residuals))
    reach = _student(count - 1) * error
    least, most = within or (-math.inf, math.inf)
    return Estimate(centre, max(centre - reach, least), min(centre + reach, most))


def geometric_mean(observations: Sequence[Observation]) -> Estimate:
    value, low, high = mean([each._replace(value=math.log(each.value)) for each in observations])
    if low is None or high is None:
        return Estimate(math.exp(value))
    return Estimate(math.exp(value), math.exp(low), math.exp(high))


def proportion(observations: Sequence[Observation]) -> Estimate:
    """Wilson's interval, for scores from 0 to 1. It stays wide when all of a few samples agree."""
    p, residuals = _centred(observations)
    if len(residuals) < 2:
        return Estimate(p)
    shrink = _Z**2 / len(residuals)
    middle = (p + shrink / 2) / (1 + shrink)
    reach = math.sqrt(max(p * (1 - p), 0) * shrink + shrink**2 / 4) / (1 + shrink)
    return Estimate(p, max(min(middle - reach, p), 0), min(max(middle + reach, p), 1))


def _centred(observations: Sequence[Observation]) -> tuple[float, list[float]]:
    """The weighted mean, and how far each document pulls on it."""
    total = math.fsum(each.weight for each in observations)
    centre = math.fsum(each.weight * each.value for each in observations) / total
    pulls: dict[Hashable, float] = defaultdict(float)
    for each in observations:
        pulls[each.document] += each.weight / total * (each.value - centre)
    return centre, list(pulls.values())


def _student(freedom: int) -> float:
    """The 97.5% quantile, by the Cornish–Fisher expansion."""
    if freedom <= len(_T):
        return _T[freedom - 1]
    first = (_Z**3 + _Z) / 4
    second = (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / 96
    third = (3 * _Z**7 + 19 * _Z**5 + 17 * _Z**3 - 15 * _Z) / 384
    return _Z + first / freedom + second / freedom**2 + third / freedom**3
