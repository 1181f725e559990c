"""What the CPU platform overrides or patches in vLLM. `compat.py` has the patches."""

from probkv_vllm.seams import Seams

_LAYERS = "vllm.model_executor.layers"

SEAMS: Seams = {
    "vllm.v1.worker.cpu_worker:CPUWorker": [
        "determine_available_memory()",
        "compile_or_warm_up_model()",
        "_should_warm_up_model()",
        "sleep(level)",
        "wake_up(tags)",
        "discard(tags)",
    ],
    "vllm.v1.worker.gpu_worker": ["set_torch_threads_for_runtime()"],
    f"{_LAYERS}.utils": ["check_cpu_sgl_kernel(n, k, dtype)", "cpu_unquantized_gemm(layer, x)"],
}

# Only a model with such layers imports them.
RECURRENT: Seams = {
    f"{_LAYERS}.mamba.ops.cpu.gdn_attention": [
        "cpu_gdn_attention_core(mixed_qkv, b, a, core_attn_out, layer_name)",
        "_resolve_layer_name()",
        "_conv_buffer_view(layer)",
    ],
    f"{_LAYERS}.mamba.gdn.qwen_gdn_linear_attn:QwenGatedDeltaNetAttention": [
        "get_cache_checkpoint_alignment()"
    ],
}
