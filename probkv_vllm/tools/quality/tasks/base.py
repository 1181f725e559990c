"""What every task has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

from probkv_vllm.tools.client import Json
from probkv_vllm.tools.quality.scoring import Metric


class Tokenizer(Protocol):
    def encode(self, text: str, special_tokens: bool = False) -> list[int]: ...


@dataclass(frozen=True)
class Question:
    """The last message is `context` followed by `text`. Without `text`, all of it is context."""

    context: str
    text: str = ""
    expected: Sequence[str] = ()
    answer_prefix: str = ""
    """Begins the model's answer for it, which keeps answers short and to the point."""
    stop: Sequence[str] = ()
    history: Sequence[Json] = ()
    """The messages before the last."""
    role: str = "user"
    tools: list[Json] | None = None
    raw: bool = False
    """The text has its chat template already."""
    metric: Metric | None = None
    answer_tokens: int | None = None
    """These two, where they vary within a task."""


@dataclass(frozen=True)
class Passage:
    """Text to be continued as its author did, with no chat template."""

    prompt: list[int]
    continuation: list[int]


@dataclass(frozen=True)
class Sample:
    """One context, and all that is asked about it."""

    document: int
    """Samples from one document are not independent, which the intervals allow for."""
    items: Sequence[Question | Passage]


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """A task's integer fields are its settings on the command line."""

    metric: ClassVar[Metric]

    answer_tokens: int | None = 32
    """None leaves it to each question."""

    @property
    def notes(self) -> list[str]:
        """What the user should know about how its file was read."""
        return []

    @abstractmethod
    def samples(self, tokenizer: Tokenizer, seed: int) -> Iterator[Sample]:
        """In an order that depends only on the seed, so that a longer run extends a shorter."""
