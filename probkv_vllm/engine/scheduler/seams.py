"""What the scheduler's process overrides, calls or reads in vLLM."""

from probkv_vllm.seams import Seams

_CORE = "vllm.v1.core"
_CHUNK = "request, num_computed_tokens, num_new_tokens"

SEAMS: Seams = {
    f"{_CORE}.sched.scheduler:Scheduler": [
        "add_request(request)",
        "schedule()",
        "_next_waiting_queue(take_async_kv)",
        "_get_local_prefix_cache_hit(request, max_cache_hit_length)",
        f"_clip_prefill_chunk_end({_CHUNK})",
        f"_try_schedule_encoder_inputs({_CHUNK})",
        "_request_blocks_can_be_freed(request)",
        "_preempt_request(request)",
        "_make_cached_request_data(running_reqs)",
        "_update_after_schedule(scheduler_output)",
        "update_from_output(scheduler_output, model_runner_output)",
        "_request_remaining_blocks(request)",
        "_update_waiting_for_remote_kv(request)",
        "_handle_blocked_waiting_request(request)",
        "_handle_failed_recving(failed_req_ids)",
        "failed_recving_kv_req_ids",
        "make_stats()",
        "finish_requests(request_ids)",
        "reset_preempted_req_ids",
        "model_uses_mrope",
        "current_step",
        "pp_microbatch_cap",
        "enable_kv_cache_events",
        "kv_event_publisher",
    ],
    f"{_CORE}.sched.output:NewRequestData": [
        "from_request(request, block_ids, prefill_token_ids, uses_mrope)"
    ],
    f"{_CORE}.kv_cache_coordinator:KVCacheCoordinator": [
        "allocate_new_computed_blocks(request_id, new_computed_blocks, num_local_computed_tokens)"
    ],
    f"{_CORE}.single_type_kv_cache_manager:FullAttentionManager": [
        "max_allocated_blocks_per_request(config, block_size, dcp_sharded, vllm_config)",
        "get_num_blocks_to_allocate(request_id, num_tokens, new_computed_blocks,"
        " total_computed_tokens, num_local_computed_tokens, num_tokens_main_model,"
        " apply_admission_cap, prefill_end)",
        "add_local_computed_blocks(request_id, new_computed_blocks)",
        "allocate_external_computed_blocks(request_id)",
        "allocate_new_blocks(request_id, num_tokens, num_tokens_main_model)",
        "pop_blocks_for_free(request_id)",
        "find_longest_cache_hit(block_hashes, max_length, kv_cache_group_ids, block_pool)",
        "get_num_skipped_tokens(num_computed_tokens)",
        "_has_partial_local_hit(new_computed_blocks)",
        "_remove_blocks_in_range(request_id, first_block, last_block)",
        "_get_num_evictable_blocks(blocks)",
        "_null_block",
        "max_admission_blocks_per_request",
    ],
    f"{_CORE}.block_pool:BlockPool": [
        "get_cached_block(block_hash, kv_cache_group_ids)",
        "cache_full_blocks(request, blocks, num_cached_blocks, num_full_blocks, block_size)",
        "is_block_unmaterialized(block)",
        "evict_blocks(block_ids)",
        "touch(blocks)",
        "unpin_blocks(blocks, on_reuse)",
        "deprioritize_blocks(blocks)",
        "cache_partial_block(request, block, num_tokens, kv_cache_group_id, block_size)",
        "_emit_block_removed_events(block_hashes)",
        "reset_prefix_cache()",
        "take_events()",
        "kv_event_queue",
        "cached_block_hash_to_block",
    ],
    f"{_CORE}.block_pool:BlockHashToBlockMap": ["get_one_block(key)"],
    f"{_CORE}.kv_cache_manager:KVCacheManager": ["take_events()"],
    f"{_CORE}.kv_cache_planning": ["_bucket_layers()", "unify_hybrid_kv_cache_specs()"],
    f"{_CORE}.kv_cache_planning:DefaultKVCacheConfigBuilder": ["get_kv_cache_groups(vllm_config)"],
    "vllm.v1.request:Request": [
        "get_max_cache_hit_length(bound)",
        "_block_hasher",
        "block_hashes",
        "prefix_cache_hit_limit",
        "is_prefill_chunk",
        "has_failed_kv_load",
        "skip_reading_external_kv",
        "num_in_flight_tokens",
        "num_output_placeholders",
        "num_output_placeholder_steps",
    ],
    "vllm.config:CacheConfig": ["metrics_info()"],
}
