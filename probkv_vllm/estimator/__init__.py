"""The mathematics: proposals, samplers, and corrected attention in its dense form."""

from probkv_vllm.estimator.samplers import Sample
from probkv_vllm.estimator.selection import select
from probkv_vllm.proposals import Candidates, Proposal

__all__ = ["Candidates", "Proposal", "Sample", "select"]
