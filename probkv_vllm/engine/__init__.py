"""The attention backend, block manager, scheduler and worker that plug into vLLM's engine."""
