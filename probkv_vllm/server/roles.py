"""Finds the tokens of the messages that `keep_roles` protects.

A chat may have hundreds, so all are marked in one rendering, and found by their characters.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Collection
from typing import Any

from probkv_vllm.options import FIELD, OptionError
from probkv_vllm.options.ask import Spans
from probkv_vllm.planning.spans import merged
from probkv_vllm.server.markers import MARKER, Message, marked, parts_of

_MARKS = re.compile(f"{MARKER}([0-9]+)Z")
_CANNOT = f"{FIELD}.keep_roles cannot find the messages among this prompt's tokens"


def role_spans(chat: Any, roles: Collection[str], tokens: list[int]) -> Spans:
    """Their positions, disjoint and in order. `chat` is a `Conversation`."""
    text, marks = _render(chat)
    starts, ends = _characters(chat, text, tokens)
    marks |= {-1: 0, 2 * len(chat.messages): len(text)}
    numbers = sorted(marks)
    spans: list[tuple[int, int]] = []
    for index, message in enumerate(chat.messages):
        if message.get("role") not in roles:
            continue
        # Tool calls follow the text, and a template may rewrite its beginning or leave it out. So
        # where a message's own mark is of no use, it reaches to its neighbour's.
        last = 2 * index + (2 if message.get("tool_calls") else 1)
        first_character = marks[numbers[bisect_right(numbers, 2 * index) - 1]]
        end_character = marks[numbers[bisect_left(numbers, last)]]
        first, end = bisect_right(ends, first_character), bisect_left(starts, end_character)
        spans.append((first, end))
    return merged(spans)


def _render(chat: Any) -> tuple[str, dict[int, int]]:
    """The prompt's text, and where its marks lay: 2i before message i's text, and 2i + 1 after."""
    messages = [_marked_at_both_ends(each, 2 * index) for index, each in enumerate(chat.messages)]
    _, prompt = chat.renderer.render_messages(messages, chat.chat_params)
    if "prompt_token_ids" in prompt:
        raise OptionError(f"{_CANNOT}, as this model's chats are not rendered as text.")
    pieces = _MARKS.split(prompt["prompt"])
    marks, length = {}, 0
    for piece, mark in zip(pieces[::2], pieces[1::2], strict=False):
        length += len(piece)
        marks[int(mark)] = length
    return "".join(pieces[::2]), marks


def _marked_at_both_ends(message: Message, number: int) -> Message:
    """Inside any white space, which the template may trim."""

    def before(pattern: str, mark: int) -> Any:
        return lambda text: re.sub(
            pattern, rf"\g<0>{MARKER}{mark}Z", text, count=1, flags=re.DOTALL
        )

    if not any(parts_of(message)):
        return message
    return marked(
        marked(message, -1, before(r"^.*\S", number + 1)), 0, before(r"^\s*(?=\S)", number)
    )


def _characters(chat: Any, text: str, tokens: list[int]) -> tuple[list[int], list[int]]:
    """Where each token starts and ends in the text."""
    tokenizer = chat.renderer.get_tokenizer()
    if getattr(tokenizer, "is_fast", False):
        settings = chat.tok_params.get_encode_kwargs() | {"return_offsets_mapping": True}
        encoding = tokenizer(text, **settings)
        if encoding["input_ids"] == tokens and chat.tok_params.truncate_prompt_tokens is None:
            starts, ends = zip(*encoding["offset_mapping"], strict=True)
            return list(starts), list(ends)
    raise OptionError(f"{_CANNOT}. It needs a fast tokenizer, and a prompt that is not truncated.")
