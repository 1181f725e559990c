"""Reads users' text and JSON files as they were saved, and says on which line one is broken."""

import codecs
import io
import json
import re
import reprlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from probkv_vllm.tools.errors import CommandError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # First, as it begins with UTF-16's.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK = 1 << 20
_NOT_TEXT = re.compile("[\0\udc80-\udcff]")
# Files that were joined with `cat` have byte-order marks between their records.
_BETWEEN_RECORDS = re.compile(r"[\s\ufeff,\x1a]*")
# The decoder reports a number, a word or an escape that was cut short at most this far back.
_LONGEST_TOKEN = 16


class Record(dict[str, Any]):
    """A JSON object with its fields' names in lower case, which knows where it is in its file."""

    def __init__(self, fields: Mapping[str, Any], where: str) -> None:
        super().__init__({name.strip().lower(): value for name, value in fields.items()})
        if len(self) < len(fields):
            self.update(fields)
        self.where = where

    def error(self, problem: str) -> CommandError:
        return CommandError(f"{self.where}: {problem}")

    def text(self, name: str) -> str:
        value = self.get(name)
        if not isinstance(value, str) or not value.strip():
            raise self.wrong(name, "some text")
        return value

    def word(self, name: str) -> str:
        """A keyword, such as a role, or else nothing."""
        return str(self.get(name) or "").strip().lower()

    def texts(self, name: str) -> list[str]:
        """A list of texts. Exports also write a lone one bare, and a year as a number."""
        value = self.get(name)
        items = value if isinstance(value, list) else [value]
        if not all(type(item) in (str, int, float) for item in items):
            raise self.wrong(name, "a list of texts")
        return [str(item) for item in items if str(item).strip()]

    def record(self, name: str) -> "Record":
        """An inner object, which is empty if there is none."""
        value = self.get(name)
        return Record(value if isinstance(value, dict) else {}, f"{self.where}, {name}")

    def records(self, name: str) -> list["Record"]:
        value = self.get(name)
        if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
            raise self.wrong(name, "a list of objects")
        return [Record(item, f"{self.where}, {name}[{i}]") for i, item in enumerate(value)]

    def wrong(self, name: str, wanted: str) -> CommandError:
        if name not in self:
            return self.error(f'there is no "{name}"; the fields are {reprlib.repr(list(self))}.')
        return self.error(f'"{name}" must be {wanted}; got {reprlib.repr(self[name])}.')


def read_text(path: Path) -> str:
    """UTF-8, or what a byte-order mark announces, with any line ending turned into a newline."""
    text = "".join(_chunks(path))
    if not text.strip():
        raise CommandError(f"{path} is empty.")
    return text


def read_records(path: Path) -> list[Record]:
    return list(stream_records(path))


def stream_records(path: Path, bare_text: str | None = None) -> Iterator[Record]:
    """The objects of a JSON Lines file or a JSON array, indented or not, one at a time.

    With `bare_text`, a string stands for an object with that one field.
    """
    cursor, found = _Cursor(path), False
    array = None  # Where the open one began.
    while character := cursor.peek():
        where = cursor.where()
        if character == "[" and not array:
            array = where
            cursor.advance(1)
        elif character == "]" and array:
            array = None
            cursor.advance(1)
        else:
            value, found = cursor.value(), True
            if isinstance(value, str) and bare_text:
                value = {bare_text: value}
            if not isinstance(value, dict):
                raise CommandError(f"{where}: expected a JSON object; got {reprlib.repr(value)}.")
            yield Record(value, where)
    if array:
        raise CommandError(f"{array}: not valid JSON (the array never ends).")
    if not found:
        raise CommandError(f"{path} has no records.")


class _Cursor:
    """A place in a file, of which it holds little more than the current value."""

    def __init__(self, path: Path) -> None:
        self._path, self._chunks, self._decoder = path, _chunks(path), json.JSONDecoder()
        self._text, self._at, self._line = "", 0, 1

    def where(self) -> str:
        return f"{self._path}, line {self._line}"

    def advance(self, characters: int) -> None:
        self._line += self._text.count("\n", self._at, self._at + characters)
        self._at += characters

    def peek(self) -> str:
        """The next character that does not merely separate records."""
        while gap := _BETWEEN_RECORDS.match(self._text, self._at):
            self.advance(gap.end() - self._at)
            if self._at < len(self._text) or not self._read_on():
                break
        return self._text[self._at : self._at + 1]

    def value(self) -> Any:
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                near_end = len(self._text) - error.pos < _LONGEST_TOKEN
                if not ((near_end or error.msg.startswith("Unterminated")) and self._read_on()):
                    raise self._broken(error) from None
            except RecursionError:
                raise CommandError(f"{self.where()}: nested too deeply.") from None
            else:
                self.advance(end - self._at)
                return value

    def _read_on(self) -> bool:
        """At least doubles what is held, so that a long value is not parsed over and over."""
        rest = self._text[self._at :]
        more = "".join(next(self._chunks, "") for _ in range(len(rest) // _CHUNK + 1))
        if more:
            self._text, self._at = rest + more, 0
        return bool(more)

    def _broken(self, error: json.JSONDecodeError) -> CommandError:
        """A record that was cut short is only noticed on a later line, so name both."""
        line = self._line + self._text.count("\n", self._at, error.pos)
        within = f", in the record that begins on line {self._line}" if line > self._line else ""
        problem = error.msg.removesuffix(" at").removesuffix(" starting")
        problem += f", at {reprlib.repr(self._text[error.pos : error.pos + 20])}"
        return CommandError(f"{self._path}, line {line}: not valid JSON ({problem}){within}.")


def _chunks(path: Path) -> Iterator[str]:
    line = 1
    try:
        with path.open("rb") as file:
            marked = (name for mark, name in _MARKS.items() if file.peek(4).startswith(mark))
            text = io.TextIOWrapper(file, next(marked, "utf-8-sig"), "surrogateescape")
            while chunk := text.read(_CHUNK):
                if bad := _NOT_TEXT.search(chunk):
                    line += chunk.count("\n", 0, bad.start())
                    raise UnicodeError
                line += chunk.count("\n")
                yield chunk
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}.") from None
    except UnicodeError:
        raise CommandError(f"{path}, line {line}: not text in UTF-8. Save it as that.") from None
