"""The turns of any dialect, as messages of the chat API. Each dialect's names are aliases."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import AliasChoices, BaseModel, BeforeValidator, Field, model_validator

from probkv_vllm.tools.client import Json
from probkv_vllm.tools.records import Fields, Text, Word, decoded, fields_of, present, word

MEDIA = "its images, audio or files"
_UNKNOWN = "its parts of unknown types"

_ROLES = {
    "human": "user",
    **dict.fromkeys(("gpt", "chatgpt", "bard", "bing", "bot", "ai", "model"), "assistant"),
    "function_call": "assistant",
    "observation": "tool",
}
_KEPT = ("name", "tool_call_id", "function_call", "reasoning", "reasoning_content", "tools")
# The types of the parts that become something other than a message's text.
_CALLS = ("tool_use", "function_call", "tool_call")
_RESULTS = ("tool_result", "function_call_output", "tool_call_response")
_THOUGHTS = ("thinking", "redacted_thinking", "reasoning")
_APART = (*_CALLS, *_RESULTS, *_THOUGHTS)
_OF_MEDIA = re.compile("image|audio|video|file|document|blob|uri")
_OF_A_RESULT = re.compile(r"(\w+_)?(text|image|image_url|audio|file|document)|search_result")


def _any_of(*names: str, default: Any = ...) -> Any:
    return Field(default, validation_alias=AliasChoices(*names))


def _as_parts(given: Any) -> Any:
    return [{"text": given}] if isinstance(given, str) else given or []


def _data_as_parts(given: Any) -> Any:
    """A tool may answer with any JSON, and its rows may have a `type` or a `text` of their own."""
    is_parts = isinstance(given, list) and all(map(_is_part, map(fields_of, given)))
    is_data = not is_parts and not isinstance(given, str)
    return _as_parts(json.dumps(given, ensure_ascii=False) if is_data else given)


def _is_part(item: Json) -> bool:
    return item.keys() == {"text"} or bool(_OF_A_RESULT.fullmatch(word(item.get("type"))))


class Part(BaseModel):
    type: Word = ""
    text: Any = None
    content: Annotated[list["Part"], BeforeValidator(_data_as_parts)] = _any_of(
        "thinking", "output", "response", "result", "content", "value", default=()
    )
    id: Any = _any_of("call_id", "tool_use_id", "id", default="")
    name: Any = None
    arguments: Any = _any_of("arguments", "input", default=None)

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, given: Any) -> Any:
        if isinstance(given := present(given), dict) and word(given.get("type")) in _CALLS:
            given |= fields_of(given.get("value"))  # LLaMA-Factory's.
            if not given.get("name"):
                raise ValueError("must name the tool that it calls")
        return given


Parts = Annotated[list[Part], BeforeValidator(_as_parts)]


class Turn(BaseModel, extra="allow", loc_by_alias=False):
    role: Text = _any_of("from", "role")
    parts: Parts = _any_of("value", "content", "parts", "text", default=())
    tool_calls: Annotated[list[Fields], BeforeValidator(lambda given: given or [])] = []

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, given: Any) -> Any:
        if not isinstance(given := present(given), dict):
            return given
        if word(given.get("type")) in _APART:
            return {"role": "item", "parts": [given]}  # Of the Responses API.
        if word(given.get("from") or given.get("role")) == "function_call":
            made = decoded(given.get("value") or given.get("content"))
            calls = [fields_of(call) for call in (made if isinstance(made, list) else [made])]
            if all(call.get("name") for call in calls):
                return given | {"value": [call | {"type": "tool_call"} for call in calls]}
        return given


@dataclass
class Transcript:
    messages: list[Json] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)

    def add(self, turn: Turn) -> None:
        role, own = _ROLES.get(word(turn.role), word(turn.role)), turn.model_extra or {}
        if role == "user" and not turn.parts:
            self.losses.append("the text of a user's message")
        results = [part for part in turn.parts if part.type in _RESULTS]
        for part in results:
            text = self.text(part.content)
            self.messages.append({"role": "tool", "tool_call_id": part.id, "content": text})
        if role != "item" and (not results or len(results) < len(turn.parts)):
            kept = {name: own.get(name) for name in _KEPT} | {"tool_calls": turn.tool_calls}
            said = {"role": role, "content": self.text(turn.parts)}
            self.messages.append({name: value for name, value in kept.items() if value} | said)
        for part in turn.parts:
            if part.type in (*_CALLS, *_THOUGHTS):
                self._join(part)

    def text(self, parts: list[Part], separator: str = "\n") -> str:
        return separator.join(self._texts(parts))

    def _texts(self, parts: list[Part]) -> Iterator[str]:
        for part in parts:
            if isinstance(part.text, str):
                yield part.text
            elif part.type == "text" and part.content:
                yield self.text(part.content)
            elif part.type not in _APART:
                self.losses.append(MEDIA if _OF_MEDIA.search(part.type) else _UNKNOWN)

    def _join(self, part: Part) -> None:
        """A call or a thought joins the assistant's last message."""
        if not self.messages or self.messages[-1]["role"] != "assistant":
            self.messages.append({"role": "assistant", "content": ""})
        message = self.messages[-1]
        if part.type in _CALLS:
            given = part.arguments or {}
            arguments = given if isinstance(given, str) else json.dumps(given)
            function = {"name": part.name, "arguments": arguments}
            made = {"id": part.id, "type": "function", "function": function}
            message.setdefault("tool_calls", []).append(made)
        elif thought := self.text(part.content):
            message["reasoning"] = f"{message.get('reasoning') or ''}{thought}"
