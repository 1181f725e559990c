"""Runs requests through vLLM's GPU model runner and our Triton kernels, and saves what came out.

A script, because Triton chooses its interpreter when vLLM is first imported. Without a GPU, decode
steps go through a stand-in for a CUDA graph, and plain prefills through one for FlashAttention.
"""

import json
import sys
from collections import Counter, defaultdict
from pathlib import Path

import pytest
import torch
from triton.runtime.interpreter import GridExecutor
from vllm import LLM, SamplingParams
from vllm.config import CUDAGraphMode, set_current_vllm_config
from vllm.forward_context import set_forward_context
from vllm.platforms import current_platform
from vllm.utils import gpu_sync_debug
from vllm.v1.worker.gpu import cudagraph_utils
from vllm.v1.worker.gpu.cudagraph_utils import BatchExecutionDescriptor, prepare_inputs_to_capture

from probkv_vllm.cache.eviction import Evictor
from probkv_vllm.cache.fused import FusedEvictor
from probkv_vllm.engine.worker import native
from probkv_vllm.engine.worker.replay import Replayer
from probkv_vllm.kernels.gpu.decode_scoring import DecodeScorer
from tests.support import flash_attention

ROWS = 6
# The model's own tensors, and a call's scratch. A real graph fixes their addresses itself.
ACTIVATIONS = {"query", "key", "value", "out", "rest", "runs", "centred"}


class PretendGraph:
    """Like a graph, it replays only what existed at capture: that metadata, and those buffers."""

    def __init__(self, runner):
        self.runner, self.launches, self.rows = runner, Counter(), set()
        self.captured = prepare_inputs_to_capture(
            ROWS,
            ROWS,
            runner.model_state,
            runner.input_buffers,
            runner.block_tables,
            runner.attn_groups,
            runner.kv_cache_config,
            full_cudagraph=True,
        )
        self.replay()
        self.eager = runner.cudagraph_manager.dispatch
        runner.cudagraph_manager.dispatch = self.dispatch
        runner.cudagraph_manager.run_fullgraph = self.replay

    def dispatch(self, rows, tokens, uniform_tokens, **options):
        if uniform_tokens != 1:
            return self.eager(rows, tokens, uniform_tokens, **options)
        self.rows.add(rows)
        return BatchExecutionDescriptor(CUDAGraphMode.FULL, ROWS, ROWS, uniform_token_count=1)

    def replay(self, descriptor=None):
        launches, launch = [], GridExecutor.__call__

        def record(executor, *args, **kwargs):
            named = dict(zip(executor.arg_names, args, strict=False)) | kwargs
            fixed = [_identity(value) for name, value in named.items() if name not in ACTIVATIONS]
            launches.append(repr((executor.fn.__name__, executor.grid, fixed)))
            return launch(executor, *args, **kwargs)

        runner, (metadata, slots) = self.runner, self.captured
        inputs = runner.input_buffers
        GridExecutor.__call__ = record
        try:
            with (
                set_forward_context(metadata, runner.vllm_config, slot_mapping=slots),
                NoHostReads(),
            ):
                return runner.model(inputs.input_ids[:ROWS], inputs.positions[:ROWS])
        finally:
            GridExecutor.__call__ = launch
            self.launches[tuple(launches)] += 1


