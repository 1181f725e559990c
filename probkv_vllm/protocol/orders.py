"""What the scheduler tells the workers to do in one step, by request id."""

from dataclasses import dataclass, field

from probkv_vllm.options import Options
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.protocol.report import ArenaSummary


@dataclass(frozen=True)
class Attach:
    """Before the step: start from an arena that an earlier request packed."""

    eviction: Eviction
    arena_blocks: list[int]
    packed: ArenaSummary
    ticket: int
    list_entries: bool


@dataclass(frozen=True)
class Score:
    """During the step, which ends at position `end`: sum attention for the coming eviction."""

    options: Options
    eviction: Eviction
    end: int


@dataclass(frozen=True)
class Evict:
    """After the step: pack. The scheduler has already released all but the arena."""

    options: Options
    eviction: Eviction
    tail_blocks: list[int]
    arena_blocks: list[int]
    ticket: int
    list_entries: bool = False


@dataclass(frozen=True)
class Orders:
    """The workers answer each ticket with an `ArenaSummary`."""

    attach: dict[str, Attach] = field(default_factory=dict)
    score: dict[str, Score] = field(default_factory=dict)
    evict: dict[str, Evict] = field(default_factory=dict)
