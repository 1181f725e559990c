"""Reads the mark, `"kv_compression": false`, which protects one message or one of its parts."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel

from probkv_vllm.options import FIELD, OptionError
from probkv_vllm.options.errors import shown
from probkv_vllm.server.markers import Message

Place = tuple[int, int | None]
"""A message, and one of its parts or None for all of it."""

_CHATS = ("system", "messages", "input")
_LISTS = ("content", "tool_calls", "output", "summary")
# A batch's chat, its message and a part; or Anthropic's message, its tool result and a block.
DEPTH = 3


def checked(request: object) -> bool:
    """Whether a request to any route, parsed or not, has a mark. Other values are refused."""
    found = [each for key in _CHATS for each in _values(_fields(request).get(key), key)]
    for place, value in found:
        if not (value is False or (isinstance(value, str) and value.strip().lower() == "false")):
            raise OptionError(
                f"{place}.{FIELD} can only be false, which protects it from eviction; "
                f"got {shown(value)}. Options go in the request's own {FIELD}."
            )
    return bool(found)


def is_marked(item: object) -> bool:
    return _fields(item).get(FIELD) is not None


def value_within(item: object) -> object:
    """The first value on an item or on anything in it, or None."""
    return next((value for _, value in _values([item], "")), None)


def places_in(messages: list[Message]) -> Iterator[Place]:
    for index, message in enumerate(messages):
        # A tool call has no text of its own by which to find it.
        if is_marked(message) or any(map(is_marked, _listed(message.get("tool_calls")))):
            yield index, None
        else:
            parts = enumerate(_listed(message.get("content")))
            yield from ((index, number) for number, part in parts if is_marked(part))


def unmarked(message: Message) -> Message:
    """vLLM hands unknown keys on to the chat template, which may print them."""
    lists = {
        key: [*map(_without_field, message[key])] for key in _LISTS if _listed(message.get(key))
    }
    return _without_field(message) | lists


def _without_field(item: Any) -> Any:
    if not isinstance(item, Mapping):
        return item
    return {key: value for key, value in item.items() if key != FIELD}


def _values(items: object, name: str, depth: int = DEPTH) -> Iterator[tuple[str, object]]:
    for index, item in enumerate(_listed(items) if depth else ()):
        place, fields = f"{name}[{index}]", _fields(item)
        if fields.get(FIELD) is not None:
            yield place, fields[FIELD]
        yield from _values(item, place, depth - 1)
        for key in _LISTS:
            if key in fields:
                yield from _values(fields[key], f"{place}.{key}", depth - 1)


def _fields(item: object) -> Mapping[str, Any]:
    if isinstance(item, BaseModel):
        return vars(item) | (item.model_extra or {})
    return item if isinstance(item, Mapping) else {}


def _listed(items: object) -> list[Any] | tuple[Any, ...]:
    return items if isinstance(items, list | tuple) else ()
