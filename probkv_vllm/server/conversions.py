"""Carries marks over where vLLM converts a request of another API into a chat's messages.

Where it joins several texts into one, a mark on any of them protects them all.
"""

import asyncio
from typing import Any

from probkv_vllm.options import FIELD
from probkv_vllm.server import marks
from probkv_vllm.server.markers import MARKER, Message, parts_of

MESSAGES = "/v1/messages"
# The keys of Anthropic's messages and blocks whose text reaches a chat's messages.
_TEXTS = ("content", "text", "thinking", "name", "tool_name")


def carry_from_item(item: object, message: Message) -> None:
    """`message` is what an item of `/v1/responses` became, or was merged into."""
    if (value := marks.value_within(item)) is None:
        return
    # Parts that are passed on in a list still have their own marks.
    if marks.is_marked(item) or marks.value_within({"content": message.get("content")}) is None:
        message[FIELD] = value


async def carry_from_anthropic(body: dict[str, Any], handler: Any, chat: list[Message]) -> None:
    """`chat` is what vLLM made of `body`, after its request model had dropped the marks."""
    if not marks.checked(body):
        return
    for index, part in await asyncio.to_thread(_marked_places, body, handler):
        if part is None:
            chat[index][FIELD] = False
        else:
            # Pydantic may have left the parts as an iterator.
            if not isinstance(chat[index]["content"], list):
                chat[index]["content"] = parts_of(chat[index])
            chat[index]["content"][part][FIELD] = False


def _marked_places(body: dict[str, Any], handler: Any) -> list[marks.Place]:
    """Converts the request again with a marker in all that is marked, and sees where they land."""
    from vllm.entrypoints.anthropic.protocol import AnthropicMessagesRequest

    lists = {key: body[key] for key in ("system", "messages") if isinstance(body.get(key), list)}
    traced = body | {key: [*map(_traced, items)] for key, items in lists.items()}
    chat = handler.to_chat_completion_request(
        AnthropicMessagesRequest.model_validate(traced),
        merge_inline_system=handler._merge_inline_system,
    ).messages
    places: list[marks.Place] = []
    for index, message in enumerate(chat):
        parts = [] if isinstance(message.get("content") or "", str) else parts_of(message)
        if MARKER in repr(message | {"content": None} if parts else message):
            places.append((index, None))
        places += [(index, number) for number, part in enumerate(parts) if MARKER in repr(part)]
    return places


def _traced(item: dict[str, Any], is_marked: bool = False, depth: int = marks.DEPTH) -> Message:
    is_marked = is_marked or marks.is_marked(item)
    changes: dict[str, Any] = {}
    if is_marked:
        texts = (key for key in _TEXTS if isinstance(item.get(key), str) and item[key])
        changes = {key: item[key] + MARKER for key in texts}
        if item.get("type") == "image" and item.get("source"):
            changes["source"] = {"type": "url", "url": MARKER}
    if isinstance(item.get("content"), list) and depth > 1:
        changes["content"] = [
            _traced(each, is_marked, depth - 1) if isinstance(each, dict) else each
            for each in item["content"]
        ]
    return item | changes
