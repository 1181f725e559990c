"""Chats in the dialects of OpenAI, Anthropic and ShareGPT, translated as vLLM's routes would."""

import json
from collections.abc import Iterator
from typing import Any

from probkv_vllm.options import FIELD
from probkv_vllm.tools.client import Json
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.reading import Record

_ROLES = {
    "human": "user",
    **dict.fromkeys(("gpt", "chatgpt", "bard", "bing", "bot", "ai", "model"), "assistant"),
    "function_call": "assistant",
    "observation": "tool",
}
_SHAPING = (
    "add_generation_prompt", "add_special_tokens", "cache_salt", "chat_template_kwargs",
    "continue_final_message", "documents", "parallel_tool_calls", "reasoning_effort",
    "response_format", "stop", "structured_outputs", "thinking_token_budget",
    "truncate_prompt_tokens",
)  # fmt: skip
_OF_A_MESSAGE = ("name", "tool_call_id", "function_call", "reasoning", "reasoning_content", "tools")
_LIMITS = ("max_completion_tokens", "max_tokens", "max_output_tokens")
# The types of the parts that become something other than a message's text.
_CALLS, _RESULTS = ("tool_use", "function_call"), ("tool_result", "function_call_output")
_THOUGHTS = ("thinking", "redacted_thinking", "reasoning")
_MEDIA = "its images, audio or files"


class Chat:
    """Builds the request for one record. Its messages are in the field `turns`."""

    def __init__(self, record: Record, turns: str) -> None:
        self._record, self._turns = record, turns
        self._messages: list[Json] = []
        self._losses: list[str] = []

    def request(self) -> Request:
        record = self._record
        for name in ("system", "instructions"):
            if record.get(name):
                self._messages.append({"role": "system", "content": self._text(record, name, "")})
        if isinstance(record[self._turns], list) and self._turns != "prompt":
            for turn in record.records(self._turns):
                self._add(turn)
        else:
            self._messages.append({"role": "user", "content": record.text(self._turns)})
        if not record.get("continue_final_message"):
            while self._messages and self._messages[-1]["role"] == "assistant":
                self._messages.pop()  # A logged answer.
        if not self._messages:
            raise record.error(f'"{self._turns}" has nothing to answer.')
        if record.get("previous_response_id"):
            self._losses.append("the turns before its previous_response_id")
        if any(record.get(name) for name in ("image", "images", "audio", "video")):
            self._losses.append(_MEDIA)
        if record.get(FIELD) is not None:
            self._losses.append(f"its own {FIELD}")
        limits = (record.word(name).removesuffix(".0") for name in _LIMITS)
        max_tokens = next(map(int, filter(str.isdecimal, limits)), None)
        return Request(self._messages, self._fields(), max_tokens, losses=self._losses)

    def _add(self, turn: Record) -> None:
        if turn.word("type") in (*_CALLS, *_RESULTS, *_THOUGHTS):  # An item of the Responses API.
            return self._add_part(turn)
        role = turn.text("from" if "from" in turn else "role").strip().lower()
        role, content = _ROLES.get(role, role), "value" if "value" in turn else "content"
        parts = turn.records(content) if isinstance(turn.get(content), list) else []
        results = [part for part in parts if part.word("type") in _RESULTS]
        for part in results:
            self._add_part(part)
        if not results or len(results) < len(parts):
            rest = {name: turn[name] for name in _OF_A_MESSAGE if turn.get(name)}
            if turn.get("tool_calls"):
                rest["tool_calls"] = turn.records("tool_calls")
            self._messages.append(rest | {"role": role, "content": self._text(turn, content)})
        for part in parts:
            if part.word("type") in (*_CALLS, *_THOUGHTS):
                self._add_part(part)

    def _add_part(self, part: Record) -> None:
        """A tool's result is a message. A call or a thought joins the assistant's last one."""
        kind, call = part.word("type"), part.get("call_id") or part.get("tool_use_id")
        if kind in _RESULTS:
            text = self._text(part, "output" if "output" in part else "content")
            self._messages.append({"role": "tool", "tool_call_id": call or "", "content": text})
            return
        if not self._messages or self._messages[-1]["role"] != "assistant":
            self._messages.append({"role": "assistant", "content": ""})
        message = self._messages[-1]
        if kind in _CALLS:
            arguments = part.get("arguments") or json.dumps(part.get("input") or {})
            function = {"name": part.text("name"), "arguments": arguments}
            made = {"id": call or part.get("id") or "", "type": "function", "function": function}
            message.setdefault("tool_calls", []).append(made)
        elif thought := self._text(part, "thinking" if kind == "thinking" else "content"):
            message["reasoning"] = f"{message.get('reasoning') or ''}{thought}"

    def _text(self, record: Record, name: str, separator: str = "\n") -> str:
        if not isinstance(value := record.get(name) or "", str | list):
            raise record.wrong(name, "text, or a list of parts")
        return value if isinstance(value, str) else separator.join(self._texts(record, name))

    def _texts(self, record: Record, name: str) -> Iterator[str]:
        for part in record.records(name):
            if isinstance(part.get("text"), str):
                yield part["text"]
            elif part.word("type") not in (*_CALLS, *_RESULTS, *_THOUGHTS):
                self._losses.append(_MEDIA)

    def _fields(self) -> Json:
        """Each dialect's settings, under the chat API's names."""
        record, thinking = self._record, self._record.record("thinking")
        effort = record.record("reasoning").get("effort")
        fields = {
            "tools": list(self._tools()) or None,
            "stop": record.get("stop_sequences"),
            "reasoning_effort": "none" if thinking.word("type") == "disabled" else effort,
            "thinking_token_budget": thinking.get("budget_tokens"),
            "response_format": _response_format(record),
        }
        if fields["tools"]:
            fields["tool_choice"] = _tool_choice(record)
        fields |= {name: record[name] for name in _SHAPING if record.get(name) is not None}
        return {name: value for name, value in fields.items() if value is not None}

    def _tools(self) -> Iterator[Json]:
        name = "tools" if self._record.get("tools") else "functions"
        if isinstance(self._record.get(name), str):
            self._losses.append("its tools, which were written as text")
        elif self._record.get(name):
            for tool in self._record.records(name):
                if "function" in tool:
                    yield tool
                elif tool.word("type") in ("", "function", "custom"):
                    schema = tool.get("parameters", tool.get("input_schema"))
                    function = {"name": tool.text("name"), "description": tool.get("description")}
                    yield {"type": "function", "function": function | {"parameters": schema}}
                else:
                    self._losses.append("the tools that its provider hosts")


def _tool_choice(record: Record) -> Any:
    choice = record.record("tool_choice")
    if "name" in choice:
        return {"type": "function", "function": {"name": choice["name"]}}
    if "function" in choice:
        return choice
    kind = choice.word("type") if choice else record.word("tool_choice")
    return "required" if kind == "any" else kind or None


def _response_format(record: Record) -> Json | None:
    wanted = (record.record("text") or record.record("output_config")).record("format")
    if "schema" in wanted:
        schema = {"name": wanted.get("name", "json_schema"), "schema": wanted["schema"]}
        return {"type": "json_schema", "json_schema": schema}
    return wanted or None
