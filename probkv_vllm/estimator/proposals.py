"""Proposals: which of a head's entries are likely to be kept.

All are from Geh et al., "A Probabilistic Interpretation of KV Cache Eviction" (arXiv 2608.28293),
the paper, or are the top-k baselines' scores. To add one, write a class here, and give its name a
line in `options.schema.PROPOSALS`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from probkv_vllm.estimator.candidates import Candidates


class Proposal(ABC):
    by_name: ClassVar[dict[str, "Proposal"]] = {}

    def __init_subclass__(cls, name: str) -> None:
        Proposal.by_name[name] = cls()

    def prior(self, age: Tensor) -> Tensor:
        """The weight of each scored query. The last one's age is 1."""
        return torch.ones_like(age)

    @abstractmethod
    def log_score(self, entries: Candidates) -> Tensor:  # [layers, heads, columns]
        """Up to a constant for each head. Logarithms, because `knorm` would underflow."""


class Harmonic:
    """Recent queries resemble the coming ones most."""

    def prior(self, age: Tensor) -> Tensor:
        return 1 / age


class MinVariance(Proposal, name="min_var"):
    """Attention times value norm: the least variance for the last query. The paper's π_min."""

    def log_score(self, entries: Candidates) -> Tensor:
        return entries.attention.log() + entries.value_norms.log()


class MinVarianceHarmonic(Harmonic, MinVariance, name="min_var_harmonic"):
    """π_min-h, the paper's most robust."""


class H2O(Proposal, name="h2o"):
    """The attention that an entry has received (Zhang et al., 2023). The paper's π_H2O."""

    def log_score(self, entries: Candidates) -> Tensor:
        return entries.attention.log()


class H2OHarmonic(Harmonic, H2O, name="h2o_harmonic"):
    """π_H2O-h."""


class H2OMean(Proposal, name="h2o_mean"):
    """The mean over the queries that could see the entry, so that early ones are not favoured."""

    def log_score(self, entries: Candidates) -> Tensor:
        seen_by = (entries.tokens - entries.positions).clamp(max=entries.queries)
        return (entries.attention / seen_by).log()


class SnapKV(H2O, name="snapkv"):
    """The window's mean attention (Li et al., 2024): the same as its sum, once normalised."""


class Tova(Proposal, name="tova"):
    """The last query's attention, averaged over all of the layer's heads (Oren et al., 2024)."""

    def log_score(self, entries: Candidates) -> Tensor:
        # After an earlier eviction, a column is a different token in each head.
        positions = entries.positions.clamp(min=0).flatten(1)
        by_position = entries.attention.new_zeros(len(positions), entries.tokens)
        by_position.scatter_add_(1, positions, (entries.attention * entries.present).flatten(1))
        total = entries.all_heads(by_position[:, None]).sum(1)
        return total.gather(1, positions).view_as(entries.attention).log()


class KeyNorm(Proposal, name="knorm"):
    """exp(−‖k‖): short keys draw more attention (Devoto et al., 2024)."""

    def log_score(self, entries: Candidates) -> Tensor:
        return -entries.key_norms


class StreamingLLM(Proposal, name="streaming_llm"):
    """The first four tokens, which are attention sinks, then the latest (Xiao et al., 2024)."""

    def log_score(self, entries: Candidates) -> Tensor:
        recency = (entries.positions + 1) / (entries.tokens + 1)
        return torch.where(entries.positions < 4, 0.0, recency.log())


class Uniform(Proposal, name="uniform"):
    """A control."""

    def log_score(self, entries: Candidates) -> Tensor:
        return torch.zeros_like(entries.value_norms)
