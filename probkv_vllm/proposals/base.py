"""What a proposal declares."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from enum import Flag, auto
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from torch import Tensor

    from probkv_vllm.proposals.candidates import Candidates


class ProposalError(ValueError):
    """A proposal cannot be used. The message names it."""


class Reads(Flag):
    """What an eviction must gather for a proposal, beside the entries' positions."""

    NOTHING = 0
    ATTENTION = auto()
    """`Candidates.attention`, from the last `window` queries."""
    LAST_ATTENTION = auto()
    """The same, from the last query alone."""
    NORMS = auto()
    KEYS = auto()
    VALUES = auto()
    ECHO = auto()
    """`Candidates.probes`, from the segment's own queries, as if each came after the segment."""
    REPLAY = auto()
    """The same, from the queries of a forward pass that repeats the segment."""
    MAXIMUM = auto()
    """With `REPLAY`: the probes' highest attention, and not the root of their squares."""


PROBES = Reads.ECHO | Reads.REPLAY


class Proposal(ABC):
    """Which of a head's entries are likely to be kept. A subclass with a `name` is registered."""

    by_name: ClassVar[dict[str, Proposal]] = {}

    name: ClassVar[str]
    reads: ClassVar[Reads] = Reads.ATTENTION | Reads.NORMS

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is None:
            return
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
            raise ProposalError(
                f"A proposal's name has lower-case letters, digits and _; got {name!r}."
            )
        if name in Proposal.by_name:
            taken_by = type(Proposal.by_name[name]).__module__
            raise ProposalError(f"The proposal name {name!r} is taken, by {taken_by}.")
        cls.name, Proposal.by_name[name] = name, cls()

    @property
    def is_built_in(self) -> bool:
        return type(self).__module__ == f"{__package__}.builtin"

    def prior(self, age: Tensor) -> Tensor:
        """The weight of each scored query. The last one's age is 1."""
        return age.new_ones(age.shape)

    @abstractmethod
    def log_score(self, entries: Candidates) -> Tensor:  # [layers, heads, columns]
        """Up to a constant for each head or, with probes, for all that pool their budgets.

        Logarithms, because `knorm` would underflow.
        """
