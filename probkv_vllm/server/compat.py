"""Every patch to vLLM's frontend. Each says what upstream change would retire it.

A patch is applied when its module is imported, so a worker never loads the HTTP stack, and a
program that builds vLLM's serving classes itself gets the same behaviour as `vllm serve`.

The patches need each other, so all of them stand aside if one of their seams has gone. An engine
that selects probkv has then been stopped by `plugin.py`, and any other runs as if without us.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook

from probkv_vllm import seams
from probkv_vllm.engine.config import is_selected
from probkv_vllm.server import conversation, outputs, serving
from probkv_vllm.server.call import Call
from probkv_vllm.server.engines import note_engine
from probkv_vllm.server.gate import Gate
from probkv_vllm.server.seams import SEAMS

_OPENAI = "vllm.entrypoints.openai"
_gone: list[str] = []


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
        f"{_OPENAI}.models.serving": _list_presets,
        "vllm.entrypoints.anthropic.serving": _serve_messages,
        "vllm.entrypoints.launchers.app": _extend_the_app,
    }.items():
        register_post_import_hook(partial(_apply, patch), module)


def _apply(patch: Callable[[ModuleType], None], module: ModuleType) -> None:
    own = {owner: SEAMS[owner] for owner in SEAMS if owner.partition(":")[0] == module.__name__}
    _gone.extend(seams.missing(own))
    if not _gone:
        patch(module)


def _around(owner: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    """Replace `owner.name` with the decorated function, whose first argument is the original."""

    def replace(patch: Callable[..., Any]) -> None:
        original = getattr(owner, name)

        @wraps(original)
        def patched(*args: Any, **kwargs: Any) -> Any:
            return original(*args, **kwargs) if _gone else patch(original, *args, **kwargs)

        setattr(owner, name, patched)

    return replace


def _gate_every_request(module: ModuleType) -> None:
    """Retired when a plugin can validate and amend a request once its prompt is tokenised."""

    @_around(module.InputProcessor, "__init__")
    def initialise(original: Any, self: Any, *args: Any, **kwargs: Any) -> None:
        original(self, *args, **kwargs)
        self.probkv_gate = Gate(self.vllm_config, self.renderer.tokenizer)

    @_around(module.InputProcessor, "process_inputs")
    def process_inputs(
        original: Any, self: Any, request_id: str, prompt: Any, params: Any, *args: Any, **kw: Any
    ) -> Any:
        request = original(self, request_id, prompt, params, *args, **kw)
        if request.sampling_params is not None:
            self.probkv_gate.stamp(request, prompt, params)
        return request


def _note_each_engine(module: ModuleType) -> None:
    """Retired when the frontend keeps what each engine says as it starts, and not just sums."""

    @_around(module.MPClient, "_apply_ready_response")
    def apply_ready_response(original: Any, self: Any, payload: bytes) -> None:
        original(self, payload)
        if is_selected(self.vllm_config) and payload:
            note_engine(self.vllm_config, payload)


def _refuse_early_and_collect_reports(module: ModuleType) -> None:
    """Retired when `generate` validates before it is iterated, which is after a stream's 200,
    and the routes pass on what a plugin adds to an output."""

    @_around(module.AsyncLLM, "generate")
    def generate(
        original: Any, self: Any, prompt: Any, sampling_params: Any, *args: Any, **kwargs: Any
    ) -> Any:
        self.input_processor.probkv_gate.check(prompt, sampling_params)
        results = original(self, prompt, sampling_params, *args, **kwargs)
        call = Call.current()
        return call.collect(results, sampling_params.n) if call and call.ask else results


def _locate_messages(module: ModuleType) -> None:
    """Retired when the renderer says which tokens each message became."""

    @_around(module.BaseRenderer, "render_chat")
    def render_chat(original: Any, self: Any, *args: Any, **kwargs: Any) -> Any:
        if not is_selected(self.config):
            return original(self, *args, **kwargs)
        return conversation.render(original, self, *args, **kwargs)

    @_around(module.BaseRenderer, "render_chat_async")
    def render_chat_async(original: Any, self: Any, *args: Any, **kwargs: Any) -> Any:
        call = Call.current()
        if not (call and call.ask):
            return original(self, *args, **kwargs)
        return conversation.render_async(call.ask, original, self, *args, **kwargs)


def _latch_reports(module: ModuleType) -> None:
    """Retired when `EngineCoreOutput` has a field for plugins that reaches `CompletionOutput`."""

    @_around(module.OutputProcessor, "process_outputs")
    def process_outputs(
        original: Any, self: Any, engine_core_outputs: Any, *args: Any, **kwargs: Any
    ) -> Any:
        outputs.latch(engine_core_outputs, self.request_states)
        return original(self, engine_core_outputs, *args, **kwargs)

    @_around(module.OutputProcessor, "update_scheduler_stats")
    def update_scheduler_stats(original: Any, self: Any, scheduler_stats: Any) -> None:
        outputs.read_gauges(scheduler_stats)
        original(self, scheduler_stats)

    @_around(module.RequestState, "_new_completion_output")
    def new_completion_output(original: Any, self: Any, *args: Any, **kwargs: Any) -> Any:
        completion = original(self, *args, **kwargs)
        outputs.deliver(self, completion)
        return completion


def _carry_reports(module: ModuleType) -> None:
    """Retired with `_latch_reports`."""
    module.CompletionOutput.kv_compression = None

    @_around(module.RequestOutput, "add")
    def add(original: Any, self: Any, next_output: Any, aggregate: bool) -> None:
        original(self, next_output, aggregate)
        outputs.merge(self.outputs, next_output.outputs)


def _keep_offline_beams_plain(module: ModuleType) -> None:
    """Each step of a beam is a new request, which the server's default would compress anew.

    Retired when beam search runs inside the engine.
    """

    @_around(module.BeamSearchOfflineMixin, "beam_search")
    def beam_search(original: Any, *args: Any, **kwargs: Any) -> Any:
        with Call(ask=None):
            return original(*args, **kwargs)


def _serve_chat(module: ModuleType) -> None:
    """Retired, like the next four, when a plugin can add fields to requests and responses.

    Anthropic's and Cohere's routes come through here too.
    """
    _around(module.OpenAIServingChat, "create_chat_completion")(serving.serve)


def _serve_chat_batches(module: ModuleType) -> None:
    _around(module.OpenAIServingChatBatch, "create_batch_chat_completion")(serving.serve)


def _serve_completions(module: ModuleType) -> None:
    _around(module.OpenAIServingCompletion, "create_completion")(serving.serve)


def _serve_responses(module: ModuleType) -> None:
    responses = module.OpenAIServingResponses
    _around(responses, "create_responses")(serving.serve)
    # Streamed, stored and background responses are all built by this one method.
    _around(responses, "responses_full_generator")(serving.report_at_top_level)

    # This route does not even call `generate` before its stream has started.
    @_around(responses, "_generate_with_builtin_tools")
    def generate(original: Any, self: Any, **kwargs: Any) -> Any:
        serving.gate_of(self).check(kwargs["engine_input"], kwargs["sampling_params"])
        return original(self, **kwargs)


def _serve_messages(module: ModuleType) -> None:
    _around(module.AnthropicServingMessages, "messages_full_converter")(serving.report_in_message)


def _list_presets(module: ModuleType) -> None:
    """Retired when a plugin can add names for a model."""
    _around(module.OpenAIServingModels, "show_available_models")(serving.list_presets)


def _extend_the_app(module: ModuleType) -> None:
    """Retired when endpoint plugins load by default, and can add a dependency to vLLM's routes."""

    @_around(module, "register_api_routers")
    def register_api_routers(original: Any, args: Any, app: Any, *rest: Any, **kw: Any) -> None:
        from probkv_vllm.server import openapi, routes, splicing

        routes.guard(app)
        openapi.extend(app)
        app.add_middleware(splicing.SpliceReports)
        original(args, app, *rest, **kw)
