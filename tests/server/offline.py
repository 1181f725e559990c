"""Uses `vllm.LLM` as a script would, and prints what it saw. The model is the one argument."""

import json
import sys

import torch
from prometheus_client import REGISTRY
from vllm import LLM, SamplingParams
from vllm.exceptions import VLLMValidationError
from vllm.sampling_params import BeamSearchParams

from probkv_vllm.protocol import frontend

TEXT = "The quick brown fox jumps over the lazy dog. " * 8


def params(compression, **settings):
    settings = {"max_tokens": 2, "temperature": 0} | settings
    return SamplingParams(extra_args={"kv_compression": compression}, **settings)


def reports(results):
    return [output.kv_compression for result in results for output in result.outputs]


def refusal(action):
    try:
        action()
    except VLLMValidationError as error:
        return str(error)


def admitted(llm, prompt, settings, **flags):
    """What the engine would be sent. Not every engine can run every kind of input."""
    process = llm.llm_engine.input_processor.process_inputs
    request = process("0", prompt, settings, ("generate",), **flags)
    return json.loads(request.sampling_params.extra_args[frontend.ASK])


def beam_search_evictions(llm):
    before = REGISTRY.get_sample_value("probkv:eviction_seconds_count")
    llm.beam_search([{"prompt": TEXT}], BeamSearchParams(beam_width=2, max_tokens=2))
    return REGISTRY.get_sample_value("probkv:eviction_seconds_count") - before


def observe(llm):
    shared = params({"ratio": 0.75, "evict_at": -1}, n=2, temperature=1, skip_clone=True)
    chat = [{"role": "system", "content": "x" * 40}, {"role": "user", "content": TEXT}]
    code = {"role": "user", "content": "The code is 4711.", "kv_compression": False}
    embeds = {"type": "embeds", "prompt_embeds": torch.zeros(300, 64)}
    endless = params({"max_entries": 64}, max_tokens=10**18, logit_bias={257: 100})
    return {
        "batch": reports(llm.generate([TEXT[:100], TEXT[:200]], shared)),
        "shared_afterwards": shared.extra_args,
        "off": reports(llm.generate(TEXT, params(False))),
        "default": reports(llm.generate(TEXT, SamplingParams(max_tokens=2))),
        "chat": reports(llm.chat(chat, params({"ratio": 0.5, "evict_after_message": 1}))),
        "marked": reports(llm.chat([code, chat[1]], params({"ratio": 0.75, "report": "entries"}))),
        "bad_mark": refusal(lambda: llm.chat([chat[1], code | {"kv_compression": 0.5}])),
        "endless": reports(llm.generate(TEXT, endless)),
        "bad": refusal(lambda: llm.generate(TEXT, params(75))),
        "embeds": refusal(lambda: admitted(llm, embeds, params(0.5))),
        "embeds_by_default": admitted(llm, embeds, params(None)),
        "streaming_input": refusal(lambda: admitted(llm, TEXT, params(0.5), resumable=True)),
        "beam_search_evictions": beam_search_evictions(llm),
    }


if __name__ == "__main__":
    llm = LLM(
        sys.argv[1],
        attention_backend="probkv",
        additional_config={"probkv": {"default": {"ratio": 0.5, "preset": "recent"}}},
        dtype="float32",
        num_gpu_blocks_override=520,
    )
    print("SEEN", json.dumps(observe(llm)))
