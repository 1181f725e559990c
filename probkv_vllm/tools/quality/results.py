"""The results file: a header, then one line for each measurement, appended as it is made."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Literal, TypeVar

from pydantic import BaseModel, Field, ValidationError

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.methods import Amount
from probkv_vllm.tools.quality.cases import Case, Placement
from probkv_vllm.tools.quality.scoring import Metric

FILE_NAME = "results.jsonl"
VERSION = 1
FULL = "full"
"""The method of the measurements that use the full cache."""

Model = TypeVar("Model", bound=BaseModel)


class Header(BaseModel):
    """The settings that every line of a file shares."""

    format: Literal["probkv-eval"] = "probkv-eval"
    version: int = VERSION
    model: str
    precision: str | None = Field(None, description="Unknown for a server that was running.")
    seed: int
    kl_top_tokens: int
    kl_same_tokens: bool


class Result(BaseModel):
    """One prompt under one method. The full cache's has no placement and no amount."""

    task: str
    sample: int
    item: int
    document: int
    digest: str
    prompt_tokens: int
    metric: Metric
    method: str
    question: Placement | None = None
    amount: Amount | None = None
    score: float | None = Field(None, description="None if the request was not compressed.")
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


@dataclass(frozen=True)
class Journal:
    """A results file that is open for adding to."""

    file: BinaryIO
    results: dict[tuple[object, ...], Result]

    def add(self, result: Result) -> None:
        self.results[result.key] = result
        _write(self.file, result)

    def check_prompts(self, cases: list[Case]) -> None:
        digests = {result.prompt: result.digest for result in self.results.values()}
        for case in cases:
            if digests.get((case.task, case.sample, case.item), case.digest) != case.digest:
                raise CommandError(
                    f"{self.file.name} has other prompts for {case.task}: its data or the "
                    "tokenizer has changed. Choose another --output."
                )


def read_results(path: Path) -> tuple[Header, list[Result]]:
    header, results, _ = _parse(path, path.read_bytes())
    if header is None:
        raise CommandError(f"{path} has no results.")
    return header, results


@contextmanager
def open_journal(path: Path, header: Header) -> Iterator[Journal]:
    """Begin a file, or continue one with the same settings from its last whole line."""
    with path.open("a+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CommandError(f"another run is writing to {path}.") from None
        file.seek(0)
        data = file.read()
        saved, results, whole = _parse(path, data)
        for name, value in saved or ():
            if None not in (value, now := getattr(header, name)) and now != value:
                raise CommandError(
                    f"{path} is from a run whose {name} was {value}, not {now}. "
                    "Choose another --output."
                )
        file.truncate(whole)
        if whole and not data[:whole].endswith(b"\n"):
            file.write(b"\n")
        if saved is None:
            _write(file, header)
        yield Journal(file, {result.key: result for result in results})


def _write(file: BinaryIO, line: BaseModel) -> None:
    file.write(line.model_dump_json(exclude_none=True).encode() + b"\n")
    file.flush()


def _parse(path: Path, data: bytes) -> tuple[Header | None, list[Result], int]:
    """Also returns the size without a last line that an interruption tore."""
    header, lines = None, data.split(b"\n")
    results: list[Result] = []
    for number, line in enumerate(lines, 1):
        where = f"{path}, line {number}"
        if not line.strip():
            continue
        try:
            fields = json.loads(line)
        except ValueError:
            if number == len(lines) and line.startswith(b"{"):
                return header, results, len(data) - len(line)
            raise CommandError(f"{where}: not valid JSON.") from None
        if header is None:
            header = _header(fields, where)
        else:
            results.append(_validated(Result, fields, where))
    return header, results, len(data)


def _header(fields: Any, where: str) -> Header:
    if not isinstance(fields, dict) or fields.get("format") != "probkv-eval":
        raise CommandError(f"{where}: not the header of a results file.")
    if (version := fields.get("version")) != VERSION:
        raise CommandError(f"{where}: the format is version {version}; this reads {VERSION}.")
    return _validated(Header, fields, where)


def _validated(model: type[Model], fields: Any, where: str) -> Model:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        name = ".".join(map(str, first["loc"])) or "the line"
        raise CommandError(f"{where}: {name}: {first['msg']}.") from None
