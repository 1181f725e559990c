"""A file of measurements: a header, then one line for each, appended as it is made."""

import fcntl
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Generic, TypeVar

from pydantic import BaseModel, ValidationError

from probkv_vllm.tools.errors import CommandError


class Settings(BaseModel):
    """What every line of a file shares. A subclass gives these two their values."""

    format: str
    version: int


class Line(BaseModel):
    @property
    def key(self) -> tuple[object, ...]:
        """What was measured."""
        raise NotImplementedError


_Settings = TypeVar("_Settings", bound=Settings)
_Line = TypeVar("_Line", bound=Line)


@dataclass(frozen=True)
class Journal(Generic[_Line]):
    """Such a file, open for adding to."""

    file: BinaryIO
    results: dict[tuple[object, ...], _Line]

    def add(self, result: _Line) -> None:
        self.results[result.key] = result
        _write(self.file, result)

    def refusal(self, problem: str) -> CommandError:
        return CommandError(f"{self.file.name} {problem}. Choose another --output.")


@dataclass(frozen=True)
class JournalFormat(Generic[_Settings, _Line]):
    header: type[_Settings]
    line: type[_Line]
    migrate: Callable[[dict[str, Any]], dict[str, Any]] = dict
    """Turns a line that any release saved into one of today's."""

    def read(self, path: Path) -> tuple[_Settings, list[_Line]]:
        header, results, _ = self._parse(path, path.read_bytes())
        if header is None:
            raise CommandError(f"{path} has no results.")
        return header, results

    @contextmanager
    def open(self, path: Path, header: _Settings) -> Iterator[Journal[_Line]]:
        """Begin a file, or continue one with the same settings from its last whole line."""
        with path.open("a+b") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise CommandError(f"another run is writing to {path}.") from None
            file.seek(0)
            data = file.read()
            saved, results, whole = self._parse(path, data)
            journal = Journal(file, {result.key: result for result in results})
            for name, value in saved or ():
                if None not in (value, now := getattr(header, name)) and now != value:
                    raise journal.refusal(f"is from a run whose {name} was {value}, not {now}")
            file.truncate(whole)
            if whole and not data[:whole].endswith(b"\n"):
                file.write(b"\n")
            if saved is None:
                _write(file, header)
            yield journal

    def _parse(self, path: Path, data: bytes) -> tuple[_Settings | None, list[_Line], int]:
        """Also returns the size without a last line that an interruption tore."""
        header, lines = None, data.split(b"\n")
        results: list[_Line] = []
        for number, line in enumerate(lines, 1):
            where = f"{path}, line {number}"
            if not line.strip():
                continue
            try:
                fields = json.loads(line)
                if header is None:
                    header = self._header(fields, where)
                else:
                    fields = self.migrate(fields) if isinstance(fields, dict) else fields
                    results.append(self.line.model_validate(fields))
            except ValidationError as error:
                first = error.errors()[0]
                name = ".".join(map(str, first["loc"])) or "the line"
                raise CommandError(f"{where}: {name}: {first['msg']}.") from None
            except ValueError:
                if number == len(lines) and line.startswith(b"{"):
                    return header, results, len(data) - len(line)
                raise CommandError(f"{where}: not valid JSON.") from None
        return header, results, len(data)

    def _header(self, fields: Any, where: str) -> _Settings:
        name, known = (self.header.model_fields[each].default for each in ("format", "version"))
        if not isinstance(fields, dict) or fields.get("format") != name:
            raise CommandError(f"{where}: not the header of a {name} file.")
        if (version := fields.get("version")) != known:
            raise CommandError(f"{where}: the format is version {version}; this reads {known}.")
        return self.header.model_validate(fields)


def _write(file: BinaryIO, line: BaseModel) -> None:
    file.write(line.model_dump_json(exclude_none=True).encode() + b"\n")
    file.flush()
