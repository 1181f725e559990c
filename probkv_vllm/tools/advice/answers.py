"""The file of answers, which a later run adds to."""

from typing import Any

from pydantic import BaseModel, Field

from probkv_vllm.tools.journal import JournalFormat, Line, Settings
from probkv_vllm.tools.migration import migrate_answer

PLAIN, RERUN = "plain", "plain again"


class Header(Settings):
    format: str = "probkv-advise"
    version: int = 1
    model: str
    precision: str | None = None
    block_size: int


class Call(BaseModel):
    name: str
    arguments: str


class Answer(Line):
    """One request under one setting."""

    request: int = Field(description="Its position among the log's requests.")
    digest: str
    setting: str
    options: dict[str, Any] | None = Field(None, description="What the setting resolved to.")
    text: str
    calls: tuple[Call, ...] = ()
    cut_short: bool = False
    prompt_tokens: int
    answer_tokens: int
    blocks: list[int] | None = Field(None, description="For plain: a hash of each whole block.")
    report: dict[str, Any] | None = None

    @property
    def key(self) -> tuple[object, ...]:
        return self.request, self.setting

    @property
    def compressed(self) -> bool:
        return bool(self.report and self.report["applied"])


ANSWERS = JournalFormat(Header, Answer, migrate_answer)
