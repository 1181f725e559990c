"""KV-cache compression for unmodified vLLM: `vllm serve MODEL --attention-backend probkv`."""
