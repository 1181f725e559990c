"""A file's JSON objects, and the types that pydantic reads their untidy fields as."""

import ast
import json
import reprlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError

from probkv_vllm.tools.client import Json
from probkv_vllm.tools.errors import CommandError

T = TypeVar("T")

_adapter = cache(TypeAdapter)
_WANTED = {"string_pattern_mismatch": "must have some text", "model_type": "must be an object"}


class Record(NamedTuple):
    fields: Json
    """With their names in lower case."""
    where: str

    def error(self, problem: str) -> CommandError:
        return CommandError(f"{self.where}: {problem}")

    def read(self, shape: Callable[..., T], *name: str) -> T:
        """The named field, or else all, as a type or as the arguments of a function."""
        try:
            return _adapter(shape).validate_python(self.fields.get(*name) if name else self.fields)
        except ValidationError as error:
            first = error.errors()[0]
        path, given = ".".join(map(str, (*name, *first["loc"]))), first["input"]
        if name and name[0] not in self.fields:
            first["type"], given = "missing", self.fields
        if first["type"].startswith("missing") and isinstance(given, dict):
            raise self.error(f'there is no "{path}"; the fields are {reprlib.repr(list(given))}.')
        said = first["msg"].replace("Input should", "must").removeprefix("Value error, ")
        wanted = _WANTED.get(first["type"], said)
        raise self.error(f'"{path}" {wanted}; got {reprlib.repr(given)}.')

    def having(self, fields: Json) -> "Record":
        return Record(self.fields | fields, self.where)

    def rows(self, name: str) -> list["Record"]:
        rows = enumerate(self.read(list[Fields], name))
        return [Record(row, f"{self.where}, {name}[{index}]") for index, row in rows]


def lowered(fields: Json) -> Json:
    """Names that differ only in their case are kept as they are, too."""
    lower = {name.strip().lower(): value for name, value in fields.items()}
    return lower | fields if len(lower) < len(fields) else lower


def present(given: Any) -> Any:
    """An object in lower case, less the nulls that tables write for a row's missing columns."""
    if not isinstance(given, dict):
        return given
    return {name.strip().lower(): value for name, value in given.items() if value is not None}


def decoded(value: Any) -> Any:
    """The list or object that a string spells, in JSON or as Python prints it, or else `value`."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
        with suppress(ValueError, RecursionError, SyntaxError, TypeError, MemoryError):
            return json.loads(json.dumps(ast.literal_eval(value)))
    return value


def fields_of(value: Any) -> Json:
    """Those of an object, or of a string that spells one. Anything else has none."""
    return lowered(value) if isinstance(value := decoded(value), dict) else {}


def word(value: Any) -> str:
    """A keyword, such as a role, or else nothing."""
    return str(value or "").strip().lower()


Fields = Annotated[Json, AfterValidator(lowered)]
Text = Annotated[str, Field(pattern=r"\S")]
Word = Annotated[str, BeforeValidator(word)]
# Exports also write a lone text bare, and a year as a number.
Texts = Annotated[
    list[Annotated[str, Field(coerce_numbers_to_str=True)]],
    BeforeValidator(lambda given: [given] if isinstance(given, str | int | float) else given or []),
    AfterValidator(lambda texts: [text for text in texts if text.strip()]),
]
