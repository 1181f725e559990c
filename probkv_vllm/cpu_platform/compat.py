"""Every patch that the CPU platform makes to vLLM. Each may be applied any number of times.

vLLM is imported inside each patch, since this file loads while vLLM is choosing its platform.
"""

import functools
from typing import TYPE_CHECKING, Any

from probkv_vllm.cpu_platform import interpreting

if TYPE_CHECKING:
    import torch


@functools.cache
def default_to_sync_scheduling() -> None:
    """Schedule asynchronously only on request, or in the interpreter, which stands in for a GPU.

    A CPU has no device to overlap with, so it would only run a wasted step after each stop token.
    Retire when vLLM asks the platform for its defaults before it resolves `async_scheduling=None`.
    """
    from vllm.config import VllmConfig

    resolve = VllmConfig.__post_init__

    @functools.wraps(resolve)
    def post_init(config: Any) -> None:
        if config.scheduler_config.async_scheduling is None and not interpreting():
            config.scheduler_config.async_scheduling = False
        resolve(config)

    VllmConfig.__post_init__ = post_init


def avoid_amx_kernels() -> None:
    """Keep linear layers off the AMX kernels, which only vLLM's CPU build has.

    Retire when `check_cpu_sgl_kernel` checks that `convert_weight_packed` exists.
    """
    from vllm.model_executor.layers import utils

    utils.check_cpu_sgl_kernel = lambda n, k, dtype: False


def use_fast_linear(dtype: "torch.dtype") -> None:
    """Send unquantised linear layers, and the LM head, to our kernel where it beats torch's.

    Retire when a platform can choose its own in `dispatch_unquantized_gemm`.
    """
    from vllm.model_executor.layers import utils

    from probkv_vllm.cpu_platform.linear import beats_torch, linear

    if beats_torch(dtype):
        utils.cpu_unquantized_gemm = lambda layer, x, weight, bias=None: linear(x, weight, bias)


def use_our_delta_rule() -> None:
    """Replace the whole core of Qwen's linear attention, and not the seven operators that it calls.

    Which of them it calls depends on the CPU, and it allows only bfloat16.
    Retire when vLLM has a plain-torch form of the layer.
    """
    from torch import Tensor
    from vllm.model_executor.layers.mamba.ops.cpu import gdn_attention as gdn
    from vllm.utils.torch_utils import LayerNameType

    from probkv_vllm.cpu_platform.recurrent import GatedDeltaNet

    # torch takes the operator's schema from these annotations.
    def core(
        mixed_qkv: Tensor, b: Tensor, a: Tensor, core_attn_out: Tensor, layer_name: LayerNameType
    ) -> None:
        context = gdn.get_forward_context()
        layer = context.no_compile_layers[gdn._resolve_layer_name(layer_name)]
        if context.attn_metadata is not None:
            net = GatedDeltaNet(layer, gdn._conv_buffer_view(layer), mixed_qkv, b, a)
            net.run(context.attn_metadata[layer.prefix], core_attn_out)

    gdn.cpu_gdn_attention_core = core


def promise_no_checkpoints() -> None:
    """Have the scheduler end a prefill wherever a recurrent state is to be cached.

    vLLM's CPU kernel for the delta rule saves states in the middle of a prefill, and ours does not.
    Retire with `use_our_delta_rule`.
    """
    from vllm.model_executor.layers.mamba.gdn.qwen_gdn_linear_attn import QwenGatedDeltaNetAttention

    QwenGatedDeltaNetAttention.get_cache_checkpoint_alignment = lambda layer: None


def keep_threads_after_loading() -> None:
    """Skip the GPU worker's drop to one thread, which the CPU worker logs and then refuses.

    Retire when `Worker.load_model` leaves the threads alone on a CPU.
    """
    from vllm.v1.worker import gpu_worker

    gpu_worker.set_torch_threads_for_runtime = lambda: None


@functools.cache
def mend_the_interpreter() -> object:
    """Retire when Triton's interpreter computes in bfloat16 and fp8."""
    from probkv_vllm.kernels.gpu.interpreter import mend

    return mend()
