"""Errors that name the option, the value and the way out."""

import difflib
import json
import reprlib
from collections.abc import Collection, Iterable

from probkv_vllm.options.reasons import ReasonCode


class OptionError(ValueError):
    """The options are wrong, or wrong for this prompt. The message is meant for the user."""

    code = ReasonCode.UNSUITED_OPTION


class CannotRunError(OptionError):
    """The method cannot run on this server or this prompt, though another might."""


class DoesNotFitError(OptionError):
    """The request needs too much memory. With a shorter output, it might not."""

    code = ReasonCode.DOES_NOT_FIT


def shown(value: object) -> str:
    """A value as the user wrote it, cut short if it is long or deep."""
    if isinstance(value, bool | float) or value is None:
        return json.dumps(value)
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    return reprlib.repr(value)


def unknown(name: object, known: Collection[str], where: str) -> OptionError:
    options = f"The options are {', '.join(known)}."
    return OptionError(f"{where} has no option {shown(name)}.{nearest(name, known)} {options}")


def nearest(name: object, known: Iterable[str]) -> str:
    """A suggestion to append to a message, if `name` looks like a slip for a known one."""
    matches = difflib.get_close_matches(name[:64], list(known), 1) if isinstance(name, str) else []
    return f" Did you mean {matches[0]}?" if matches else ""
