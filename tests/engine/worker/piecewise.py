"""A CPU worker that compiles as a GPU's does: in pieces, with attention left between them."""

from vllm.compilation.passes.utility.fix_functionalization import FixFunctionalizationPass
from vllm.config import CompilationMode

from probkv_vllm.cpu_platform.worker import PortableCpuWorker


class PiecewiseWorker(PortableCpuWorker):
    def __init__(self, vllm_config, *args, **kwargs):
        # It only spares copies around CUDA's operators, and fails where they are not loaded.
        FixFunctionalizationPass.__call__ = lambda self, graph: None
        compilation = vllm_config.compilation_config
        compilation.mode, compilation.splitting_ops = CompilationMode.VLLM_COMPILE, None
        compilation.set_splitting_ops_for_v1(vllm_config.parallel_config.all2all_backend)
        compilation.post_init_cudagraph_sizes()
        super().__init__(vllm_config, *args, **kwargs)
