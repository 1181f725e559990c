"""Reads users' text and JSON files as they were saved, and says on which line one is broken."""

import codecs
import json
import json.scanner
import re
import reprlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from probkv_vllm.tools.errors import CommandError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # First, as it begins with UTF-16's.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Files that were joined with `cat` have byte-order marks between their records.
_BETWEEN_RECORDS = re.compile(r"[\s\ufeff,\x1a]*")


def read_text(path: Path) -> str:
    """UTF-8, or what a byte-order mark announces, with any line ending turned into a newline."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}.") from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise CommandError(f"{path}, line {line}: not text in UTF-8. Save it as that.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise CommandError(f"{path}, line {line}: not text in UTF-8. Save it as that.")
    if not text.strip("\ufeff").strip():
        raise CommandError(f"{path} is empty.")
    return re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))


class Record(dict[str, Any]):
    """A JSON object that knows where it begins, so that a missing field can be pointed at."""

    def __init__(self, fields: dict[str, Any], path: Path, source: str, offset: int) -> None:
        super().__init__(fields)
        self._path, self._source, self._offset = path, source, offset

    def error(self, problem: str) -> CommandError:
        line = self._source.count("\n", 0, self._offset) + 1
        return CommandError(f"{self._path}, line {line}: {problem}")

    def text(self, name: str) -> str:
        value = self.get(name)
        if not isinstance(value, str) or not value.strip():
            raise self._wrong(name, "some text")
        return value

    def texts(self, name: str) -> list[str]:
        """A list of texts. Exports also write a lone one bare, and a year as a number."""
        value = self.get(name)
        items = value if isinstance(value, list) else [value]
        if not all(type(item) in (str, int, float) for item in items):
            raise self._wrong(name, "a list of texts")
        return [str(item) for item in items if str(item).strip()]

    def records(self, name: str) -> list["Record"]:
        value = self.get(name)
        if not isinstance(value, list) or not all(isinstance(item, Record) for item in value):
            raise self._wrong(name, "a list of objects")
        return value

    def _wrong(self, name: str, wanted: str) -> CommandError:
        if name not in self:
            return self.error(f'there is no "{name}"; the fields are {reprlib.repr(list(self))}.')
        return self.error(f'"{name}" must be {wanted}; got {reprlib.repr(self[name])}.')


def read_records(path: Path, bare_text: str | None = None) -> list[Record]:
    """The objects of a JSON Lines file or a JSON array, indented or not.

    With `bare_text`, a string stands for an object with that one field.
    """
    source = read_text(path)
    records = []
    for value, offset in _values(path, source):
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, str) and bare_text:
                item = Record({bare_text: item}, path, source, offset)
            if not isinstance(item, Record):
                problem = f"expected a JSON object; got {reprlib.repr(item)}."
                raise Record({}, path, source, offset).error(problem)
            records.append(item)
    if not records:
        raise CommandError(f"{path} has no records.")
    return records


def _values(path: Path, source: str) -> Iterator[tuple[Any, int]]:
    decoder: Any = json.JSONDecoder()
    parse_object = decoder.parse_object

    def parse_record(position: tuple[str, int], *rest: Any) -> tuple[Record, int]:
        fields, end = parse_object(position, *rest)
        return Record(fields, path, source, position[1]), end

    # Only the scanner that is written in Python calls `parse_object`.
    decoder.parse_object = parse_record
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    end = 0
    while (gap := _BETWEEN_RECORDS.match(source, end)) and gap.end() < len(source):
        start = gap.end()
        try:
            value, end = decoder.raw_decode(source, start)
        except json.JSONDecodeError as error:
            raise CommandError(f"{path}, {_describe(error, start)}") from None
        except RecursionError:
            raise Record({}, path, source, start).error("nested too deeply.") from None
        yield value, start


def _describe(error: json.JSONDecodeError, start: int) -> str:
    """A record that was cut short is only noticed on a later line, so name both."""
    first = error.doc.count("\n", 0, start) + 1
    within = f", in the record that begins on line {first}" if first != error.lineno else ""
    problem = error.msg.removesuffix(" at").removesuffix(" starting")
    return f"line {error.lineno}: not valid JSON ({problem} at column {error.colno}){within}."
