"""Adds the field and the report to the server's OpenAPI schema."""

import re
from typing import Any

from fastapi import FastAPI

from probkv_vllm.engine.config import is_selected
from probkv_vllm.options import FIELD, Options
from probkv_vllm.protocol.report import Report

Schema = dict[str, Any]

_COMPONENTS = "#/components/schemas/"
_REQUESTS = (
    "ChatCompletionRequest",
    "BatchChatCompletionRequest",
    "CompletionRequest",
    "ResponsesRequest",
    "AnthropicMessagesRequest",
)
_REPORTERS = (
    "ChatCompletionResponseChoice",
    "ChatCompletionResponseStreamChoice",
    "CompletionResponseChoice",
    "CompletionResponseStreamChoice",
    "AnthropicMessagesResponse",
)
# The messages and parts that take a mark.
_MARKABLE = re.compile(
    r"\w*(MessageParam|ContentPart\w+Param|Response(Input|Output)(Text|Image)\w*Param)"
    r"|FunctionCallOutput|Anthropic(Message|ContentBlock)"
)
_TEXT, _NULL = {"type": "string"}, {"type": "null"}
_MARK = {
    "description": "False protects this message or part from eviction. It counts in the budget.",
    "enum": [False, "false", None],
}


def extend(app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> Schema:
        is_new = app.openapi_schema is None
        schema = generate()  # FastAPI keeps it.
        # The configuration is not there yet when the app is built.
        config = getattr(app.state, "vllm_config", None)
        if is_new and config is not None and is_selected(config):
            _add_to(schema)
        return schema

    app.openapi = openapi  # type: ignore[method-assign]


def _add_to(schema: Schema) -> None:
    components = schema["components"]["schemas"]
    report = Report.model_json_schema(ref_template=_COMPONENTS + "{model}")
    components |= report.pop("$defs") | {"Report": report, "KVCompression": _request_field()}
    components["KVCompressionMark"] = _MARK
    for name, component in components.items():
        # FastAPI adds a suffix where a model's input and output differ.
        model = name.removesuffix("-Input").removesuffix("-Output")
        if model in _REQUESTS:
            component["properties"][FIELD] = {"$ref": _COMPONENTS + "KVCompression"}
        elif model in _REPORTERS:
            component["properties"][FIELD] = {"$ref": _COMPONENTS + "Report"}
        elif _MARKABLE.fullmatch(model) and "properties" in component:
            component["properties"][FIELD] = {"$ref": _COMPONENTS + "KVCompressionMark"}
    # vLLM leaves this route's answer undescribed. A server that only renders has no such route.
    if route := schema["paths"].get("/v1/responses"):
        route["post"]["responses"]["200"]["content"]["application/json"]["schema"] = {
            "type": "object",
            "properties": {FIELD: {"$ref": _COMPONENTS + "Report"}},
        }


def _request_field() -> Schema:
    """`Options` describes resolved options. A request may spell them more loosely."""
    options = Options.model_json_schema()["properties"]
    return {
        "description": "How to compress the KV cache. Null means the server's default.",
        "examples": [{"preset": "compact"}],
        "anyOf": [
            {
                "type": "object",
                "description": "Names take any letter case, and - for _. Unknown ones are refused.",
                "properties": {name: _loosened(option) for name, option in options.items()},
            },
            {"type": "number", "minimum": 0, "exclusiveMaximum": 1, "description": "A ratio."},
            {"type": "boolean", "description": "True is the server's default, or else compact."},
            _TEXT | {"description": 'A preset, "75%", or any of the others as JSON.'},
            _NULL,
        ],
    }


def _loosened(option: Schema) -> Schema:
    """Any value may be sent as a string, and null leaves an option out."""
    words = {key: option.pop(key) for key in ("title", "description")}
    option.pop("default", None)
    forms = [form for form in option.get("anyOf", [option]) if form not in (_TEXT, _NULL)]
    for form in list(forms):
        if form["type"] == "boolean":
            forms.append({"enum": [0, 1]})
        elif "prefixItems" in form:
            form["prefixItems"] = [{"anyOf": [item, _TEXT]} for item in form["prefixItems"]]
        elif "items" in form:
            form["items"] = {"anyOf": [form["items"], _TEXT]}
    return words | {"anyOf": [*forms, _TEXT, _NULL]}
