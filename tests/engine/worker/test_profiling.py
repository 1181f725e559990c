"""What the worker does inside vLLM's memory profile, which only a GPU server runs."""

from types import SimpleNamespace

import torch
from vllm import EngineArgs

from probkv_vllm.cache import store
from probkv_vllm.cache.shard import Shard
from probkv_vllm.engine import compat
from probkv_vllm.engine.config import geometry_of
from probkv_vllm.engine.worker.backend import Attention
from probkv_vllm.engine.worker.worker import EvictingWorker


def test_profile_is_followed_by_the_largest_evictions_that_are_admitted(tiny_llama, monkeypatch):
    config = EngineArgs(
        model=tiny_llama,
        attention_backend="probkv",
        dtype="float32",
        block_size=16,
        skip_tokenizer_init=True,
        additional_config={"probkv": {"max_global_entries": 4000}},
    ).create_engine_config()
    layer = SimpleNamespace(impl=Attention(num_heads=4, head_size=32, scale=1, num_kv_heads=2))
    config.compilation_config.static_forward_context["layer"] = layer
    worker = EvictingWorker()
    worker.vllm_config, worker.model_config = config, config.model_config
    worker.device = torch.device("cpu")
    worker._shard = lambda: Shard(geometry_of(config))
    worker.get_kv_cache_layer_configs = lambda: ["layer"]

    events, run = [], store.Evictor.run

    def record(packing):
        events.append((packing.order.options.scope, packing.order.eviction.point))
        return run(packing)

    monkeypatch.setattr(store.Evictor, "run", record)
    runner = SimpleNamespace(profile_run=lambda: events.append("profile"))
    compat.around_profile_run(runner, worker._worst_case_memory)
    runner.profile_run()
    assert events == ["profile", *[("layer", 8192)] * 2, *[("global", 1000)] * 2]
