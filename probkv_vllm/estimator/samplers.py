"""Samplers: from proposals and a budget to kept entries, counts and log-weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from probkv_vllm.estimator.multinomial import multinomial_counts
from probkv_vllm.estimator.randomness import Randomness

# The random samplers can draw every entry, which keeps the estimate unbiased.
_LOG_FLOOR = math.log(1e-10)
_MOST_DRAWS = 10**12
_SLAB_ENTRIES = 1 << 22


@dataclass(frozen=True)
class SamplerInput:
    """Tensors are [layers, heads, columns]. The heads in one *pool* share their budgets."""

    log_pi: Tensor  # −inf in padding
    protected: Tensor
    keep: int  # a head's share
    scope: str
    randomness: Randomness
    max_weight: float | None = None
    pooled: bool = False  # π adds up to 1 over a pool, and not in each head

    @property
    def present(self) -> Tensor:
        return self.log_pi > -math.inf

    @property
    def pool_heads(self) -> int:
        layers, heads, _ = self.log_pi.shape
        return {"head": 1, "layer": heads, "global": layers * heads}[self.scope]

    @property
    def budget(self) -> int:
        return self.keep * self.pool_heads

    def floored(self) -> Tensor:
        return torch.where(self.present, self.log_pi.clamp(min=_LOG_FLOOR), -math.inf)

    def pools(self, tensor: Tensor) -> Tensor:  # [pools, entries in a pool]
        return tensor.reshape(-1, self.pool_heads * tensor.shape[-1])

    def spread(self, of_pools: Tensor) -> Tensor:  # [pools] → [layers, heads, 1]
        return of_pools.repeat_interleave(self.pool_heads).view(*self.log_pi.shape[:2], 1)

    def slabs(self) -> list[slice]:
        """Groups of layers, so that work in float64 needs little scratch memory."""
        step = max(_SLAB_ENTRIES // self.log_pi[0].numel(), 1)
        return [slice(first, first + step) for first in range(0, len(self.log_pi), step)]


@dataclass(frozen=True)
class Sample:
    """Tensors are [layers, heads, columns]. A protected entry has count 1 and log-weight 0."""

    counts: Tensor  # int64; 0 for an entry that is evicted
    log_weights: Tensor  # float32; meaningless for an entry that is evicted
    draws: Tensor | None = None  # [pools]: the multinomial sampler's m

    @property
    def kept(self) -> Tensor:
        return self.counts > 0


def top_k(given: SamplerInput) -> Sample:
    """The baseline: keep the likeliest entries, unweighted."""
    kept, _ = _highest(given.log_pi, given)
    return Sample(kept.long(), torch.zeros_like(given.log_pi))


def priority(given: SamplerInput) -> Sample:
    """Priority sampling (Duffield, Lund and Thorup, 2007): unbiased, with an exact budget.

    Keep the highest π / u, with u uniform. If z is the highest that is not kept, w = max(1, z / π).
    With u no lower than 1 / `max_weight`, no weight exceeds that, and entries below
    z / `max_weight` are never kept: a little bias, for much less variance.
    """
    log_pi = given.floored()
    # Counted from the right, so that padding changes nothing.
    counters = torch.arange(log_pi.shape[-1], device=log_pi.device).flip(0)
    priorities = log_pi.clone()
    for slab in given.slabs():
        u = given.randomness.layers(slab).uniform(counters)
        priorities[slab] -= (u.clamp_(min=1 / given.max_weight) if given.max_weight else u).log()
    kept, log_z = _highest(priorities, given)
    log_weights = (log_z - log_pi).clamp_(min=0).masked_fill_(given.protected, 0)
    return Sample(kept.long(), log_weights)


def multinomial(given: SamplerInput) -> Sample:
    """The paper's: m draws with replacement from each π, and w = c / (m π)."""
    log_pi = given.floored()
    log_pi = (given.pools(log_pi) if given.pooled else log_pi).log_softmax(-1).view_as(log_pi)
    draws = _draws_for_budget(log_pi, given)
    m = given.spread(draws)
    in_head, expected = _share_out(log_pi, draws, given) if given.pooled else (m, m)
    counts, log_weights = torch.empty_like(log_pi, dtype=torch.int64), torch.empty_like(log_pi)
    for slab in given.slabs():
        pi = log_pi[slab].double().softmax(-1)
        drawn = multinomial_counts(pi, in_head[slab], given.randomness.layers(slab))
        counts[slab], log_weights[slab] = drawn, (drawn / (expected[slab] * pi)).log()
    protected = given.protected
    return Sample(counts.masked_fill_(protected, 1), log_weights.masked_fill_(protected, 0), draws)


SAMPLERS: dict[str, Callable[[SamplerInput], Sample]] = {
    sampler.__name__: sampler for sampler in (priority, multinomial, top_k)
}


def _highest(keys: Tensor, given: SamplerInput) -> tuple[Tensor, Tensor]:
    """The protected entries and then the highest keys, up to the budget; and the next key."""
    pools = given.pools(keys.masked_fill(given.protected, math.inf))
    winners = pools.topk(min(given.budget, pools.shape[-1]), sorted=False).indices
    kept = torch.zeros_like(pools, dtype=torch.bool).scatter_(-1, winners, True)
    runner_up = pools.masked_fill_(kept, -math.inf).amax(-1)
    return kept.view_as(keys) & given.present, given.spread(runner_up)


def _share_out(log_pi: Tensor, draws: Tensor, given: SamplerInput) -> tuple[Tensor, Tensor]:
    """How many of its pool's draws fall in each head, and how many were expected to."""
    mass = log_pi.logsumexp(-1, keepdim=True).double().exp()
    # The complement of its first head's key gives a pool a stream of its own.
    randomness = Randomness(~given.pools(given.randomness.keys)[:, None, :1])
    counts = multinomial_counts(given.pools(mass)[:, None], draws[:, None, None], randomness)
    return counts.view_as(mass), given.spread(draws) * mass


def _draws_for_budget(log_pi: Tensor, given: SamplerInput) -> Tensor:  # [pools] float64
    """Bisect for an m that keeps Σ_i 1 − (1 − π_i)^m entries within 0.5 of the budget.

    Where one more draw would step over that, take the m below. The count of steps is fixed, so
    the device never reports back.
    """
    log_miss = log_pi.double().exp_().neg_().log1p_().clamp_(min=-1e3)
    log_miss.masked_fill_(given.protected, 0)
    room = given.budget - given.pools(given.protected).sum(-1)
    low = torch.zeros_like(room, dtype=torch.float64)
    high = torch.where(room > 0, low + _MOST_DRAWS + 1, low)
    for _ in range(_MOST_DRAWS.bit_length()):
        middle = ((low + high) / 2).floor()
        m = given.spread(middle)
        drawn = [(m[s] * log_miss[s]).expm1_().sum(-1, keepdim=True) for s in given.slabs()]
        excess = -given.pools(torch.cat(drawn)).sum(-1) - room
        low = torch.where(excess <= 0.5, middle, low)
        high = torch.where(excess >= -0.5, middle, high)
    return low
