"""Proposals, built in or from other packages. `docs/proposals.md` says how to write one.

Nothing here imports torch, so options are validated without it.
"""

from probkv_vllm.proposals import builtin
from probkv_vllm.proposals.base import Proposal, ProposalError, Reads
from probkv_vllm.proposals.candidates import Candidates
from probkv_vllm.proposals.registry import installed

__all__ = ["Candidates", "Proposal", "ProposalError", "Reads", "builtin", "installed"]
