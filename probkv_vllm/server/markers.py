"""Puts a marker into a message's text, to see where the chat template takes it."""

import re
import uuid
from collections.abc import Callable
from typing import Any

Message = dict[str, Any]

# Letters and digits, which no template trims or escapes. Random, so that no prompt contains it.
MARKER = "Z" + uuid.uuid4().hex
_NUMBERED = re.compile(f"{MARKER}([0-9]+)Z")
_ITEM = "*"


def numbered(number: int) -> str:
    """One of several markers in the same rendering."""
    return f"{MARKER}{number}Z"


def taken_out(text: str) -> tuple[str, dict[int, int]]:
    """The text without its numbered markers, and where each lay in that.

    An even number marks a start and an odd one an end: if repeated, the outermost counts.
    """
    pieces = _NUMBERED.split(text)
    places: dict[int, int] = {}
    length = 0
    for piece, number in zip(pieces[::2], map(int, pieces[1::2]), strict=False):
        length += len(piece)
        places[number] = length if number % 2 else places.get(number, length)
    return "".join(pieces[::2]), places


def parts_of(message: Message) -> list[Any]:
    content = message.get("content") or ""
    return [content] if isinstance(content, str) else list(content)


def with_parts(message: Message, parts: list[Any]) -> Message:
    is_text = isinstance(message.get("content") or "", str)
    return {**message, "content": parts[0] if is_text else parts}


def text_of(part: Any) -> str | None:
    """None for an image or the like."""
    text = part if isinstance(part, str) else part.get(_text_key(part))
    return text if isinstance(text, str) else None


def with_text(part: Any, text: str) -> Any:
    return text if isinstance(part, str) else {**part, _text_key(part): text}


def _text_key(part: Any) -> Any:
    # Some parts keep their text under the name of their type, as a refusal does.
    return "text" if "text" in part else part.get("type")


def marked_start(message: Message, marker: str = MARKER) -> Message:
    return _marked(message, 0, lambda text: marker + text)


def marked_end(message: Message, part: int, marker: str = MARKER) -> Message:
    return _marked(message, part, lambda text: text + marker)


def _marked(message: Message, part: int, mark: Callable[[str], str]) -> Message:
    parts = parts_of(message)
    if (text := text_of(parts[part])) is not None:
        parts[part] = with_text(parts[part], mark(text))
    elif "uuid" in parts[part]:  # An image or the like: the marker goes in a text beside it.
        left, _, right = mark(_ITEM).partition(_ITEM)
        beside = [{"type": "text", "text": left}, parts[part], {"type": "text", "text": right}]
        part %= len(parts)
        parts[part : part + 1] = [each for each in beside if each.get("text") != ""]
    return with_parts(message, parts)
