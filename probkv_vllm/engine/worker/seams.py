"""What a worker's process overrides, patches or reads in vLLM.

The platform chooses the classes of the worker and of the model runner.
"""

from probkv_vllm.seams import Seams

WORKER = [
    "init_device()",
    "initialize_from_config(kv_cache_config)",
    "execute_model(scheduler_output)",
    "sample_tokens(grammar_output)",
    "_pp_transport",
]

RUNNER = [
    "gather_batch_req_state(scheduler_output, dummy_run)",
    "get_kv_cache_layer_configs()",
    "profile_run()",
    "_set_active_loras(prompt_lora_mapping, token_lora_mapping, lora_requests)",
    "attn_groups",
    "req_states",
    "is_first_pp_rank",
]

SEAMS: Seams = {
    "vllm.v1.worker.gpu.model_runner:BatchReqState": [
        "req_ids",
        "num_scheduled_tokens",
        "idx_mapping_np",
        "decode_graph_eligible",
    ],
    "vllm.distributed.parallel_state:GroupCoordinator": ["group_ranks", "cpu_timeout"],
    "vllm.distributed.pp_transport:PPTransport": ["wait_sends()"],
    "vllm.v1.outputs:AsyncModelRunnerOutput": ["get_output()", "get_kv_connector_output()"],
    "vllm.v1.attention.backend:AttentionBackend": [
        "supported_kv_cache_layouts()",
        "get_supported_kernel_block_sizes()",
        "get_preferred_block_size(default_block_size)",
        "supports_kv_connector()",
    ],
    "vllm.v1.attention.backend:AttentionMetadataBuilder": [
        "build(common_prefix_len, common_attn_metadata)",
        "build_for_cudagraph_capture(common_attn_metadata)",
        "_cudagraph_support",
    ],
    "vllm.model_executor.layers.attention.attention:Attention": [
        "is_draft_layer",
        "mm_prefix_clamp_sliding_window",
        "use_mm_prefix",
    ],
    "vllm.model_executor.layers.attention.attention:set_default_quant_scales": [
        "_k_scale",
        "_v_scale",
    ],
}
