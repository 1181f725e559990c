"""Images, video and sound in a prompt, where each is first one placeholder and then many tokens."""

from collections.abc import Iterable
from typing import Any

from probkv_vllm.options.ask import Spans
from probkv_vllm.server.markers import Message

# By a field that holds an item in a chat.
_KINDS = {
    field: kind
    for kind in ("image", "video", "audio")
    for field in (f"{kind}_url", f"{kind}_embeds", f"{kind}_pil", f"input_{kind}")
}


def spans_of(placeholders: Iterable[Any]) -> Spans:
    return tuple(sorted((each.offset, each.offset + each.length) for each in placeholders))


def media_in(prompt: dict[str, Any]) -> Spans:
    """Of a rendered prompt."""
    by_kind = prompt.get("mm_placeholders") or {}
    return spans_of(each for placeholders in by_kind.values() for each in placeholders)


def kind_of(part: Any) -> str | None:
    """As `mm_placeholders` names it. None for a part that is not media."""
    return next((_KINDS[name] for name in _KINDS if isinstance(part, dict) and name in part), None)


def without_data(message: Message) -> Message:
    """It renders to the same text, and fetches and decodes nothing."""

    def emptied(part: Any) -> Any:
        kind = kind_of(part)
        return {f"{kind}_url": None, "uuid": "probkv"} if kind else part

    content = message.get("content")
    return (
        {**message, "content": [*map(emptied, content)]} if isinstance(content, list) else message
    )


def expanded(position: int, media: Spans, growth: int) -> int:
    """Where a position among the text's own tokens lies once they have grown by so many."""
    placeholder = round((sum(end - first for first, end in media) - growth) / len(media))
    for first, end in media:
        if position > first:
            position = max(position + end - first - placeholder, end)
    return position
