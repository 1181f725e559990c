"""Keeps tensor-parallel ranks in step through another package's proposal.

A rank that raised, or skipped a call to `all_heads`, would leave the others waiting in that call.
So before each one, and once at the end, every rank first says what it is about to do.
"""

from dataclasses import replace
from zlib import crc32

import torch
from torch import Tensor

from probkv_vllm.cache.shard import Shard
from probkv_vllm.estimator import checked
from probkv_vllm.proposals import Candidates, Proposal, ProposalError

_DONE, _FAILED = -1, -2


def log_score(proposal: Proposal, entries: Candidates, shard: Shard) -> Tensor:
    """Raises `ProposalError` on every rank, or on none."""
    if proposal.is_built_in or shard.ranks == 1:
        return checked.log_score(proposal, entries)
    ranks = _Lockstep(shard, entries.positions.device)
    try:
        scores = checked.log_score(proposal, replace(entries, all_heads=ranks.all_heads))
    except ProposalError:
        ranks.agree(_FAILED)
        if not ranks.interrupted:
            raise
    else:
        if ranks.agree(_DONE):
            return scores
    raise ProposalError(
        f"The proposal {proposal.name} failed on another rank, or its ranks did not make the same "
        "calls to all_heads."
    )


class _Lockstep:
    def __init__(self, shard: Shard, device: torch.device) -> None:
        self._shard, self._device = shard, device
        self.interrupted = False

    def agree(self, intent: int) -> bool:
        """All ranks learn of a disagreement at once, and none of them asks again."""
        if self.interrupted:
            return False
        intents = self._shard.gather(torch.tensor([[intent]], device=self._device))
        return bool((intents == intent).all())

    def all_heads(self, tensor: Tensor) -> Tensor:
        if tensor.ndim < 2 or tensor.device != self._device:
            raise ValueError(f"all_heads takes [layers, heads, ...] on {self._device}.")
        if not self.agree(crc32(f"{tensor.dtype} {tensor.shape}".encode())):
            self.interrupted = True
            raise RuntimeError("The other ranks are not making this call to all_heads.")
        return self._shard.gather(tensor)
