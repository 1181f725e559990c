"""The built-in proposals.

"The paper" is Geh et al., "A Probabilistic Interpretation of KV Cache Eviction" (arXiv 2608.28293).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from probkv_vllm.proposals.base import Proposal, Reads

if TYPE_CHECKING:
    from torch import Tensor

    from probkv_vllm.proposals.candidates import Candidates


class Harmonic:
    """Recent queries resemble the coming ones most."""

    def prior(self, age: Tensor) -> Tensor:
        return 1 / age


class Echo(Harmonic, Proposal, name="echo"):
    """What the model would look at to repeat the segment, with no further forward pass.

    The root of the squares is the paper's π_min when any one of the probes may come. The probes
    follow EchoPress (arXiv 2610.00412), and the prior serves `window_mix`.
    """

    reads = Reads.ECHO | Reads.NORMS

    def log_score(self, entries: Candidates) -> Tensor:
        assert entries.probes is not None
        norms = entries.value_norms
        return entries.probes.log() + (norms / norms.mean(-1, keepdim=True)).log()


class Replay(Echo, name="replay"):
    """What it does look at, when it is made to repeat the segment."""

    reads = Reads.REPLAY | Reads.NORMS


class KVzip(Harmonic, Proposal, name="kvzip"):
    """The most attention that an entry gets in that repetition (Kim et al., 2025)."""

    reads = Reads.REPLAY | Reads.MAXIMUM

    def log_score(self, entries: Candidates) -> Tensor:
        assert entries.probes is not None
        return entries.probes.log()


class MinVariance(Proposal, name="min_var"):
    """Attention times value norm: the least variance for the last query. The paper's π_min."""

    reads = Reads.LAST_ATTENTION | Reads.NORMS

    def log_score(self, entries: Candidates) -> Tensor:
        return entries.attention.log() + entries.value_norms.log()


class MinVarianceHarmonic(Harmonic, MinVariance, name="min_var_harmonic"):
    """π_min-h, the paper's most robust."""

    reads = Reads.ATTENTION | Reads.NORMS


class H2O(Proposal, name="h2o"):
    """The attention that an entry has received (Zhang et al., 2023). The paper's π_H2O."""

    reads = Reads.ATTENTION

    def log_score(self, entries: Candidates) -> Tensor:
        return entries.attention.log()


class H2OHarmonic(Harmonic, H2O, name="h2o_harmonic"):
    """π_H2O-h."""


class H2OMean(Proposal, name="h2o_mean"):
    """The mean over the queries that could see the entry, so that early ones are not favoured."""

    reads = Reads.ATTENTION

    def log_score(self, entries: Candidates) -> Tensor:
        seen_by = (entries.tokens - entries.positions).clamp(max=entries.queries)
        return (entries.attention / seen_by).log()


class SnapKV(H2O, name="snapkv"):
    """The window's mean attention (Li et al., 2024): the same as its sum, once normalised."""


class Tova(Proposal, name="tova"):
    """The last query's attention, averaged over all of the layer's heads (Oren et al., 2024)."""

    reads = Reads.LAST_ATTENTION

    def log_score(self, entries: Candidates) -> Tensor:
        # After an earlier eviction, a column is a different token in each head.
        positions = entries.positions.clamp(min=0).flatten(1)
        by_position = entries.attention.new_zeros(len(positions), entries.tokens)
        by_position.scatter_add_(1, positions, (entries.attention * entries.present).flatten(1))
        total = entries.all_heads(by_position[:, None]).sum(1)
        return total.gather(1, positions).view_as(entries.attention).log()


class KeyNorm(Proposal, name="knorm"):
    """exp(−‖k‖): short keys draw more attention (Devoto et al., 2024)."""

    reads = Reads.NORMS

    def log_score(self, entries: Candidates) -> Tensor:
        return -entries.key_norms


class KeyDiff(Proposal, name="keydiff"):
    """Keys that point away from their head's usual direction (Park et al., 2025)."""

    reads = Reads.KEYS

    def log_score(self, entries: Candidates) -> Tensor:
        assert entries.keys is not None
        directions = _unit(entries.keys)
        usual = _unit(directions.sum(-2))
        return -(directions @ usual[..., None])[..., 0]


class StreamingLLM(Proposal, name="streaming_llm"):
    """The first four tokens, which are attention sinks, then the latest (Xiao et al., 2024)."""

    reads = Reads.NOTHING

    def log_score(self, entries: Candidates) -> Tensor:
        recency = (entries.positions + 1) / (entries.tokens + 1)
        return recency.log().masked_fill(entries.positions < 4, 0.0)


class Uniform(Proposal, name="uniform"):
    """A control."""

    reads = Reads.NOTHING

    def log_score(self, entries: Candidates) -> Tensor:
        return entries.attention.new_zeros(entries.positions.shape)


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp(min=1e-12)
