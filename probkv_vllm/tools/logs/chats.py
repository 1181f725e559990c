"""A chat and its settings in any dialect, translated as vLLM's routes would."""

from collections.abc import Iterator
from typing import Any

from probkv_vllm.options import FIELD
from probkv_vllm.tools.client import Json
from probkv_vllm.tools.logs.messages import MEDIA, Parts, Transcript, Turn
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.records import Record, Text, decoded, fields_of, present, word

_SHAPING = (
    "add_generation_prompt", "add_special_tokens", "cache_salt", "chat_template_kwargs",
    "continue_final_message", "documents", "parallel_tool_calls", "reasoning_effort",
    "response_format", "stop", "structured_outputs", "thinking_token_budget",
    "truncate_prompt_tokens",
)  # fmt: skip
# These would change a greedy answer too, but are not sent. Many suit only the model that they
# were written for, or need a server that allows them.
_UNSENT = (
    "allowed_token_ids", "bad_words", "chat_template", "echo", "frequency_penalty", "function_call",
    "gen_ai.output.type", "guided_choice", "guided_grammar", "guided_json", "guided_regex",
    "ignore_eos", "include_stop_str_in_output", "logit_bias", "logits_processors", "min_tokens",
    "presence_penalty", "prompt_embeds", "repetition_detection", "repetition_penalty",
    "skip_special_tokens", "stop_token_ids", "structural_tag", "suffix", "text_format",
    "truncation_side", "use_beam_search", "verbosity", "vllm_xargs", "web_search_options",
)  # fmt: skip
_LOSSES = {
    **{name: f"its {name}" for name in _UNSENT},
    **dict.fromkeys(("image", "images", "audio", "audios", "video", "videos"), MEDIA),
    "previous_response_id": "the turns before its previous_response_id",
    "conversation": "the turns of its stored conversation",
    "history": "its history",
}
# The values that change nothing, as text, where they are not zero or empty.
_NEUTRAL = {
    "repetition_penalty": ("1", "none"),
    "skip_special_tokens": ("true", "none"),
    "function_call": ("auto", "none"),
    "gen_ai.output.type": ("text", "none"),
}
_NOTHING = ("0", "false", "none", "", "[]", "{}")
_LIMITS = ("max_completion_tokens", "max_tokens", "max_output_tokens", "max_new_tokens")


def read_chat(record: Record, turns: str) -> Request:
    """The field `turns` holds its messages, or the text of one."""
    given, chat, used = record.fields, Transcript(), {turns}
    for name in ("system", "system_prompt", "instructions"):
        if given.get(name):
            text = chat.text(record.read(Parts, name), separator="")
            chat.messages.append({"role": "system", "content": text})
    if isinstance(given[turns], list) and turns != "prompt":
        for turn in record.read(list[Turn], turns):
            chat.add(turn)
    else:
        if _is_pairs(given.get("history")):
            used.add("history")
            for asked, answered in record.read(list[tuple[str, str]], "history"):
                chat.messages.append({"role": "user", "content": asked})
                chat.messages.append({"role": "assistant", "content": answered})
        chat.messages.append({"role": "user", "content": record.read(Text, turns)})
    if not given.get("continue_final_message"):
        while chat.messages and chat.messages[-1]["role"] == "assistant":
            chat.messages.pop()  # A logged answer.
    if not chat.messages:
        raise record.error(f'"{turns}" has nothing to answer.')
    fields = _settings(given, list(_tools(record, chat.losses)))
    limits = (word(given.get(name)).removesuffix(".0") for name in _LIMITS)
    max_tokens = next(map(int, filter(str.isdecimal, limits)), None)
    return Request(chat.messages, fields, max_tokens, losses=[*chat.losses, *_unsent(given, used)])


def _is_pairs(history: Any) -> bool:
    return isinstance(history, list) and all(isinstance(each, list) for each in history)


def _unsent(given: Json, used: set[str]) -> Iterator[str]:
    for name in sorted(given.keys() & _LOSSES.keys() - used):
        if str(given[name]).lower().removesuffix(".0") not in _NEUTRAL.get(name, _NOTHING):
            yield _LOSSES[name]
    if given.get(FIELD) is not None:
        yield f"its own {FIELD}"


def _settings(given: Json, tools: list[Json]) -> Json:
    """Each dialect's, under the chat API's names. Saved answers depend on their order."""
    thinking = fields_of(given.get("thinking"))
    effort = fields_of(given.get("reasoning")).get("effort")
    fields = {
        "tools": tools or None,
        "stop": given.get("stop_sequences"),
        "reasoning_effort": "none" if word(thinking.get("type")) == "disabled" else effort,
        "thinking_token_budget": thinking.get("budget_tokens"),
        "response_format": _response_format(given),
        "tool_choice": _tool_choice(given.get("tool_choice")) if tools else None,
    }
    return present(fields | present({name: given.get(name) for name in _SHAPING}))


def _tools(record: Record, losses: list[str]) -> Iterator[Json]:
    name = "tools" if record.fields.get("tools") else "functions"
    tools = decoded(record.fields.get(name)) or []
    if isinstance(tools, str):
        losses.append("its tools, which were written as text")
        return
    for tool in record.having({name: tools}).rows(name):
        if "function" in (given := tool.fields):
            yield given
        elif word(given.get("type")) in ("", "function", "custom"):
            schema = given.get("parameters", given.get("input_schema"))
            function = {"name": tool.read(Text, "name"), "description": given.get("description")}
            yield {"type": "function", "function": function | {"parameters": schema}}
        else:
            losses.append("the tools that its provider hosts")


def _tool_choice(given: Any) -> Any:
    choice = fields_of(given)
    if "name" in choice:
        return {"type": "function", "function": {"name": choice["name"]}}
    if "function" in choice:
        return choice
    kind = word(choice.get("type") if choice else given)
    return "required" if kind == "any" else kind or None


def _response_format(given: Json) -> Json | None:
    text = given.get("text") if isinstance(given.get("text"), dict) else None
    wanted = fields_of(fields_of(text or given.get("output_config")).get("format"))
    if "schema" in wanted:
        schema = {"name": wanted.get("name", "json_schema"), "schema": wanted["schema"]}
        return {"type": "json_schema", "json_schema": schema}
    return wanted or None
