"""What the scheduler tells the workers to do in one step, by request id."""

from dataclasses import dataclass, field
from typing import NamedTuple

from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.protocol.answers import ArenaSummary


@dataclass(frozen=True)
class Attach:
    """Before the step: start from arenas that earlier requests packed, the last by `eviction`."""

    eviction: Eviction
    arenas: list[tuple[list[int], ArenaSummary]]
    ticket: int
    list_entries: bool


class Score(NamedTuple):
    """During the step, which ends at position `end`: sum attention for the coming eviction."""

    eviction: Eviction
    end: int


@dataclass(frozen=True)
class Replay:
    """Tokens to run from the eviction point on, whose entries go to the tables' last blocks."""

    tokens: list[int]
    block_tables: list[list[int]]
    """For the packed group, and then for each group of sliding-window layers."""


@dataclass(frozen=True)
class Evict:
    """After the step: pack. The scheduler has already released all but the arena.

    For echo, the step holds the whole segment.
    """

    eviction: Eviction
    tail_blocks: list[int]
    arena_blocks: list[int]
    ticket: int
    list_entries: bool = False
    replay: Replay | None = None


@dataclass(frozen=True)
class Orders:
    """The workers answer each ticket with an `ArenaSummary`."""

    attach: dict[str, Attach] = field(default_factory=dict)
    score: dict[str, Score] = field(default_factory=dict)
    evict: dict[str, Evict] = field(default_factory=dict)
