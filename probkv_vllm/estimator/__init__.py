"""The mathematics: proposals, samplers, and corrected attention in its dense form."""

from probkv_vllm.estimator.candidates import Candidates
from probkv_vllm.estimator.proposals import Proposal
from probkv_vllm.estimator.samplers import Sample
from probkv_vllm.estimator.selection import select

__all__ = ["Candidates", "Proposal", "Sample", "select"]
