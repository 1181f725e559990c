"""Reads the field from an OpenAI request, and writes the reports into its response."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import cache
from typing import Any

from pydantic import BaseModel, create_model
from pydantic_core import from_json, to_json

from probkv_vllm.options import FIELD, OptionError, ServerOptions
from probkv_vllm.options.reasons import Reason, ReasonCode
from probkv_vllm.protocol.report import not_applied
from probkv_vllm.server import conversions, marks, unrendered
from probkv_vllm.server.call import Call
from probkv_vllm.server.gate import Gate
from probkv_vllm.server.metrics import metrics
from probkv_vllm.server.splicing import stand_in

_OUTPUT_LIMITS = ("max_tokens", "max_completion_tokens", "max_output_tokens")
_DATA = "data: "
_MESSAGE_DELTA = f"event: message_delta\n{_DATA}"


def gate_of(handler: Any) -> Gate:
    return handler.engine_client.input_processor.probkv_gate


async def serve(create: Any, handler: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
    """Run one of vLLM's `create_*` methods as a `Call`."""
    gate = gate_of(handler)
    http: Any = args[0] if args else kwargs.get("raw_request")
    scope = getattr(http, "scope", {})
    with gate.refusals():
        if not gate.enabled:
            gate.ask(_field(request))
            return await create(request, *args, **kwargs)
        call = _call(request, handler)
        if getattr(scope.get("route"), "path", None) == conversions.MESSAGES:
            await conversions.carry_from_anthropic(await http.json(), handler, request.messages)
        has_marks = marks.checked(request)
        call.locate = unrendered.locator(request, has_marks, handler.renderer.tokenizer)
        with call:
            response = await create(request, *args, **kwargs)
    if isinstance(response, AsyncGenerator):
        return call.within(_report_in_chunks(response, call) if call.ask else response)
    for choice in getattr(response, "choices", ()):
        if report := call.reports.get(choice.index):
            setattr(choice, FIELD, stand_in(scope, report))
    return response


def report_in_message(message: Any, completion: Any) -> Any:
    """Anthropic's reply is made from a chat's, and has no room for another field."""
    report = getattr(completion.choices[0], FIELD, None)
    model: Any = type(message)
    return _with_report(model)(**dict(message), **{FIELD: report}) if report else message


@cache
def _with_report(model: type[BaseModel]) -> type[BaseModel]:
    fields: dict[str, Any] = {FIELD: (object, None)}
    return create_model(model.__name__, __base__=model, **fields)


def with_presets(listed: Any, gate: Gate) -> Any:
    """Each model and adapter again under each of the operator's presets."""
    served = {card.id for card in listed.data}
    listed.data += [
        card.model_copy(update={"id": f"{card.id}:{preset}", "parent": card.id})
        for card in listed.data
        for preset in (gate.server.presets if gate.enabled else ())
        if f"{card.id}:{preset}" not in served
    ]
    return listed


def report_at_top_level(response: Any) -> Any:
    if (call := Call.current()) and call.reports:
        # Built-in tools make a turn of each call, and the last turn's report stands.
        setattr(response, FIELD, call.reports[max(call.reports)])
    return response


def _call(request: Any, handler: Any) -> Call:
    gate = gate_of(handler)
    # With the flag, vLLM itself tells every client what was cached.
    shows_reuse = bool(request.cache_salt) or handler.enable_prompt_tokens_details
    request.model, preset = split_model(request.model, gate.server, handler.models)
    asked = _field(request), preset
    ask = gate.ask(*asked)
    if ask and getattr(request, "use_beam_search", False):
        # Each step of a beam is a new engine request, so none of them carries the reason.
        reason = f"{FIELD} is not supported with beam search."
        report = not_applied(
            ask.declined(reason).options, Reason(ReasonCode.UNSUPPORTED_REQUEST, reason)
        )
        metrics().count_request(report, ask.preset)
        prompts = getattr(request, "prompt", None)
        choices = (request.n or 1) * (len(prompts) if isinstance(prompts, list) else 1)
        call = Call(ask=None, shows_reuse=shows_reuse)
        for choice in range(choices):
            call.add_report(choice, report)
        return call
    open_ended = all(getattr(request, name, None) is None for name in _OUTPUT_LIMITS)
    return Call(ask, asked, open_ended, shows_reuse)


def _field(request: Any) -> object:
    value = request.model_extra.get(FIELD)
    in_xargs = (getattr(request, "vllm_xargs", None) or {}).get(FIELD)
    if value is not None and in_xargs is not None:
        raise OptionError(f"{FIELD} is given both as a field and in vllm_xargs. Give only one.")
    if in_xargs == 1 and isinstance(in_xargs, int):
        return True  # vLLM takes no boolean there, and makes this of `true`.
    return in_xargs if value is None else value


def split_model(model: str | None, server: ServerOptions, models: Any) -> tuple[Any, str | None]:
    """`NAME:preset`, unless that is itself the name of a model or an adapter."""

    def is_served(name: str) -> bool:
        return models.is_base_model(name) or name in models.lora_requests

    if model and ":" in model and not is_served(model):
        name, _, preset = model.rpartition(":")
        # An adapter may be unknown until vLLM resolves it.
        if is_served(name) or server.has_preset(preset):
            return name, preset
    return model, None


async def _report_in_chunks(
    chunks: AsyncGenerator[Any, None], call: Call
) -> AsyncGenerator[Any, None]:
    """Chunks arrive serialised, and are opened only while a report is waiting for its own."""
    async with aclosing(chunks):
        async for chunk in chunks:
            if call.reports and isinstance(chunk, str) and chunk.startswith(_DATA + "{"):
                data = from_json(chunk.removeprefix(_DATA))
                for choice in data.get("choices", ()):
                    if choice.get("finish_reason") and choice["index"] in call.reports:
                        choice[FIELD] = call.reports.pop(choice["index"])
                        chunk = f"{_DATA}{to_json(data).decode()}\n\n"
            elif call.reports and isinstance(chunk, str) and chunk.startswith(_MESSAGE_DELTA):
                data = from_json(chunk.removeprefix(_MESSAGE_DELTA)) | {FIELD: call.reports.pop(0)}
                chunk = f"{_MESSAGE_DELTA}{to_json(data).decode()}\n\n"
            yield chunk
