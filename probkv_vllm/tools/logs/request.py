"""The one shape that every format is read into."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from probkv_vllm.tools.client import Json

SYSTEM_ROLES = ("system", "developer")


@dataclass(frozen=True)
class Request:
    messages: list[Json]
    """As in OpenAI's chat API, with text for content. The last is the one to answer."""
    fields: Json = field(default_factory=dict)
    """That API's other fields, where they shape the prompt or the answer."""
    max_tokens: int | None = None
    raw: bool = False
    """It is a completion, so its one message gets no chat template."""
    question: str = ""
    """The end of the last message, where the format tells it from the text that it is about."""
    expected: Sequence[str] = ()
    losses: Sequence[str] = ()
    """What its record had that it has not."""
    labels: tuple[str, ...] = field(default=(), compare=False)
    """Its record's value for each field that the log is grouped by, or "" where it has none."""

    @classmethod
    def of(cls, context: str, question: str = "", expected: Sequence[str] = ()) -> "Request":
        text = f"{context.strip()}\n\n{question}" if question else context
        return cls([{"role": "user", "content": text}], question=question, expected=expected)

    @property
    def context(self) -> str:
        """The last message, less its question."""
        return self.messages[-1]["content"].removesuffix(self.question)
