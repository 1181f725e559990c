"""Every patch to vLLM's frontend. Each says what upstream change would retire it.

A patch is applied when its module is imported, so a worker never loads the HTTP stack, and a
program that builds vLLM's serving classes itself gets the same behaviour as `vllm serve`.

The patches need each other, so all of them stand aside if one of their seams has gone. An engine
that selects probkv has then been stopped by `plugin.py`, and any other runs as if without us.
"""

from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any

from wrapt import patch_function_wrapper, register_post_import_hook

from probkv_vllm import seams
from probkv_vllm.engine.config import is_selected, server_options
from probkv_vllm.server import conversation, conversions, outputs, serving
from probkv_vllm.server.call import Call
from probkv_vllm.server.engines import note_engine
from probkv_vllm.server.gate import Gate
from probkv_vllm.server.metrics import metrics
from probkv_vllm.server.seams import SEAMS

_OPENAI = "vllm.entrypoints.openai"
_gone: list[str] = []
# A wrapper gets the original, already bound, then its instance, its `args` and its `kwargs`.
_wrap = partial(patch_function_wrapper, enabled=lambda: not _gone)


@cache
def install() -> None:
    for module, patch in {
        "vllm.v1.engine.input_processor": _gate_every_request,
        "vllm.v1.engine.core_client": _note_each_engine,
        "vllm.v1.engine.async_llm": _refuse_early_and_collect_reports,
        "vllm.renderers.base": _locate_messages,
        "vllm.v1.engine.output_processor": _latch_reports,
        "vllm.outputs": _carry_reports,
        "vllm.entrypoints.generate.beam_search.offline": _keep_offline_beams_plain,
        f"{_OPENAI}.chat_completion.serving": _serve_chat,
        f"{_OPENAI}.chat_completion.batch_serving": _serve_chat_batches,
        f"{_OPENAI}.completion.serving": _serve_completions,
        f"{_OPENAI}.responses.serving": _serve_responses,
        f"{_OPENAI}.responses.utils": _keep_marks_of_items,
        f"{_OPENAI}.responses.protocol": _keep_marks_of_agents,
        f"{_OPENAI}.models.serving": _list_presets,
        "vllm.entrypoints.anthropic.serving": _serve_messages,
        "vllm.entrypoints.launchers.app": _extend_the_app,
        "vllm.entrypoints.serve.middleware.authenticate": _ask_for_the_key,
    }.items():
        register_post_import_hook(partial(_apply, patch), module)


def _apply(patch: Callable[[ModuleType], None], module: ModuleType) -> None:
    own = {owner: SEAMS[owner] for owner in SEAMS if owner.partition(":")[0] == module.__name__}
    _gone.extend(seams.missing(own))
    if not _gone:
        patch(module)


def _named(args: Any, kwargs: Any, *leading: str) -> list[Any]:
    """The leading arguments of a call, which its caller may have passed either way."""
    return [*args[: len(leading)], *(kwargs[name] for name in leading[len(args) :])]


def _gate_every_request(module: ModuleType) -> None:
    """Retired when a plugin can validate and amend a request once its prompt is tokenised."""

    @_wrap(module.InputProcessor, "__init__")
    def initialise(original: Any, self: Any, args: Any, kwargs: Any) -> None:
        original(*args, **kwargs)
        self.probkv_gate = Gate(self.vllm_config, self.renderer.tokenizer)
        if self.probkv_gate.enabled:
            metrics().expect_presets(server_options(self.vllm_config).presets)

    @_wrap(module.InputProcessor, "process_inputs")
    def process_inputs(original: Any, self: Any, args: Any, kwargs: Any) -> Any:
        request = original(*args, **kwargs)
        if request.sampling_params is not None:
            _, prompt, params = _named(args, kwargs, "request_id", "prompt", "params")
            self.probkv_gate.stamp(request, prompt, params)
        return request


def _note_each_engine(module: ModuleType) -> None:
    """Retired when the frontend keeps what each engine says as it starts, and not just sums."""

    @_wrap(module.MPClient, "_apply_ready_response")
    def apply_ready_response(original: Any, self: Any, args: Any, kwargs: Any) -> None:
        original(*args, **kwargs)
        (payload,) = _named(args, kwargs, "payload")
        if is_selected(self.vllm_config) and payload:
            note_engine(self.vllm_config, payload)


def _refuse_early_and_collect_reports(module: ModuleType) -> None:
    """Retired when `generate` validates before it is iterated, which is after a stream's 200,
    and the routes pass on what a plugin adds to an output."""

    @_wrap(module.AsyncLLM, "generate")
    def generate(original: Any, self: Any, args: Any, kwargs: Any) -> Any:
        prompt, params = _named(args, kwargs, "prompt", "sampling_params")
        self.input_processor.probkv_gate.check(prompt, params)
        results = original(*args, **kwargs)
        call = Call.current()
        return call.collect(results, params.n) if call and call.ask else results


def _locate_messages(module: ModuleType) -> None:
    """Retired when the renderer says which tokens each message became."""

    @_wrap(module.BaseRenderer, "render_chat")
    def render_chat(original: Any, self: Any, args: Any, kwargs: Any) -> Any:
        if not is_selected(self.config):
            return original(*args, **kwargs)
        return conversation.render(original, self, *args, **kwargs)

    @_wrap(module.BaseRenderer, "render_chat_async")
    def render_chat_async(original: Any, self: Any, args: Any, kwargs: Any) -> Any:
        if not is_selected(self.config):
            return original(*args, **kwargs)
        return conversation.render_async(original, self, *args, **kwargs)


