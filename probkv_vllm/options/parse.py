"""Reads a `kv_compression` value, in any ordinary spelling, into the options that it sets."""

import json
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from probkv_vllm.options import schema
from probkv_vllm.options.errors import OptionError, nearest, shown
from probkv_vllm.options.schema import FIELD, Options

Overrides = dict[str, Any]

OFF: Overrides = {"ratio": 0.0}

# Setting one of a pair replaces an inherited other; setting both is a contradiction.
ALTERNATIVES = (("ratio", "budget"), ("evict_at", "evict_after_message"))

_LONGEST_TEXT = 4096
_WORDS = ("preset", "proposal", "sampler", "scope", "window", "report", "correction", "keep_system")


def canonical(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def parse(value: object, where: str = FIELD) -> Overrides | None:
    """The options that `value` sets, or None for null. `where` names it in errors."""
    if isinstance(value, str):
        value = _from_text(value, where)
    if value is None:
        return None
    if value is False:
        return dict(OFF)
    if value is True or not isinstance(value, Mapping | int | float | str):
        raise OptionError(
            f'{where} must be an object such as {{"ratio": 0.75}}, a ratio, or false; '
            f"got {shown(value)}."
        )
    given = _named(value, where) if isinstance(value, Mapping) else {"ratio": value}
    try:
        overrides = Options.model_validate(given).model_dump(exclude_unset=True)
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        raise _refusal(name, given[name], where) from None
    if overrides.get("pooling", 1) % 2 == 0:
        raise _refusal("pooling", given["pooling"], where)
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
    return overrides


def _from_text(text: str, where: str) -> object:
    if len(text) > _LONGEST_TEXT:
        raise OptionError(f"{where} may be at most {_LONGEST_TEXT} characters; got {len(text)}.")
    text = text.strip().lower()
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.startswith(("{", "[")):
            raise OptionError(f"{where} is not valid JSON ({error}); got {shown(text)}.") from None
        return text  # Perhaps "75%" or ".75".


def _named(value: Mapping[Any, Any], where: str) -> Overrides:
    given: Overrides = {}
    for key, setting in value.items():
        name = canonical(key) if isinstance(key, str) else key
        if name not in Options.model_fields:
            raise OptionError(
                f"{where} has no option {shown(key)}.{nearest(name, Options.model_fields)} "
                f"The options are {', '.join(Options.model_fields)}."
            )
        if name in given:
            raise OptionError(f"{where}.{name} is given twice, once as {shown(key)}.")
        if setting is not None:
            given[name] = _respelt(name, setting.strip()) if isinstance(setting, str) else setting
    return given


def _respelt(name: str, text: str) -> object:
    if name == "evict_after_message" and text.startswith("[") and text.endswith("]"):
        return text[1:-1].split(",", 2)
    # A minus sign is not a hyphen.
    return canonical(text) if name in _WORDS and not text.startswith("-") else text


def _refusal(name: str, value: object, where: str) -> OptionError:
    allowed = schema.allowed(name)
    if name == "ratio":
        return OptionError(
            f"{where}.ratio is the fraction evicted and must be {allowed}; "
            f"got {shown(value)}.{_as_percentage(value)}"
        )
    choices = allowed.removeprefix("one of ").split(", ") if allowed.startswith("one of") else []
    return OptionError(
        f"{where}.{name} must be {allowed}; got {shown(value)}.{nearest(value, choices)}"
    )


def _as_percentage(value: Any) -> str:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return ""
    return f" For {number:g}%, send {number / 100:g}." if 1 < number < 100 else ""
