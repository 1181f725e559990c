"""Finds, in a chat's tokens, where its system prompt and `evict_after_message` end.

A template may render a shortened conversation differently, or refuse it. So the whole one is
rendered again with a marker at the place, and the tokens that agree up to the marker are counted.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any

from probkv_vllm.options import FIELD, Ask, OptionError
from probkv_vllm.server.markers import MARKER, Message, marked_end, marked_start, parts_of
from probkv_vllm.server.media import expanded, media_in, without_data
from probkv_vllm.server.roles import role_spans

Places = dict[str, Any]
"""Fields of an `Ask`."""

# In a rendered prompt: a function that finds the places that an `Ask` needs in it.
_LOCATE = "probkv_locate"
_OPTION = f"{FIELD}.evict_after_message"


def located(ask: Ask, prompt: object) -> Ask:
    """`ask`, with its places in this prompt if that was rendered from a chat."""
    locate = prompt.get(_LOCATE) if isinstance(prompt, dict) else None
    return ask.model_copy(update=locate(ask)) if locate else ask


def render(original: Any, renderer: Any, conversations: Any, *args: Any, **kwargs: Any) -> Any:
    """Offline, the options are not known yet, so each prompt takes its conversation along."""
    chats = [Conversation.of(renderer, messages, *args, **kwargs) for messages in conversations]
    parsed, prompts = original([chat.messages for chat in chats], *args, **kwargs)
    for chat, prompt in zip(chats, prompts, strict=True):
        prompt[_LOCATE] = partial(chat.locate, prompt)
    return parsed, prompts


async def render_async(
    ask: Ask, original: Any, renderer: Any, conversations: Any, *args: Any, **kwargs: Any
) -> Any:
    """In a server, the work is done now, on the renderer's threads and off the event loop."""
    chats = [Conversation.of(renderer, messages, *args, **kwargs) for messages in conversations]
    parsed, prompts = await original([chat.messages for chat in chats], *args, **kwargs)
    for chat, prompt in zip(chats, prompts, strict=True):
        if prompt["type"] in ("token", "multimodal") and chat.has_places_for(ask):
            found = await asyncio.wrap_future(renderer._executor.submit(chat.locate, prompt, ask))
            prompt[_LOCATE] = lambda _, found=found: found
    return parsed, prompts


@dataclass(frozen=True)
class Conversation:
    renderer: Any
    messages: list[Message]
    chat_params: Any
    tok_params: Any

    @classmethod
    def of(
        cls, renderer: Any, messages: Any, chat_params: Any, tok_params: Any = None, **_: Any
    ) -> "Conversation":
        """Takes the arguments of the renderer's `render_chat`."""
        # Pydantic leaves some lists as iterators, which a second rendering would find empty.
        messages = [
            {key: list(item) if isinstance(item, Iterator) else item for key, item in m.items()}
            for m in messages
        ]
        return cls(renderer, messages, chat_params, tok_params or renderer.default_chat_tok_params)

    def has_places_for(self, ask: Ask) -> bool:
        options = ask.options
        return (
            options.evict_after_message is not None
            or bool(options.keep_roles)
            or self._keeps_system(ask)
        )

    def locate(self, prompt: dict[str, Any], ask: Ask) -> Places:
        """`prompt` is this conversation, rendered."""
        if not ((media := media_in(prompt)) and self.has_places_for(ask)):
            return self._places(prompt["prompt_token_ids"], ask, int)
        text = replace(self, messages=[without_data(message) for message in self.messages])
        _, rendered = self.renderer.render_messages(text.messages, self.chat_params)
        tokens = self.renderer.tokenize_prompt(rendered, self.tok_params)["prompt_token_ids"]
        growth = len(prompt["prompt_token_ids"]) - len(tokens)
        return text._places(tokens, ask, partial(expanded, media=media, growth=growth))

    def _places(self, tokens: list[int], ask: Ask, in_prompt: Callable[[int], int]) -> Places:
        options, unlocated = ask.options, {}
        places: Places = {
            "system_tokens": in_prompt(self._system_end(tokens)) if self._keeps_system(ask) else 0
        }
        try:
            if (where := options.evict_after_message) is not None:
                places["message_end"] = in_prompt(self._message_end(where, tokens))
        except OptionError as error:
            unlocated["evict_after_message"] = str(error)
        try:
            if options.keep_roles:
                spans = role_spans(self, options.keep_roles, tokens)
                places["role_spans"] = tuple((in_prompt(a), in_prompt(b)) for a, b in spans)
        except OptionError as error:
            unlocated["keep_roles"] = str(error)
        return places | {"unlocated": unlocated}

    def _keeps_system(self, ask: Ask) -> bool:
        return ask.options.keep_system and bool(self._system_messages or self._has_tools)

    @property
    def _system_messages(self) -> int:
        roles = (message.get("role") for message in self.messages)
        return len(list(takewhile(lambda role: role in ("system", "developer"), roles)))

    @property
    def _has_tools(self) -> bool:
        return bool(self.chat_params.chat_template_kwargs.get("tools"))

    def _system_end(self, tokens: list[int]) -> int:
        count = self._system_messages
        # Templates put tools after the system text, or at the head of the first other message.
        if self._has_tools:
            return self._start_of(count, tokens) or 0
        return self._find(count - 1, marked_end(self.messages[count - 1], -1), tokens) or 0

    def _message_end(self, where: int | tuple[int, int], tokens: list[int]) -> int:
        if self.tok_params.truncate_prompt_tokens is not None:
            raise OptionError(f"{_OPTION} cannot be combined with truncation of the prompt.")
        index, part = (where, None) if isinstance(where, int) else where
        index = _inside(index, self.messages, "a message")
        message = self.messages[index]
        if part is None and message.get("tool_calls"):
            # The calls come after the content.
            end = self._start_of(index + 1, tokens)
        else:
            part = (
                -1 if part is None else _inside(part, parts_of(message), "a part of that message")
            )
            end = self._find(index, marked_end(message, part), tokens)
        if end is None:
            raise OptionError(
                f"{_OPTION}: the chat template leaves out the text of message {index}. "
                "Name another message, or use evict_at."
            )
        return end

    def _start_of(self, index: int, tokens: list[int]) -> int | None:
        if index == len(self.messages):
            return len(tokens)
        return self._find(index, marked_start(self.messages[index]), tokens)

    def _find(self, index: int, marked: Message, tokens: list[int]) -> int | None:
        """How many of `tokens` come before the marker; None if the template drops it."""
        messages = [*self.messages[:index], marked, *self.messages[index + 1 :]]
        _, prompt = self.renderer.render_messages(messages, self.chat_params)
        if "prompt_token_ids" not in prompt:
            # Tokenising is the slow step, so a short system prompt costs little in a long chat.
            text, marker, _ = prompt["prompt"].partition(MARKER)
            if not marker:
                return None
            prompt = self.renderer.tokenize_prompt({"prompt": text}, self.tok_params)
        elif prompt["prompt_token_ids"] == tokens:
            return None
        pairs = zip(prompt["prompt_token_ids"], tokens, strict=False)
        return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))


def _inside(index: int, items: Sequence[object], what: str) -> int:
    if not -len(items) <= index < len(items):
        raise OptionError(
            f"{_OPTION} must name {what}, from {-len(items)} to {len(items) - 1}; got {index}."
        )
    return index % len(items)
