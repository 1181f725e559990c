"""Finds the proposals of other packages, through their entry points."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import entry_points

from probkv_vllm.proposals.base import Proposal, ProposalError

ENTRY_POINTS = "probkv.proposals"


def installed() -> Mapping[str, Proposal]:
    """Every proposal that loads, by name."""
    load_failures()
    return Proposal.by_name


@cache
def load_failures() -> tuple[ProposalError, ...]:
    """Load each entry point, once. A broken one stops only a server that would offer it."""
    failures = []
    for entry in entry_points(group=ENTRY_POINTS):
        try:
            if entry.load() is not type(Proposal.by_name.get(entry.name)):
                raise ProposalError(f"it is not a Proposal with name={entry.name!r}")
        except Exception as error:
            failures.append(
                ProposalError(f"The proposal {entry.name} ({entry.value}) does not load: {error!r}")
            )
    return tuple(failures)
