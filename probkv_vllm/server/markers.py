"""Puts a marker into a message's text, to see where the chat template takes it."""

import uuid
from collections.abc import Callable
from typing import Any

Message = dict[str, Any]

# Letters and digits, which no template trims or escapes. Random, so that no prompt contains it.
MARKER = "Z" + uuid.uuid4().hex
_ITEM = "*"


def parts_of(message: Message) -> list[Any]:
    content = message.get("content") or ""
    return [content] if isinstance(content, str) else list(content)


def marked_start(message: Message) -> Message:
    return marked(message, 0, lambda text: MARKER + text)


def marked_end(message: Message, part: int) -> Message:
    return marked(message, part, lambda text: text + MARKER)


def marked(message: Message, part: int, mark: Callable[[str], str]) -> Message:
    parts = parts_of(message)
    if isinstance(parts[part], str):
        parts[part] = mark(parts[part])
    else:
        # Some parts keep their text under the name of their type, as a refusal does.
        key = "text" if "text" in parts[part] else parts[part].get("type")
        if isinstance(parts[part].get(key), str):
            parts[part] = {**parts[part], key: mark(parts[part][key])}
        elif "uuid" in parts[part]:  # An image or the like: the mark goes in a text beside it.
            left, _, right = mark(_ITEM).partition(_ITEM)
            beside = [{"type": "text", "text": left}, parts[part], {"type": "text", "text": right}]
            part %= len(parts)
            parts[part : part + 1] = [each for each in beside if each.get("text") != ""]
    is_text = isinstance(message.get("content") or "", str)
    return {**message, "content": parts[0] if is_text else parts}
