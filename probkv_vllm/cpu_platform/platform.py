"""The platform: which defaults, worker and attention vLLM uses on a CPU."""

import os
from typing import TYPE_CHECKING

import psutil
from vllm.platforms.cpu import CpuPlatform

from probkv_vllm.cpu_platform import compat, interpreting
from probkv_vllm.engine.names import BACKEND, BACKEND_CLASS

# vLLM imports this file while `current_platform` is unresolved, and its config needs that.
if TYPE_CHECKING:
    from argparse import ArgumentParser

    from torch.types import Device
    from vllm.config import VllmConfig
    from vllm.v1.attention.backends.registry import AttentionBackendEnum
    from vllm.v1.attention.selector import AttentionSelectorConfig

WORKER = "probkv_vllm.cpu_platform.worker.PortableCpuWorker"


class PortableCpuPlatform(CpuPlatform):
    """vLLM's CPU platform, less its need for compiled operators, a compiler and Triton."""

    @classmethod
    def import_kernels(cls) -> None:
        """The wheel has none for a CPU. The worker supplies those that it needs."""

    @classmethod
    def register_triton_kernel_overrides(cls) -> None:
        """vLLM's shrink the tiles for Triton's CPU compiler; the interpreter pays by the tile."""

    @classmethod
    def uses_standalone_cpu_model_runner(cls) -> bool:
        return not interpreting()

    def is_sleep_mode_available(self) -> bool:
        return True

    @classmethod
    def get_current_memory_usage(cls, device: "Device" = None) -> float:
        """This process's: the whole machine's would count other servers as our weights."""
        return psutil.Process().memory_info().rss

    @classmethod
    def get_attn_backend_cls(
        cls,
        selected_backend: "AttentionBackendEnum | None",
        attn_selector_config: "AttentionSelectorConfig",
        num_heads: int | None = None,
    ) -> str:
        _check_backend(selected_backend)
        return BACKEND_CLASS

    @classmethod
    def pre_register_and_update(cls, parser: "ArgumentParser | None" = None) -> None:
        compat.default_to_sync_scheduling()

    @classmethod
    def apply_config_platform_defaults(cls, vllm_config: "VllmConfig") -> None:
        from vllm.config import CompilationMode, CUDAGraphMode, VllmConfig
        from vllm.config.utils import is_runtime_default

        compilation = vllm_config.compilation_config
        compilation.cudagraph_mode = CUDAGraphMode.NONE
        default_level = vllm_config.optimization_level == VllmConfig.optimization_level
        if is_runtime_default(compilation.mode) and default_level:
            compilation.mode = CompilationMode.NONE
        # Each op's plain-torch form, in place of a compiled kernel that the wheel lacks.
        if not {"all", "none"} & set(compilation.custom_ops):
            compilation.custom_ops.append("none")

    @classmethod
    def check_and_update_config(cls, vllm_config: "VllmConfig") -> None:
        """Replaces vLLM's, which demands Triton, and a worker process with pinned threads."""
        from probkv_vllm.cpu_platform import resources

        _check_backend(vllm_config.attention_config.backend)
        _configure_compilation(vllm_config)
        resources.count_local_workers(vllm_config)

        parallel = vllm_config.parallel_config
        if parallel.worker_cls == "auto":
            parallel.worker_cls = WORKER
        if gibibytes := os.environ.get("VLLM_CPU_KVCACHE_SPACE"):
            vllm_config.cache_config.kv_cache_memory_bytes = int(gibibytes) << 30
        if (model := vllm_config.model_config) is not None and model.is_mm_prefix_lm:
            # An image's tokens see each other, so no chunk may end among them.
            scheduler = vllm_config.scheduler_config
            scheduler.disable_chunked_mm_input |= scheduler.is_multimodal_model
        if interpreting():
            vllm_config.kernel_config.enable_jit_warmup = False
        vllm_config.profiler_config.torch_profiler_dump_cuda_time_total = False
        _configure_openmp()


def _check_backend(backend: "AttentionBackendEnum | None") -> None:
    if backend is not None and backend.name != BACKEND:
        raise ValueError(
            f"--attention-backend {backend.name} cannot run here: vLLM found no GPU, and this "
            "build has no attention of its own for a CPU. Use --attention-backend probkv, or "
            "leave the flag out to serve without compression."
        )


def _configure_compilation(vllm_config: "VllmConfig") -> None:
    from vllm.config import CompilationMode

    compilation = vllm_config.compilation_config
    compilation.cudagraph_capture_sizes = []
    if vllm_config.lora_config is not None:
        # The CPU's LoRA layers branch on the batch, which one trace cannot follow.
        compilation.mode = CompilationMode.NONE
    elif compilation.mode == CompilationMode.VLLM_COMPILE:
        # That mode cuts the graph into pieces for CUDA graphs; a CPU wants it whole.
        compilation.mode = CompilationMode.DYNAMO_TRACE_ONCE
        compilation.ir_enable_torch_wrap = False
        # Inductor's compile pool cannot be started from a daemonic worker.
        os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")


def _configure_openmp() -> None:
    """Defaults for the engine's processes, which read them as they start."""
    # OpenMP's threads do not survive a fork.
    os.environ.setdefault("VLLM_WORKER_MULTIPROC_METHOD", "spawn")
    # vLLM's binding wants a NUMA node for each rank, and leaves a core of each idle.
    os.environ.setdefault("VLLM_CPU_OMP_THREADS_BIND", "nobind")
    # By default a thread spins for milliseconds at a barrier. When anything else is running, that
    # takes the core from the thread that it awaits, at each of a step's hundreds of barriers.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
