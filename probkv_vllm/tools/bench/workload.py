"""What a workload is. Its fields are its sizes, and each is a flag of `probkv bench`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from pydantic import BaseModel, Field

from probkv_vllm.tools.bench.driver import Driver, Side
from probkv_vllm.tools.bench.scrape import Pool
from probkv_vllm.tools.client import Json

Figures = dict[str, float | None]
"""By the names in `QUANTITIES`. None where the run gave no way to tell."""

QUESTION_TOKENS = 16


class Measured(BaseModel):
    name: str
    options: Json | None
    figures: Figures
    pool: Pool | None = Field(default=None, description="Its own server's.")


@dataclass(frozen=True)
class Workload(ABC):
    methods: ClassVar[Sequence[str]] = ("balanced",)
    ratios: ClassVar[Sequence[str]] = ("0.75",)
    question_tokens: ClassVar[int] = 0
    """After the prompt, where that is a document."""

    prompt_tokens: int
    output_tokens: int
    requests: int

    @property
    def tokens(self) -> int:
        """The length of the longest request, with its answer."""
        return self.prompt_tokens + self.question_tokens + self.output_tokens

    def adapted(self, side: Side) -> Side:
        """The amount applies to the whole of a prompt, however short."""
        return side.evicting_at(-1)

    @abstractmethod
    def measure(self, driver: Driver, sides: Sequence[Side]) -> Iterator[Figures]:
        """The figures of each side, in order."""

    def warm_up(self, driver: Driver, sides: Sequence[Side]) -> None:
        """Also finds a side that the server will not compress before the long runs begin."""
        prompt = driver.text(self.prompt_tokens, "warm-up")
        for side in sides:
            driver.run(side.cold(), [prompt], min(self.output_tokens, 2))
