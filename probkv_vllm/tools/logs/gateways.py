"""Takes a request out of what a batch file, LiteLLM, Langfuse or OpenTelemetry put around it."""

from collections.abc import Iterable, Iterator
from itertools import filterfalse
from typing import Any

from probkv_vllm.tools.client import Json
from probkv_vllm.tools.logs.formats import PROMPT, RESPONSES, recognise
from probkv_vllm.tools.records import Record, decoded, fields_of, present, word

_PAGES = ("data", "resourcespans", "scopespans", "spans", "resourcelogs", "scopelogs", "logrecords")
_BODIES = ("body", "params", "request", "request_body", "proxy_server_request")
_ROUTES = ("url", "path", "endpoint", "route")
_HOLDERS = ("conversations", "input", "prompt", "messages")
_TURNS = ({"role", "content"}, {"role", "parts"}, {"from", "value"})
_OBSERVED = (
    "generation", "agent", "chain", "embedding", "evaluator", "event", "guardrail", "retriever",
    "span", "tool",
)  # fmt: skip
# A span's attributes, under the chat API's names. Its other settings only lose their prefix.
_RENAMED = {
    "gen_ai.input.messages": "messages",
    "gen_ai.system_instructions": "system_prompt",
    "gen_ai.tool.definitions": "tools",
    "gen_ai.request.reasoning.level": "reasoning_effort",
    "gen_ai.request.previous_response.id": "previous_response_id",
}


def entries(record: Record) -> Iterator[Record]:
    """The rows of an API's page or the spans of an OTLP batch, or else the record itself."""
    name = next((name for name in _PAGES if isinstance(record.fields.get(name), list)), None)
    if not name or recognise(unwrapped(record.fields)[0])[0]:
        yield record
        return
    shared = present({"resource": record.fields.get("resource")})
    for index, row in enumerate(record.fields[name]):
        yield from entries(Record(shared | fields_of(row), f"{record.where}, {name}[{index}]"))


def unwrapped(fields: Json) -> tuple[Json, str]:
    """The request itself, and its route or operation if that is known."""
    form, operation = recognise(fields)[0], word(fields.get("call_type"))
    given = next(filter(None, map(word, map(fields.get, _ROUTES))), "")
    route = given.partition("?")[0].rstrip("/")
    if not form and any(name.startswith("gen_ai.") for name in _attributes(fields)):
        return _span(_attributes(fields))
    for body in filter(None, map(fields_of, map(fields.get, _BODIES))):
        inner, own_route = unwrapped(body)
        if not form or recognise(inner)[0]:
            return inner, own_route or operation or route
    if form in (None, RESPONSES) and "input" in fields and word(fields.get("type")) in _OBSERVED:
        fields, operation = _observation(fields)
    elif not form or form is PROMPT or (form is RESPONSES and isinstance(fields["input"], str)):
        fields = _opened(fields, form.fields if form else _HOLDERS)
    logged = fields_of(fields.get("model_parameters") or fields.get("modelparameters"))
    fields = {name: decoded(value) for name, value in logged.items()} | fields
    route = route if route.startswith("/v1/") else ""  # A web page's address is no route.
    return fields | fields_of(fields.get("extra_body")), operation or route


def _opened(fields: Json, holders: Iterable[str]) -> Json:
    """Loggers put a chat, or a whole request, into a field or a string that is meant for less."""
    for name in holders:
        value = decoded(fields.get(name))
        inner = fields_of(value) if "messages" in fields_of(value) else {"messages": value}
        turns = decoded(inner["messages"])
        turns = turns if isinstance(turns, list) else [turns]
        if any(fields_of(turn).keys() >= names for turn in turns[:1] for names in _TURNS):
            return fields | {name: None} | inner | {"messages": turns}
        if name == "messages" and name in fields and (isinstance(value, str) or not value):
            return fields | {name: [{"role": "user", "content": value or None}]}
    return fields


def _observation(fields: Json) -> tuple[Json, str]:
    """Langfuse's. Its input is a prompt, messages, or an object with those and the tools."""
    kind, given = word(fields["type"]), fields_of(fields["input"])
    if given.keys() & _HOLDERS or not decoded(fields["input"]):
        fields = fields | {"input": None} | (given or {"messages": None})
    fields = _opened(fields, _HOLDERS)
    if isinstance(turns := fields.get("messages"), list):  # LangChain's tools are among them.
        tools = [fields_of(turn)["content"] for turn in turns if _is_tool(turn)]
        fields = {"tools": tools} | fields | {"messages": list(filterfalse(_is_tool, turns))}
    noted = fields_of(fields.get("metadata"))
    formats = {name: decoded(noted.get(name)) for name in ("response_format", "text_format")}
    if kind == "generation":
        kind = "embedding" if "embed" in word(fields.get("model")) else "chat"
    return present(formats | fields), kind


def _is_tool(turn: Any) -> bool:
    content = fields_of(turn).get("content")
    return isinstance(content, dict) and "function" in fields_of(content)


def _span(attributes: Json) -> tuple[Json, str]:
    """OpenTelemetry's, by its GenAI conventions. Its messages may be absent or cut short."""
    fields = {
        _RENAMED.get(name, name.removeprefix("gen_ai.request.")): decoded(value)
        for name, value in attributes.items()
        if name.startswith("gen_ai.")
    }
    if not isinstance(fields.get("messages"), list):
        fields["messages"] = [{"role": "user"}]
    return fields | {"attributes": attributes}, word(attributes.get("gen_ai.operation.name"))


def _attributes(span: Json) -> Json:
    """Its own and its resource's. A flat export has them among its fields."""
    given = (fields_of(span.get("resource")).get("attributes"), span.get("attributes"))
    resource, own = (fields_of(_paired(each) if isinstance(each, list) else each) for each in given)
    return span | resource | own


def _paired(pairs: list[Any]) -> Json:
    return {str(pair.get("key")): _plain(pair.get("value")) for pair in map(fields_of, pairs)}


def _plain(value: Any) -> Any:
    """OTLP wraps each value in an object that names its type."""
    kind, held = next(iter(fields_of(value).items()), ("", None))
    if kind not in ("arrayvalue", "kvlistvalue"):
        return held
    items = items if isinstance(items := fields_of(held).get("values"), list) else []
    return list(map(_plain, items)) if kind == "arrayvalue" else _paired(items)
