"""Calls a proposal, and holds one from another package to its contract."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from probkv_vllm.proposals import Candidates, Proposal, ProposalError, Reads, installed
from probkv_vllm.proposals.base import PROBES
from probkv_vllm.proposals.registry import load_failures

_Argument = TypeVar("_Argument")


def log_score(proposal: Proposal, entries: Candidates) -> Tensor:
    return _checked(proposal, proposal.log_score, entries, entries.present)


def prior(proposal: Proposal, age: Tensor) -> Tensor:
    return _checked(proposal, proposal.prior, age, age > 0)


def try_every_proposal(head_size: int) -> None:
    """Raise for one that does not load, or that fails on a few made-up entries."""
    for failure in load_failures():
        raise failure
    for proposal in installed().values():
        if not proposal.is_built_in:
            prior(proposal, torch.arange(5.0, 0, -1))
            log_score(proposal, _made_up(proposal.reads, head_size))


def _checked(
    proposal: Proposal, method: Callable[[_Argument], Tensor], argument: _Argument, used: Tensor
) -> Tensor:
    """The result must be shaped like `used`, and be a number wherever that is true."""
    if proposal.is_built_in:  # Looking at the result would make the host wait for the device.
        return method(argument)
    failed = f"The proposal {proposal.name} failed: {method.__name__}"
    try:
        result = method(argument)
    except Exception as error:
        raise ProposalError(f"{failed} raised {error!r}.") from error
    if not isinstance(result, Tensor) or result.is_complex():
        raise ProposalError(f"{failed} must return a tensor of real numbers.")
    if result.shape != used.shape:
        shapes = f"{list(result.shape)} instead of {list(used.shape)}"
        raise ProposalError(f"{failed} returned the shape {shapes}.")
    result = result.detach().to(used.device, torch.float32)
    if (result.isnan() & used).any():
        raise ProposalError(f"{failed} returned NaN.")
    return result


def _made_up(reads: Reads, head_size: int) -> Candidates:
    """Heads of uneven length, as after an earlier eviction, with only what `reads` asks for."""
    random, tokens = torch.Generator().manual_seed(0), 40
    positions = torch.arange(tokens).repeat(2, 3, 1)
    positions[0, 1, :7] = -1
    present = positions >= 0
    keys, values = torch.randn(2, *present.shape, head_size, generator=random) * present[..., None]
    return Candidates(
        positions,
        tokens,
        attention=torch.rand(present.shape, generator=random) * present,
        queries=5,
        key_norms=keys.norm(dim=-1),
        value_norms=values.norm(dim=-1),
        probes=torch.rand(present.shape, generator=random) if reads & PROBES else None,
        keys=keys if Reads.KEYS in reads else None,
        values=values if Reads.VALUES in reads else None,
    )
