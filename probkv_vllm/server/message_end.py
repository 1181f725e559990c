"""Finds where the message or part that `evict_after_message` names ends, in tokens.

A template may render a shortened chat differently, or refuse it. So the whole one is rendered
again with a marker at the place, and the tokens that agree up to the marker are counted.
"""

from collections.abc import Sequence

from probkv_vllm.options import FIELD, OptionError
from probkv_vllm.server.chat import Chat, shared
from probkv_vllm.server.markers import MARKER, Message, marked_end, marked_start, parts_of

_OPTION = f"{FIELD}.evict_after_message"


def message_end(chat: Chat, where: int | tuple[int, int], tokens: list[int]) -> int:
    if chat.tok_params.truncate_prompt_tokens is not None:
        raise OptionError(f"{_OPTION} cannot be combined with truncation of the prompt.")
    index, part = (where, None) if isinstance(where, int) else where
    index = _inside(index, chat.messages, "a message")
    message = chat.messages[index]
    if part is None and message.get("tool_calls"):
        # The calls come after the content.
        end = _start_of(chat, index + 1, tokens)
    else:
        part = -1 if part is None else _inside(part, parts_of(message), "a part of that message")
        end = _find(chat, index, marked_end(message, part), tokens)
    if end is None:
        raise OptionError(
            f"{_OPTION}: the chat template leaves out the text of message {index}. "
            "Name another message, or use evict_at."
        )
    return end


def _start_of(chat: Chat, index: int, tokens: list[int]) -> int | None:
    if index == len(chat.messages):
        return len(tokens)
    return _find(chat, index, marked_start(chat.messages[index]), tokens)


def _find(chat: Chat, index: int, marked: Message, tokens: list[int]) -> int | None:
    """How many of `tokens` come before the marker; None if the template drops it."""
    rendering = chat.with_messages({index: marked}).render()
    if not isinstance(rendering, str):
        return None if rendering == tokens else shared(rendering, tokens)
    text, marker, _ = rendering.partition(MARKER)
    return shared(chat.tokenize(text), tokens) if marker else None


def _inside(index: int, items: Sequence[object], what: str) -> int:
    if not -len(items) <= index < len(items):
        raise OptionError(
            f"{_OPTION} must name {what}, from {-len(items)} to {len(items) - 1}; got {index}."
        )
    return index % len(items)
