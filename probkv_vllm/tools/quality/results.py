"""The results file of `probkv eval`."""

from typing import Any

from pydantic import Field

from probkv_vllm.tools.journal import JournalFormat, Line, Settings
from probkv_vllm.tools.methods import Amount
from probkv_vllm.tools.migration import migrate_result
from probkv_vllm.tools.quality.cases import Placement
from probkv_vllm.tools.quality.scoring import Metric

FILE_NAME = "results.jsonl"
FULL = "full"
"""The method of the measurements that use the full cache."""


class Header(Settings):
    format: str = "probkv-eval"
    version: int = 1
    model: str
    precision: str | None = Field(None, description="Unknown for a server that was running.")
    seed: int
    kl_top_tokens: int
    kl_same_tokens: bool


class Result(Line):
    """One prompt under one method. The full cache's has no placement and no amount."""

    task: str
    sample: int
    item: int
    document: int
    digest: str
    prompt_tokens: int
    metric: Metric
    metric_version: int
    method: str
    question: Placement | None = None
    amount: Amount | None = None
    score: float | None = Field(default=None, description="None if the request was not compressed.")
    kl: float | None = None
    answer: str | None = None
    answer_tokens: list[int] | None = None
    report: dict[str, Any] | None = None

    @property
    def prompt(self) -> tuple[str, int, int]:
        return self.task, self.sample, self.item

    @property
    def key(self) -> tuple[object, ...]:
        return *self.prompt, self.question, self.method, self.amount


RESULTS = JournalFormat(Header, Result, migrate_result)
