"""What `compat.py` patches in every process, so that one flag configures the engine."""

from probkv_vllm.seams import Seams

SEAMS: Seams = {
    "vllm.v1.attention.backends.registry:AttentionBackendEnum": ["register(name, value)"],
    "vllm.platforms.interface:Platform": [
        "check_and_update_config(vllm_config)",
        "get_attn_backend_cls(selected_backend)",
        "get_kv_cache_config_builder_cls(vllm_config)",
    ],
}