def _latch_reports(module: ModuleType) -> None:
    """Retired when `EngineCoreOutput` has a field for plugins that reaches `CompletionOutput`."""

    @_wrap(module.OutputProcessor, "process_outputs")
    def process_outputs(original: Any, self: Any, args: Any, kwargs: Any) -> Any:
        (engine_outputs,) = _named(args, kwargs, "engine_core_outputs")
        outputs.latch(engine_outputs, self.request_states)
        return original(*args, **kwargs)

    @_wrap(module.OutputProcessor, "update_scheduler_stats")
    def update_scheduler_stats(original: Any, _: Any, args: Any, kwargs: Any) -> None:
        outputs.read_gauges(*_named(args, kwargs, "scheduler_stats"))
        original(*args, **kwargs)

    @_wrap(module.RequestState, "_new_completion_output")
    def new_completion_output(original: Any, self: Any, args: Any, kwargs: Any) -> Any:
        completion = original(*args, **kwargs)
        outputs.deliver(self, completion)
        return completion


def _carry_reports(module: ModuleType) -> None:
    """Retired with `_latch_reports`."""
    module.CompletionOutput.kv_compression = None

    @_wrap(module.RequestOutput, "add")
    def add(original: Any, self: Any, args: Any, kwargs: Any) -> None:
        original(*args, **kwargs)
        (later,) = _named(args, kwargs, "next_output")
        outputs.merge(self.outputs, later.outputs)


def _keep_offline_beams_plain(module: ModuleType) -> None:
    """Each step of a beam is a new request, which the server's default would compress anew.

    Retired when beam search runs inside the engine.
    """

    @_wrap(module.BeamSearchOfflineMixin, "beam_search")
    def beam_search(original: Any, _: Any, args: Any, kwargs: Any) -> Any:
        with Call(ask=None):
            return original(*args, **kwargs)


def _serve(original: Any, handler: Any, args: Any, kwargs: Any) -> Any:
    return serving.serve(original, handler, *args, **kwargs)


def _serve_chat(module: ModuleType) -> None:
    """Retired, like the next four, when a plugin can add fields to requests and responses.

    Anthropic's and Cohere's routes come through here too.
    """
    _wrap(module.OpenAIServingChat, "create_chat_completion")(_serve)


def _serve_chat_batches(module: ModuleType) -> None:
    _wrap(module.OpenAIServingChatBatch, "create_batch_chat_completion")(_serve)


def _serve_completions(module: ModuleType) -> None:
    _wrap(module.OpenAIServingCompletion, "create_completion")(_serve)


def _serve_responses(module: ModuleType) -> None:
    responses = module.OpenAIServingResponses
    _wrap(responses, "create_responses")(_serve)

    # Streamed, stored and background responses are all built by this one method.
    @_wrap(responses, "responses_full_generator")
    async def full_generator(original: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return serving.report_at_top_level(await original(*args, **kwargs))

    # This route does not even call `generate` before its stream has started.
    @_wrap(responses, "_generate_with_builtin_tools")
    def generate(original: Any, self: Any, args: Any, kwargs: Any) -> Any:
        _, prompt, params = _named(args, kwargs, "request_id", "engine_input", "sampling_params")
        serving.gate_of(self).check(prompt, params)
        return original(*args, **kwargs)


def _serve_messages(module: ModuleType) -> None:
    @_wrap(module.AnthropicServingMessages, "messages_full_converter")
    def full_converter(original: Any, _: Any, args: Any, kwargs: Any) -> Any:
        (completion,) = _named(args, kwargs, "generator")
        return serving.report_in_message(original(*args, **kwargs), completion)


def _keep_marks_of_items(module: ModuleType) -> None:
    """Retired, like the next, when an input item's unknown keys reach the message that it makes."""

    @_wrap(module, "_construct_message_from_response_item")
    def construct_message(original: Any, _: Any, args: Any, kwargs: Any) -> Any:
        message = original(*args, **kwargs)
        item, previous = _named(args, {"prev_msg": None} | kwargs, "item", "prev_msg")
        conversions.carry_from_item(item, previous if message is None else message)
        return message


def _keep_marks_of_agents(module: ModuleType) -> None:
    @_wrap(module.ResponsesRequest, "_agent_message_to_user_message")
    def to_user_message(original: Any, _: Any, args: Any, kwargs: Any) -> Any:
        message = original(*args, **kwargs)
        (item,) = _named(args, kwargs, "item")
        conversions.carry_from_item(item, message)
        return message


def _list_presets(module: ModuleType) -> None:
    """Retired when a plugin can add names for a model."""

    @_wrap(module.OpenAIServingModels, "show_available_models")
    async def show_available_models(original: Any, self: Any, args: Any, kwargs: Any) -> Any:
        return serving.with_presets(await original(*args, **kwargs), serving.gate_of(self))


def _extend_the_app(module: ModuleType) -> None:
    """Retired when endpoint plugins load by default, and can add a dependency to vLLM's routes."""

    @_wrap(module, "register_api_routers")
    def register_api_routers(original: Any, _: Any, args: Any, kwargs: Any) -> None:
        from probkv_vllm.server import liveness, openapi, routes, splicing

        _, app = _named(args, kwargs, "args", "app")
        routes.guard(app)
        openapi.extend(app)
        app.add_middleware(splicing.SpliceReports)
        app.include_router(liveness.router)
        original(*args, **kwargs)


def _ask_for_the_key(module: ModuleType) -> None:
    """Retired when vLLM's API key covers every route that is not named as open."""

    @_wrap(module.AuthenticationMiddleware, "__call__")
    def authenticate(original: Any, self: Any, args: Any, kwargs: Any) -> Any:
        from probkv_vllm.server import access

        scope, receive, send = _named(args, kwargs, "scope", "receive", "send")
        if access.is_refused(scope, self.verify_token):
            return access.unauthorized()(scope, receive, send)
        return original(*args, **kwargs)
