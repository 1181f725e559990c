"""Fills in what an `Ask` needs to know about the places in one chat's prompt."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from vllm.logger import init_logger

from probkv_vllm.options import FIELD, Ask, OptionError
from probkv_vllm.options.ask import Spans
from probkv_vllm.server.chat import Chat, NotFound
from probkv_vllm.server.media import expanded, media_in, without_data
from probkv_vllm.server.message_end import message_end
from probkv_vllm.server.spans import Layout
from probkv_vllm.server.system import has_system_prompt, system_end

logger = init_logger("vllm.probkv")

Places = dict[str, Any]
"""Fields of an `Ask`."""

SYSTEM_PROMPT, MARKED = "the system prompt", f'what has "{FIELD}": false'


def unprotectable(what: str, why: object) -> Places:
    reason = f"Nothing was evicted, so as to protect {what}. It cannot be found, as {why}."
    return {"unprotectable": reason}


def has_places(chat: Chat, ask: Ask) -> bool:
    options = ask.options
    return (
        options.evict_after_message is not None
        or bool(options.keep_roles or chat.marked)
        or (options.keep_system and has_system_prompt(chat))
    )


def locate(chat: Chat, prompt: dict[str, Any], ask: Ask) -> Places:
    """`prompt` is the chat, rendered."""
    search, options = _Search(chat, prompt, ask), ask.options
    places: Places = {"unlocated": {}}
    for name, what, find, is_needed in (
        ("marked_spans", MARKED, search.marked_spans, chat.marked),
        ("system_tokens", SYSTEM_PROMPT, search.system_tokens, options.keep_system),
    ):
        try:
            if is_needed:
                places[name] = find()
        except NotFound as why:
            places |= unprotectable(what, why)
    try:
        if (where := options.evict_after_message) is not None:
            places["message_end"] = search.message_end(where)
    except OptionError as error:
        places["unlocated"]["evict_after_message"] = str(error)
    try:
        if options.keep_roles:
            places["role_spans"] = search.role_spans()
    except NotFound as why:
        places["unlocated"]["keep_roles"] = (
            f"{FIELD}.keep_roles cannot find the messages among this prompt's tokens, as {why}."
        )
    return places


@contextmanager
def _rendering_again() -> Iterator[None]:
    """A template is a program, and may raise anything at a chat that differs from the client's."""
    try:
        yield
    except NotFound:
        raise
    except Exception as error:
        logger.debug("A chat could not be rendered with markers.", exc_info=True)
        raise NotFound("the chat template fails when the messages are changed") from error


class _Search:
    """It works on the chat without its media, so that nothing is fetched or decoded again."""

    def __init__(self, chat: Chat, prompt: dict[str, Any], ask: Ask) -> None:
        self._prompt, self._roles, self._media = prompt, ask.options.keep_roles, media_in(prompt)
        if self._media:
            chat = replace(chat, messages=[*map(without_data, chat.messages)])
        self._chat = chat

    @_rendering_again()
    def system_tokens(self) -> int:
        if not has_system_prompt(self._chat):
            return 0
        self._refuse_truncated_media()
        return self._in_prompt(system_end(self._chat, self._tokens))

    def message_end(self, where: int | tuple[int, int]) -> int:
        return self._in_prompt(message_end(self._chat, where, self._tokens))

    @_rendering_again()
    def role_spans(self) -> Spans:
        return self._layout.spans((index, None) for index in self._with_roles)

    @_rendering_again()
    def marked_spans(self) -> Spans:
        if any(map(self._layout.is_left_out, self._chat.marked)):
            raise NotFound("the chat template leaves out its text")
        return self._layout.spans(self._chat.marked)

    @cached_property
    def _with_roles(self) -> list[int]:
        messages = enumerate(self._chat.messages)
        return [index for index, message in messages if message.get("role") in self._roles]

    @cached_property
    def _layout(self) -> Layout:
        self._refuse_truncated_media()
        wanted = {*self._with_roles, *(index for index, _ in self._chat.marked)}
        placeholders = self._prompt.get("mm_placeholders") or {}
        return Layout(self._chat, wanted, self._tokens, self._in_prompt, placeholders)

    @cached_property
    def _tokens(self) -> list[int]:
        if self._media:
            return self._chat.tokenize(self._chat.render())
        return self._prompt["prompt_token_ids"]

    @cached_property
    def _in_prompt(self) -> Callable[[int], int]:
        growth = len(self._prompt["prompt_token_ids"]) - len(self._tokens)
        return partial(expanded, media=self._media, growth=growth) if self._media else int

    def _refuse_truncated_media(self) -> None:
        if self._media and self._chat.truncated_side(self._prompt["prompt_token_ids"]):
            raise NotFound("the prompt is truncated")
