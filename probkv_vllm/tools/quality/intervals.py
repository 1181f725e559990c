"""Means with 95% confidence intervals, in which a document is the unit of independence."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from scipy.special import ndtri, stdtrit

_QUANTILE = 0.975
_Z = float(ndtri(_QUANTILE))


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
    reach = float(stdtrit(count - 1, _QUANTILE)) * error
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
    return wilson(p, len(residuals))


def share(events: Sequence[Observation]) -> Estimate:
    """Wilson's too, and wide enough even if a document's events always agree."""
    p, residuals = _centred(events)
    return wilson(p, effective_count(events)) if len(residuals) > 1 else Estimate(p)


def effective_count(events: Sequence[Observation]) -> float:
    """Kish's: how many documents of equal weight would tell as much."""
    sizes: dict[Hashable, float] = defaultdict(float)
    for each in events:
        sizes[each.document] += each.weight
    return sum(sizes.values()) ** 2 / sum(size**2 for size in sizes.values())


def wilson(p: float, count: float) -> Estimate:
    shrink = _Z**2 / count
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
