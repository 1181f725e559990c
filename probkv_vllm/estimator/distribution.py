"""From a proposal's scores to π, a distribution over the entries."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from probkv_vllm.options.schema import EvictionSpec
from probkv_vllm.proposals import Candidates, installed

# Stands for a score of zero. It is finite, so such an entry still ranks above padding.
_LOG_ZERO = -1e30
_NORMALISED = {"global": (0, 1, 2), "layer": (1, 2), "head": (2,)}
_RECENT = EvictionSpec()


def log_proposal(
    scores: Tensor, entries: Candidates, protected: Tensor, spec: EvictionSpec
) -> Tensor:
    """log π in float32, [layers, heads, columns], and −inf in padding.

    π adds up to 1 in each head or, with probes, over the heads that pool their budgets: a few of
    them do the retrieving, and need nearly everything.
    """
    present, together = entries.present, _NORMALISED[spec.scope if spec.probes else "head"]
    scores = _finite(scores, present)
    if spec.pooling > 1 and spec.pooling_mix > 0:
        pooled = _pooled(scores, present & ~protected, spec.pooling, spec.pooling_mix)
        scores = _finite(pooled, present)
    if spec.proposal_temperature != 1:
        relative = (scores - scores.amax(together, keepdim=True)).double()
        scores = _finite(relative / spec.proposal_temperature, present)
    log_pi = _normalised(scores, together)
    if spec.window_mix:
        recent = installed()[_RECENT.proposal].log_score(entries)
        recent = _normalised(log_proposal(recent, entries, protected, _RECENT), together)
        log_pi = _finite(_mix(log_pi, recent, spec.window_mix), present)
    if spec.uniform_mix:
        uniform = -present.sum(together, keepdim=True).log()
        log_pi = _finite(_mix(log_pi, uniform, spec.uniform_mix), present)
    return log_pi


def _normalised(scores: Tensor, together: tuple[int, ...]) -> Tensor:
    return scores.flatten(together[0]).log_softmax(-1).view_as(scores)


def _pooled(scores: Tensor, free: Tensor, width: int, share: float) -> Tensor:
    """Mix in a zero-padded moving average of the `free` entries' scores.

    Protected entries stay out of it, or the first token's mass would spill onto its neighbours.
    """
    peak = scores.masked_fill(~free, _LOG_ZERO).amax(-1, keepdim=True)
    # Differences of running sums cost the same at any width.
    running = pad((scores - peak).double().exp().masked_fill(~free, 0).cumsum(-1), (1, 0))
    count = scores.shape[-1]
    columns, reach = torch.arange(count, device=scores.device), min(width // 2, count)
    upper, lower = (columns + reach + 1).clamp(max=count), (columns - reach).clamp(min=0)
    average = (running[..., upper] - running[..., lower]).clamp(min=0) / width
    return torch.where(free, _mix(scores, average.log().float() + peak, share), scores)


def _mix(one: Tensor, other: Tensor, share: float) -> Tensor:
    """(1 − share) · one + share · other, all as logarithms."""
    rest = math.log1p(-share) if share < 1 else -math.inf
    return torch.logaddexp(one + rest, other + math.log(share))


def _finite(scores: Tensor, present: Tensor) -> Tensor:
    """A model that overflows must not take the sampler down with it."""
    bounded = scores.nan_to_num(nan=_LOG_ZERO).clamp(_LOG_ZERO, -_LOG_ZERO).float()
    return bounded.masked_fill(~present, -math.inf)
