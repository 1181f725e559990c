"""What the frontend leans on in vLLM, so that an upgrade fails here first."""

import inspect
import pkgutil
import subprocess
import sys
from dataclasses import MISSING, fields

import msgspec
import pytest

from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.protocol.frontend import ENGINE, EngineInfo
from probkv_vllm.server import compat
from probkv_vllm.server.gate import Gate
from tests.cache.test_store import GEOMETRY

OPENAI = "vllm.entrypoints.openai"
# Each function, and the parameters that we name or take by position.
PATCHED = {
    "vllm.v1.engine.input_processor:InputProcessor.__init__": "self vllm_config",
    "vllm.v1.engine.input_processor:InputProcessor.process_inputs": "self request_id prompt params",
    "vllm.v1.engine.core_client:MPClient._apply_ready_response": "self payload",
    "vllm.v1.engine.async_llm:AsyncLLM.generate": "self prompt sampling_params",
    "vllm.renderers.base:BaseRenderer.render_chat": "self conversations chat_params tok_params",
    "vllm.renderers.base:BaseRenderer.render_chat_async": (
        "self conversations chat_params tok_params"
    ),
    "vllm.v1.engine.output_processor:OutputProcessor.process_outputs": "self engine_core_outputs",
    "vllm.v1.engine.output_processor:RequestState._new_completion_output": "self",
    "vllm.v1.engine.output_processor:OutputProcessor.update_scheduler_stats": (
        "self scheduler_stats"
    ),
    "vllm.entrypoints.anthropic.serving:AnthropicServingMessages.messages_full_converter": "self",
    f"{OPENAI}.models.serving:OpenAIServingModels.show_available_models": "self",
    "vllm.outputs:RequestOutput.add": "self next_output aggregate",
    "vllm.entrypoints.generate.beam_search.offline:BeamSearchOfflineMixin.beam_search": "self",
    f"{OPENAI}.chat_completion.serving:OpenAIServingChat.create_chat_completion": "self request",
    f"{OPENAI}.chat_completion.batch_serving:OpenAIServingChatBatch.create_batch_chat_completion": (
        "self request"
    ),
    f"{OPENAI}.completion.serving:OpenAIServingCompletion.create_completion": "self request",
    f"{OPENAI}.responses.serving:OpenAIServingResponses.create_responses": "self request",
    f"{OPENAI}.responses.serving:OpenAIServingResponses.responses_full_generator": "self",
    f"{OPENAI}.responses.serving:OpenAIServingResponses._generate_with_builtin_tools": (
        "self request_id engine_input sampling_params"
    ),
    "vllm.entrypoints.launchers.app:register_api_routers": "args app",
}
# Each class, and the attributes that it must set on itself.
READ = {
    "vllm.renderers.base:BaseRenderer": "config _executor",
    "vllm.v1.engine.async_llm:AsyncLLM": "input_processor",
    "vllm.v1.engine.output_processor:OutputProcessor": "request_states",
    "vllm.entrypoints.generate.base.serving:GenerateBaseServing": "engine_client",
    f"{OPENAI}.models.serving:OpenAIServingModels": "lora_requests engine_client",
}


@pytest.fixture(scope="module", autouse=True)
def installed():
    compat.install()
    compat.install()


@pytest.mark.parametrize("name", PATCHED)
def test_each_function_is_patched_once_and_has_the_parameters_that_we_use(name):
    original = pkgutil.resolve_name(name).__wrapped__
    assert original.__code__.co_filename != compat.__file__
    expected = PATCHED[name].split()
    assert list(inspect.signature(original).parameters)[: len(expected)] == expected


@pytest.mark.parametrize("name", READ)
def test_each_class_has_the_attributes_that_we_read(name):
    assert set(READ[name].split()) <= set(pkgutil.resolve_name(name).__init__.__code__.co_names)


def test_deltas_folded_for_a_slow_reader_keep_the_report():
    from vllm.outputs import CompletionOutput, RequestOutput

    def delta(*indices):
        completions = [CompletionOutput(index, "a", [1], None, None) for index in indices]
        return RequestOutput("id", None, [1], None, completions, finished=False)

    unread, last = delta(0, 1), delta(1)
    last.outputs[0].kv_compression = {"applied": True}
    unread.add(last, aggregate=True)
    assert [output.kv_compression for output in unread.outputs] == [None, {"applied": True}]


def test_patches_wait_for_their_modules():
    """So that a worker never loads the HTTP stack."""
    script = "import sys, probkv_vllm.plugin as p; p.register(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "probkv_vllm.server.compat" in loaded
    assert f"{OPENAI}.chat_completion.serving" not in loaded


def test_a_request_must_fit_the_smallest_data_parallel_engine(tiny_llama):
    from vllm import EngineArgs, SamplingParams
    from vllm.exceptions import VLLMValidationError
    from vllm.v1.engine import EngineCoreReadyResponse
    from vllm.v1.engine.core_client import MPClient

    arguments = EngineArgs(model=tiny_llama, attention_backend="probkv", skip_tokenizer_init=True)
    client = object.__new__(MPClient)
    client.vllm_config = arguments.create_engine_config()
    client._effective_attention_block_sizes = set()
    required = (field for field in fields(EngineCoreReadyResponse) if field.default is MISSING)
    ready = {field.name: field.type() for field in required if field.type in (int, str, bool)}
    ready |= {"max_model_len": 1024, "block_size": 16, "dp_stats_address": None}
    info = EngineInfo(geometry=GEOMETRY, capabilities=Capabilities())
    ready["cache_config_info"] = {ENGINE: info.model_dump_json()}
    for blocks in (90, 11):
        client._apply_ready_response(msgspec.msgpack.encode(ready | {"num_gpu_blocks": blocks}))
    gate, params = Gate(client.vllm_config), SamplingParams(max_tokens=1)
    gate.check({"type": "token", "prompt_token_ids": [1] * 160}, params)
    with pytest.raises(VLLMValidationError, match="KV cache of 160 tokens"):
        gate.check({"type": "token", "prompt_token_ids": [1] * 161}, params)
