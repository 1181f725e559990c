"""What vLLM knows our classes by. It imports nothing, so that a platform can read it early."""

BACKEND = "PROBKV"
BACKEND_CLASS = "probkv_vllm.engine.backend.ProbKVBackend"
SCHEDULERS = "probkv_vllm.engine.scheduler."
WORKERS = "probkv_vllm.engine.worker."