class NoHostReads(torch.overrides.TorchFunctionMode):
    """What would make the host wait for the device, and so cannot be captured."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        reads = {"item", "tolist", "nonzero", "__bool__", "__int__", "__index__", "__float__"}
        assert function.__name__ not in reads, f"{function.__name__} in a decode step"
        return function(*args, **(kwargs or {}))


def _identity(value):
    if isinstance(value, torch.Tensor):
        return value.data_ptr(), value.shape, value.stride()
    return [_identity(each) for each in value] if isinstance(value, tuple) else value


def _generate(llm, requests):
    parameters = [
        SamplingParams(
            temperature=0,
            logprobs=0,
            ignore_eos=True,
            max_tokens=max_tokens,
            extra_args={"kv_compression": compression},
        )
        for _, compression, max_tokens in requests
    ]
    prompts = [{"prompt_token_ids": prompt} for prompt, _, _ in requests]
    choices = [each.outputs[0] for each in llm.generate(prompts, parameters, use_tqdm=False)]
    return [
        {
            "tokens": list(choice.token_ids),
            "logprobs": [
                each[t].logprob for t, each in zip(choice.token_ids, choice.logprobs, strict=True)
            ],
            "report": getattr(choice, "kv_compression", None),
        }
        for choice in choices
    ]


def _pool(dtype):
    """Only a pool of no given size is extensible. Given bytes, vLLM measures no free memory, which
    other tests on the GPU would disturb."""
    fixed = {"num_gpu_blocks_override": 40}
    if not torch.cuda.is_available():
        return fixed
    share = {"gpu_memory_utilization": 8 * 2**30 / current_platform.get_device_total_memory()}
    return share | (fixed | {"kv_cache_memory_bytes": 2**24} if dtype == "float32" else {})


def _pretend_to_have_a_gpu():
    """With FlashAttention for float32, and a check for waits that has nothing to find."""
    patch = pytest.MonkeyPatch()
    flash_attention.stand_in(patch, version=3)
    patch.setattr(native, "_flash_version", lambda *_: 3)
    patch.setattr(gpu_sync_debug, "_SYNC_CHECK_MODE", "error")
    patch.setattr(gpu_sync_debug, "_sync_check_enabled", True)
    patch.setattr(torch.cuda, "get_sync_debug_mode", lambda: 0)
    patch.setattr(torch.cuda, "set_sync_debug_mode", lambda mode: None)


def _note_calls(owner, name, calls):
    """For each, whether vLLM would have caught the host waiting for the device."""
    function = getattr(owner, name)

    def noted(*args, **kwargs):
        calls[owner.__name__].append(gpu_sync_debug._active_check_mode() == "error")
        return function(*args, **kwargs)

    setattr(owner, name, noted)


def main(model, dtype, requests_file, results_file):
    requests = json.loads(Path(requests_file).read_text())
    if not torch.cuda.is_available():
        _pretend_to_have_a_gpu()
    llm = LLM(
        model,
        attention_backend="probkv",
        dtype=dtype,
        max_model_len=256,
        max_num_seqs=ROWS,
        max_num_batched_tokens=64,
        **_pool(dtype),
    )
    core = llm.llm_engine.engine_core.engine_core
    runner = core.model_executor.driver_worker.worker.model_runner
    with torch.inference_mode():
        for layer in runner.kv_caches:
            layer.fill_(torch.nan)
        graph = None if torch.cuda.is_available() else PretendGraph(runner)

    calls, ((group,),) = defaultdict(list), runner.attn_groups
    flash = group.get_metadata_builder()._group.native
    _note_calls(Evictor, "run", calls)
    _note_calls(FusedEvictor, "evict", calls)
    _note_calls(Replayer, "run", calls)
    _note_calls(DecodeScorer, "score", calls)
    _note_calls(native.NativePrefill, "for_step", calls)

    scorer = group.get_metadata_builder()._scorer
    replay, scored_in_graph = runner.cudagraph_manager.run_fullgraph, []

    def replay_and_note(*args):
        scored_in_graph.append(bool(scorer._decodes))
        return replay(*args)

    runner.cudagraph_manager.run_fullgraph = replay_and_note

    # Once, midway through the rolling request's decode, preempt all that are running.
    schedule, preempted = core.scheduler.schedule, []

    def schedule_with_a_preemption(*args):
        running = core.scheduler.running
        if not preempted and any(request.num_output_tokens == 12 for request in running):
            preempted.extend(request.request_id for request in running)
            core.scheduler.reset_prefix_cache(reset_running_requests=True)
        return schedule(*args)

    core.scheduler.schedule = schedule_with_a_preemption
    answers = _generate(llm, requests)
    # The rolling request comes last. Its earlier evictions are those of its prefixes.
    prompt, compression, _ = requests[-1]
    tokens = prompt + answers[-1]["tokens"]
    earlier = _generate(llm, [(tokens[: point + 1], compression, 1) for point in (64, 80)])
    results = {
        "answers": answers,
        "earlier_reports": [answer["report"] for answer in earlier],
        "preempted": len(preempted),
        "classes": [
            kind.__name__ for each in (runner, core.scheduler) for kind in type(each).__mro__
        ],
        "native": flash and flash.name,
        "calls": calls,
        "replays": len(scored_in_graph),
        "replays_that_score": sum(scored_in_graph),
        "extensible": getattr(runner, "extensible_kv_cache", None) is not None,
        "graph": graph and {"rows": sorted(graph.rows), "launches": list(graph.launches.items())},
    }
    with set_current_vllm_config(runner.vllm_config):
        runner.compilation_config.max_cudagraph_capture_size = ROWS
        cudagraph_utils._init_minimal_kv_cache_for_profiling(runner)
    (trial,) = runner.kv_cache_config.kv_cache_groups
    results["manager_for_profiling"] = trial.manager_cls.__name__
    Path(results_file).write_text(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
