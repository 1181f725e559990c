"""The private parts of vLLM that the engine leans on. An upgrade should fail here first."""

import inspect
from importlib import import_module

import pytest

SCHEDULER = "vllm.v1.core.sched.scheduler:Scheduler"
MANAGER = "vllm.v1.core.single_type_kv_cache_manager:FullAttentionManager"
POOL = "vllm.v1.core.block_pool:BlockPool"
WORKER = "vllm.v1.worker.gpu_worker:Worker"
RUNNER = "vllm.v1.worker.gpu.model_runner:GPUModelRunner"

# What we override or call, with the leading parameters that we count on.
SEAMS = [
    (SCHEDULER, "_get_local_prefix_cache_hit", "request max_cache_hit_length"),
    (SCHEDULER, "_clip_prefill_chunk_end", "request num_computed_tokens num_new_tokens"),
    (SCHEDULER, "_next_waiting_queue", "take_async_kv"),
    (SCHEDULER, "_try_schedule_encoder_inputs", "request num_computed_tokens num_new_tokens"),
    (SCHEDULER, "make_stats", ""),
    (SCHEDULER, "_update_after_schedule", "scheduler_output"),
    (SCHEDULER, "update_from_output", "scheduler_output model_runner_output"),
    (SCHEDULER, "finish_requests", "request_ids"),
    (MANAGER, "max_allocated_blocks_per_request", "config block_size dcp_sharded vllm_config"),
    (MANAGER, "get_num_blocks_to_allocate", "request_id num_tokens new_computed_blocks"),
    (MANAGER, "add_local_computed_blocks", "request_id new_computed_blocks"),
    (MANAGER, "allocate_new_blocks", "request_id num_tokens num_tokens_main_model"),
    (MANAGER, "find_longest_cache_hit", "block_hashes max_length kv_cache_group_ids block_pool"),
    (MANAGER, "get_num_skipped_tokens", "num_computed_tokens"),
    (MANAGER, "cache_blocks", "request num_tokens"),
    (MANAGER, "pop_blocks_for_free", "request_id"),
    (MANAGER, "_remove_blocks_in_range", "request_id first_block last_block"),
    (MANAGER, "_has_partial_local_hit", "new_computed_blocks"),
    (MANAGER, "_get_num_evictable_blocks", "blocks"),
    (POOL, "get_cached_block", "block_hash kv_cache_group_ids"),
    (POOL, "cache_full_blocks", "request blocks num_cached_blocks num_full_blocks block_size"),
    (POOL, "touch", "blocks"),
    (POOL, "unpin_blocks", "blocks on_reuse"),
    (POOL, "deprioritize_blocks", "blocks"),
    ("vllm.v1.request:Request", "get_max_cache_hit_length", "bound"),
    (WORKER, "get_kv_cache_layer_configs", ""),
    (WORKER, "initialize_from_config", "kv_cache_config"),
    (WORKER, "execute_model", "scheduler_output"),
    (WORKER, "sample_tokens", "grammar_output"),
    (RUNNER, "gather_batch_req_state", "scheduler_output dummy_run"),
    (RUNNER, "profile_run", ""),
    (RUNNER, "_set_active_loras", "prompt_lora_mapping token_lora_mapping lora_requests"),
    ("vllm.config:CacheConfig", "metrics_info", ""),
    ("vllm.v1.outputs:AsyncModelRunnerOutput", "get_kv_connector_output", ""),
    ("vllm.v1.attention.backends.registry:AttentionBackendEnum", "register", "name value"),
    ("vllm.platforms.interface:Platform", "check_and_update_config", "vllm_config"),
    ("vllm.platforms.interface:Platform", "get_attn_backend_cls", "selected_backend"),
    ("vllm.platforms.interface:Platform", "get_kv_cache_config_builder_cls", "vllm_config"),
]


@pytest.mark.parametrize(("owner", "method", "leading"), SEAMS, ids=[seam[1] for seam in SEAMS])
def test_seam_is_where_we_left_it(owner, method, leading):
    module, name = owner.split(":")
    function = getattr(getattr(import_module(module), name), method)
    parameters = [each for each in inspect.signature(function).parameters if each != "self"]
    assert parameters[: len(leading.split())] == leading.split()


def test_ordered_batch_has_the_fields_that_the_worker_reads():
    from vllm.v1.worker.gpu.model_runner import BatchReqState

    read = {"req_ids", "num_scheduled_tokens", "idx_mapping_np", "decode_graph_eligible"}
    assert read <= set(BatchReqState._fields)
