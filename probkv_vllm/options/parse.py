"""Reads a `kv_compression` value, in any ordinary spelling, into the options that it sets."""

import json
import re
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from probkv_vllm.options.errors import OptionError, nearest, shown, unknown
from probkv_vllm.options.schema import FIELD, Options, allowed

Overrides = dict[str, Any]
_Model = TypeVar("_Model", bound=BaseModel)

OFF: Overrides = {"ratio": 0.0}
COMPACT: Overrides = {"preset": "compact"}
UNSET = "unset"
"""As the value of an option, it clears what the server's default or its preset would give."""

# Setting one of a pair replaces the other in a source beneath; setting both is a contradiction.
ALTERNATIVES = (("ratio", "budget"), ("evict_at", "evict_after_message"))

_LONGEST_TEXT = 4096


def canonical(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def parse(value: object, where: str = FIELD, on: Overrides = COMPACT) -> Overrides | None:
    """The options that `value` sets: `on` for true, and None for null. Errors name it `where`."""
    if isinstance(value, str):
        value = _from_text(value, where)
    if value is None:
        return None
    if isinstance(value, bool):
        return dict(on if value else OFF)
    if not isinstance(value, Mapping | int | float | str):
        raise OptionError(
            f'{where} must be an object such as {{"ratio": 0.5}}, a ratio, a preset, true or '
            f"false; got {shown(value)}."
        )
    if isinstance(value, Mapping):
        given = _named(value, where)
    else:
        given = {"ratio": value} if _is_number(value) else _named({"preset": value}, where)
    # A preset may itself be called so.
    cleared = {name: given.pop(name) for name in given.keys() - {"preset"} if given[name] == UNSET}
    overrides = validated(Options, given, where).model_dump(exclude_unset=True)
    # A report's options carry the default `evict_at` beside `evict_after_message`.
    if "evict_after_message" in overrides and overrides.get("evict_at") == -1:
        del overrides["evict_at"]
    for one, other in ALTERNATIVES:
        if one in overrides and other in overrides:
            raise OptionError(
                f"{where} takes {one} or {other}, not both; "
                f"got {shown(given[one])} and {shown(given[other])}."
            )
    if overrides.get("ratio") == 0 and "max_entries" in overrides:
        raise OptionError(
            f"{where}.ratio of 0 turns compression off, but max_entries asks for it. "
            "Leave one of them out."
        )
    return overrides | cleared


def _is_number(value: object) -> bool:
    """Any other text is the name of a preset."""
    return not isinstance(value, str) or bool(re.fullmatch(r"[-+\d.,e%\s]*|[-+]?(nan|inf)", value))


def _from_text(text: str, where: str) -> object:
    if len(text) > _LONGEST_TEXT:
        raise OptionError(f"{where} may be at most {_LONGEST_TEXT} characters; got {len(text)}.")
    text = text.strip().lower()
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.startswith(("{", "[")):
            raise OptionError(f"{where} is not valid JSON ({error}); got {shown(text)}.") from None
        return text  # Perhaps "75%", ".75" or a name.


def _named(value: Mapping[Any, Any], where: str) -> Overrides:
    given: Overrides = {}
    for key, setting in value.items():
        name = canonical(key) if isinstance(key, str) else key
        if name not in Options.model_fields:
            raise unknown(key, Options.model_fields, where)
        if name in given:
            raise OptionError(f"{where}.{name} is given twice, once as {shown(key)}.")
        if setting is not None:
            given[name] = _respelt(name, setting)
    return given


def _respelt(name: str, value: object) -> object:
    if isinstance(value, str) and canonical(value) == UNSET:
        return UNSET
    if name == "keep_roles":
        roles = re.findall(r"[^][\s,'\"]+", value) if isinstance(value, str) else value
        if isinstance(roles, list | tuple) and all(isinstance(role, str) for role in roles):
            return sorted(set(map(canonical, roles)))
    if not isinstance(value, str):
        return value
    text = value.strip()
    if name == "evict_after_message" and text.startswith("[") and text.endswith("]"):
        return text[1:-1].split(",", 2)
    # In a number, a minus sign is not a hyphen.
    return canonical(text) if name == "preset" or text[:1].isalpha() else text


def validated(model: type[_Model], given: Overrides, where: str) -> _Model:
    try:
        return model.model_validate(given)
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
    value, words = given[name], allowed(model, name)
    must, hint = f"must be {words}", nearest(value, words.partition("one of ")[2].split(", "))
    if name == "ratio":
        must, hint = f"is the fraction evicted and {must}", _as_percentage(value)
    raise OptionError(f"{where}.{name} {must}; got {shown(value)}.{hint}")


def _as_percentage(value: Any) -> str:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return ""
    return f" For {number:g}%, send {number / 100:g}." if 1 < number < 100 else ""
