"""What a command line resolves to on the CPU platform."""

import os

import pytest
import torch
from vllm.config import CompilationMode
from vllm.engine.arg_utils import EngineArgs
from vllm.platforms import current_platform

from probkv_vllm.cpu_platform import resources
from probkv_vllm.cpu_platform.platform import WORKER, PortableCpuPlatform

GIB = 2**30

pytestmark = pytest.mark.skipif(
    not isinstance(current_platform, PortableCpuPlatform), reason="vLLM has a platform of its own"
)


@pytest.fixture
def configure(tiny_llama, monkeypatch):
    ours = ("TRITON_INTERPRET", "OMP_", "GOMP_", "VLLM_CPU_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    monkeypatch.setattr(os, "environ", environment)
    return lambda **options: EngineArgs(model=tiny_llama, **options).create_engine_config()


def test_the_default_is_one_eager_synchronous_process(configure):
    config = configure()
    assert config.compilation_config.mode == CompilationMode.NONE
    assert config.scheduler_config.async_scheduling is False
    assert config.parallel_config.distributed_executor_backend == "uni"
    assert config.parallel_config.worker_cls == WORKER
    assert current_platform.uses_standalone_cpu_model_runner()


@pytest.mark.parametrize("asked", [{"optimization_level": 3}, {"compilation_config": {"mode": 3}}])
def test_compilation_is_there_on_request(configure, asked):
    assert configure(**asked).compilation_config.mode == CompilationMode.DYNAMO_TRACE_ONCE


def test_explicit_choices_are_kept(configure):
    os.environ.update(OMP_WAIT_POLICY="ACTIVE", VLLM_CPU_KVCACHE_SPACE="3")
    config = configure(async_scheduling=True, worker_cls="my.Worker")
    assert config.scheduler_config.async_scheduling
    assert config.parallel_config.worker_cls == "my.Worker"
    assert config.cache_config.kv_cache_memory_bytes == 3 * GIB
    assert "GOMP_SPINCOUNT" not in os.environ


def test_the_interpreter_stands_in_for_a_gpu(configure):
    os.environ["TRITON_INTERPRET"] = "1"
    config = configure()
    assert not current_platform.uses_standalone_cpu_model_runner()
    assert config.scheduler_config.async_scheduling
    assert not config.kernel_config.enable_jit_warmup


def test_another_backend_is_refused_with_the_way_out(configure):
    with pytest.raises(ValueError, match=r"FLASH_ATTN cannot run here.*--attention-backend probkv"):
        configure(attention_backend="FLASH_ATTN")


@pytest.mark.parametrize(("quota", "threads"), [(64, 4), (8, 2), (2, 1)])
def test_ranks_share_the_cores(configure, monkeypatch, quota, threads):
    config = configure(tensor_parallel_size=2, data_parallel_size=2)
    # As vLLM does in each engine of a dense model.
    config.parallel_config.data_parallel_size_local = 1
    resources.count_local_workers(config)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 16)
    monkeypatch.setattr(resources, "available_cpu_count", lambda: quota)
    assert resources.threads(config) == threads
    os.environ["OMP_NUM_THREADS"] = "16"
    assert resources.threads(config) == 16


@pytest.mark.parametrize(
    ("request_gib", "free_gib", "pool_gib"),
    [(1 / 256, 100, 0.5), (0.25, 100, 2), (4, 100, 8), (4, 5, 4)],
)
def test_the_default_pool_is_modest(configure, monkeypatch, request_gib, free_gib, pool_gib):
    config = configure(dtype="bfloat16")
    # A token takes 2 layers × 2 heads × (32 + 32) × 2 bytes.
    config.model_config.max_model_len = int(request_gib * GIB) // 512
    monkeypatch.setattr(resources, "get_available_memory", lambda: free_gib * GIB)
    assert resources.pool_bytes(config) == pool_gib * GIB
