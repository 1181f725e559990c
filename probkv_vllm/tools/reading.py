"""Reads users' text and JSON files as they were saved, and says on which line one is broken."""

import io
import json
import re
import reprlib
from collections.abc import Iterator
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import Any

import ijson

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.records import Record, lowered

_CHUNK = 1 << 20
# An object with so many in its `data` is a page of records, and may be too long to hold.
_PAGE = 500

# The byte-order marks of joined files, DOS's end of file, and a comma after a list's last item.
_STRAY = re.compile(rb"\xef\xbb\xbf|\x1a|,(?=\s*\])")
# ijson refuses Python's NaN, crashes on a number too long for `int`, and garbles half an emoji.
_NO_NUMBER = re.compile(rb"NaN|Infinity|-Infinity|[-\d][\d.]{4300,}")
_SURROGATE = re.compile(rb"\\u[dD](?i:([89ab]..\\ud[c-f]..)|[89a-f]\w\w)")

Event = tuple[str, Any]


def read_text(path: Path) -> str:
    """UTF-8, or what a byte-order mark announces, with any line ending turned into a newline."""
    text = b"".join(_chunks(path)).decode()
    if not text.strip():
        raise CommandError(f"{path} is empty.")
    return text


def read_records(path: Path, bare_text: str | None = None) -> Iterator[Record]:
    """The objects of a JSON Lines file or a JSON array, indented or not, one at a time.

    With `bare_text`, a string stands for an object with that one field.
    """
    where = None
    for value, where in _Values(path):
        value = {bare_text: value} if isinstance(value, str) and bare_text else value
        if not isinstance(value, dict):
            raise CommandError(f"{where}: expected a JSON object; got {reprlib.repr(value)}.")
        yield Record(lowered(value), where)
    if not where:
        raise CommandError(f"{path} has no records.")


class _Values:
    """A file's values, each with its place. ijson is given a line at a time, to count them."""

    def __init__(self, path: Path) -> None:
        self._path, self._line, self._start = path, 1, "line 1"
        self._events = ijson.basic_parse(ijson.from_iter(self._lines()), multiple_values=True)

    def __iter__(self) -> Iterator[tuple[Any, str]]:
        try:
            for event in self._events:
                is_array = event[0] == "start_array"
                for number, first in enumerate(self._until("end_array") if is_array else [event]):
                    self._start = f"line {self._line}" + f", record {number + 1}" * is_array
                    yield from self._rows(first, f"{self._path}, {self._start}")
        except RecursionError:
            raise CommandError(f"{self._path}, {self._start}: nested too deeply.") from None
        except (ijson.JSONError, ArithmeticError) as error:
            said = re.search(r"error: ([^.\n\\]+)", str(error))
            # A record that was cut short is only noticed on a later line, so name both.
            raise CommandError(
                f"{self._path}, line {self._line}: not valid JSON ({said[1] if said else error}). "
                f"The last record begins on {self._start}."
            ) from None

    def _rows(self, first: Event, where: str) -> Iterator[tuple[Any, str]]:
        """The value that begins with `first`. A long page's rows come before it, not in it."""
        if first[0] != "start_map":
            yield self._value(first), where
            return
        fields = {}
        for _, name in self._until("end_map"):
            event = next(self._events)
            if event[0] != "start_array" or name.strip().lower() != "data":
                fields[name] = self._value(event)
                continue
            rest = map(self._value, self._until("end_array"))
            head, start = list(islice(rest, _PAGE)), self._start
            rows = chain(head, rest)
            if len(head) == _PAGE and isinstance(head[0], dict):
                for index, row in enumerate(rows):
                    yield row, f"{where}, data[{index}]"
                    self._start = f"{start}, data[{index + 1}]"
            fields[name] = list(rows)
        yield fields, where

    def _value(self, first: Event) -> Any:
        kind, value = first
        if kind == "start_map":
            return {name: self._value(next(self._events)) for _, name in self._until("end_map")}
        if kind == "start_array":
            return [self._value(event) for event in self._until("end_array")]
        return float(value) if type(value) is Decimal else value

    def _until(self, kind: str) -> Iterator[Event]:
        return iter(self._events.__next__, (kind, None))

    def _lines(self) -> Iterator[bytes]:
        for text in _strict(_chunks(self._path)):
            for line in text.splitlines(keepends=True):
                yield line
                self._line += line.endswith(b"\n")


def _strict(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Rewrites what loggers and `cat` leave in a file as JSON that ijson takes."""
    held = b"[]"  # So that a blank file is no error.
    for chunk in chain(chunks, [b""]):
        # With these two escapes respelt, every other piece is a string.
        pieces = (held + chunk).replace(rb"\\", rb"\u005c").replace(rb"\"", rb"\u0022").split(b'"')
        if chunk:  # What follows the last whole string may go on in the next chunk.
            end = (len(pieces) - 1) // 2 * 2
            pieces, held = [*pieces[:end], b""], b'"'.join(pieces[end:])
        between = _STRAY.sub(b" ", b'"'.join(pieces[::2]))
        pieces[::2] = _NO_NUMBER.sub(b"null", between).split(b'"')
        yield _SURROGATE.sub(lambda pair: pair[0] if pair[1] else rb"\ufffd", b'"'.join(pieces))


def _chunks(path: Path) -> Iterator[bytes]:
    """The file in UTF-8."""
    line, chunk = 1, ""
    try:
        with path.open("rb") as file:
            text = io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), "surrogateescape")
            while chunk := text.read(_CHUNK):
                yield chunk.replace("\0", "\udc80").encode()  # No text has a NUL either.
                line += chunk.count("\n")
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}.") from None
    except UnicodeError as error:
        line += chunk.count("\n", 0, error.start) if isinstance(error, UnicodeEncodeError) else 0
        raise CommandError(f"{path}, line {line}: not text in UTF-8. Save it as that.") from None
