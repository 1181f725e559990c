"""What the frontend leans on in vLLM, so that an upgrade fails here first."""

import inspect
import pkgutil
import subprocess
import sys
from dataclasses import MISSING, fields

import msgspec
import pytest
from wrapt import FunctionWrapper

from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.protocol.frontend import ENGINE, EngineInfo
from probkv_vllm.server import compat
from probkv_vllm.server.gate import Gate
from probkv_vllm.server.seams import SEAMS
from tests.cache.test_store import GEOMETRY

OPENAI = "vllm.entrypoints.openai"


@pytest.fixture(scope="module", autouse=True)
def installed():
    compat.install()
    compat.install()


def test_each_patched_function_is_a_seam_and_is_patched_once():
    patched = list(patches())
    for owner, name, member in patched:
        assert any(seam.startswith(f"{name}(") for seam in SEAMS[owner]), (owner, name)
        assert not isinstance(member.__wrapped__, FunctionWrapper)
    assert len(patched) == inspect.getsource(compat).count("_wrap(")


def patches():
    for owner in SEAMS:
        for name, member in vars(pkgutil.resolve_name(owner)).items():
            if isinstance(member, FunctionWrapper):
                yield owner, name, member


def test_a_patched_function_is_still_the_kind_that_it_was():
    from vllm.entrypoints.openai.chat_completion.serving import OpenAIServingChat
    from vllm.v1.engine.async_llm import AsyncLLM

    assert inspect.iscoroutinefunction(OpenAIServingChat.create_chat_completion)
    assert inspect.isasyncgenfunction(AsyncLLM.generate)


def test_every_patch_stands_aside_once_a_seam_has_gone(monkeypatch):
    from vllm import outputs

    applied, merged = [], []
    monkeypatch.setattr(compat, "_gone", [])
    monkeypatch.setattr(compat.outputs, "merge", lambda *args: merged.append(args))
    output = outputs.RequestOutput("id", None, [1], None, [], finished=False)
    output.add(output, aggregate=True)
    monkeypatch.delattr(outputs.CompletionOutput, "finished")
    compat._apply(applied.append, outputs)
    output.add(output, aggregate=True)
    assert (applied, len(merged)) == ([], 1)


def test_deltas_folded_for_a_slow_reader_keep_the_report():
    from vllm.outputs import CompletionOutput, RequestOutput

    def delta(*indices):
        completions = [CompletionOutput(index, "a", [1], None, None) for index in indices]
        return RequestOutput("id", None, [1], None, completions, finished=False)

    unread, last = delta(0, 1), delta(1)
    last.outputs[0].kv_compression = {"applied": True}
    unread.add(next_output=last, aggregate=True)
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
