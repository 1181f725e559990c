"""The worker: vLLM's own for a CPU, given its missing operators and a share of the machine."""

from copy import copy
from typing import Any

import torch
from vllm.config import CompilationMode, VllmConfig
from vllm.logger import init_logger
from vllm.v1.worker.cpu_worker import CPUWorker

from probkv_vllm import seams
from probkv_vllm.cpu_platform import compat, interpreting, ops, resources
from probkv_vllm.cpu_platform.seams import RECURRENT, SEAMS

logger = init_logger(f"vllm.{__name__}")

_NAN_BYTE = 0xFF  # In every floating-point type, so that to read what was discarded cannot pass.


class PortableCpuWorker(CPUWorker):
    def __init__(self, vllm_config: VllmConfig, *args: Any, **kwargs: Any) -> None:
        seams.check(SEAMS)
        ops.supply_missing()
        compat.avoid_amx_kernels()
        compat.use_fast_linear(vllm_config.model_config.dtype)
        compat.keep_threads_after_loading()
        if interpreting():
            compat.mend_the_interpreter()
        if vllm_config.model_config.is_hybrid:
            seams.check(RECURRENT)
            compat.use_our_delta_rule()
            compat.promise_no_checkpoints()
        # vLLM would give each data-parallel rank a NUMA node of its own; ours share the machine.
        vllm_config.parallel_config.assigned_physical_gpu_ids = None
        super().__init__(vllm_config, *args, **kwargs)

        torch.set_num_threads(resources.threads(vllm_config))
        if not self._compiles():
            # vLLM compiles some helpers, such as logprobs, in any mode. That needs a C++ compiler.
            torch.compiler.set_stance("force_eager")

    def determine_available_memory(self) -> int:
        cache = self.cache_config
        if cache.kv_cache_memory_bytes is not None or cache.gpu_memory_utilization is not None:
            return super().determine_available_memory()
        if self._should_warm_up_model():
            self.model_runner.warming_up_model()
        size = resources.pool_bytes(self.vllm_config)
        if cache.num_gpu_blocks_override is None:
            logger.info("KV cache: %.2f GiB. Change it with --kv-cache-memory-bytes.", size / 2**30)
        return size

    def compile_or_warm_up_model(self) -> Any:
        # vLLM warms up with `max_num_seqs` requests, and two load every kernel just as well.
        runner = self.model_runner
        few = copy(runner.scheduler_config)
        few.max_num_seqs = min(few.max_num_seqs, 2)
        real, runner.scheduler_config = runner.scheduler_config, few
        try:
            return super().compile_or_warm_up_model()
        finally:
            runner.scheduler_config = real

    def sleep(self, level: int = 1) -> None:
        """The weights are in RAM already, so only the cache is lost."""
        self.discard(("kv_cache",))

    def wake_up(self, tags: list[str] | None = None) -> None:
        """Nothing was moved."""

    def discard(self, tags: tuple[str, ...]) -> None:
        if "kv_cache" in tags:
            caches = [cache.untyped_storage() for cache in self.model_runner.kv_caches]
            for storage in {storage.data_ptr(): storage for storage in caches}.values():
                storage.fill_(_NAN_BYTE)

    def _should_warm_up_model(self) -> bool:
        """A batch of the largest size takes many seconds, and only a compiler gains from it."""
        return self._compiles()

    def _compiles(self) -> bool:
        return self.compilation_config.mode != CompilationMode.NONE
