"""A chat's messages, with all that it takes to render them again."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

from probkv_vllm.server import marks
from probkv_vllm.server.markers import Message

SYSTEM_ROLES = ("system", "developer")

Rendering = str | list[int]
"""Some tokenizers, such as Mistral's, render a chat straight to tokens."""


class NotFound(Exception):
    """Some messages cannot be found among a prompt's tokens. Its text is a clause that says why."""


@dataclass(frozen=True)
class Chat:
    renderer: Any
    messages: list[Message]
    """Without their marks."""
    marked: tuple[marks.Place, ...]
    chat_params: Any
    tok_params: Any

    @classmethod
    def of(
        cls, renderer: Any, messages: Any, chat_params: Any, tok_params: Any = None, **_: Any
    ) -> "Chat":
        """Takes the arguments of the renderer's `render_chat`."""
        # Pydantic leaves some lists as iterators, which a second rendering would find empty.
        messages = [
            {key: list(item) if isinstance(item, Iterator) else item for key, item in pairs}
            for pairs in (dict(message).items() for message in messages)
        ]
        return cls(
            renderer,
            [*map(marks.unmarked, messages)],
            tuple(marks.places_in(messages)),
            chat_params,
            tok_params or renderer.default_chat_tok_params,
        )

    @property
    def system_messages(self) -> int:
        """How many lead the chat."""
        roles = (message.get("role") for message in self.messages)
        return len(list(takewhile(lambda role: role in SYSTEM_ROLES, roles)))

    @property
    def tools(self) -> list[Any]:
        return list(self.chat_params.chat_template_kwargs.get("tools") or ())

    def with_messages(self, changed: dict[int, Message]) -> "Chat":
        messages = [changed.get(index, message) for index, message in enumerate(self.messages)]
        return replace(self, messages=messages)

    def with_tools(self, tools: list[Any] | None) -> "Chat":
        arguments = self.chat_params.chat_template_kwargs | {"tools": tools}
        return replace(self, chat_params=replace(self.chat_params, chat_template_kwargs=arguments))

    def render(self) -> Rendering:
        _, prompt = self.renderer.render_messages(self.messages, self.chat_params)
        return prompt["prompt_token_ids" if "prompt_token_ids" in prompt else "prompt"]

    def tokenize(self, rendering: Rendering) -> list[int]:
        """Truncated, if the request says so."""
        if not rendering:
            return []
        prompt = {"prompt" if isinstance(rendering, str) else "prompt_token_ids": rendering}
        return self.renderer.tokenize_prompt(prompt, self.tok_params)["prompt_token_ids"]

    def truncated_side(self, tokens: list[int]) -> str | None:
        """The side on which a prompt of these tokens may have lost some."""
        limit = self.tok_params.truncate_prompt_tokens
        if limit is not None and limit < 0:
            limit = self.tok_params.max_truncation_tokens
        if limit is None or len(tokens) < limit:
            return None
        return self.tok_params.truncation_side or self.renderer.get_tokenizer().truncation_side


def shared(one: Iterable[object], other: Iterable[object]) -> int:
    """How many leading items the two have in common."""
    pairs = zip(one, other, strict=False)
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
