"""What vLLM knows our classes by. It imports nothing, so that a platform can read it early."""

BACKEND = "PROBKV"
BACKEND_CLASS = "probkv_vllm.engine.worker.backend.ProbKVBackend"
GROUPS_CLASS = "probkv_vllm.engine.scheduler.groups.CacheGroups"
MANAGER_CLASS = "probkv_vllm.engine.scheduler.blocks.ArenaManager"
SCHEDULERS = "probkv_vllm.engine.scheduler.scheduler."
WORKERS = "probkv_vllm.engine.worker.worker."
