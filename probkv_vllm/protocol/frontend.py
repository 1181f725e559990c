"""What passes between the frontend and the engine, in fields that vLLM already has."""

from typing import Any, TypedDict

ASK = "probkv_ask"
"""In `SamplingParams.extra_args`: an admitted `Ask`, as JSON. Only the frontend may set it."""

UPDATE = "probkv_update"
"""In `EngineCoreOutput.kv_transfer_params`: an `Update`, at first and after each eviction."""


class EvictionStats(TypedDict):
    entries_evicted: int
    entries_kept: int
    blocks_freed: int
    seconds: float


class Update(TypedDict):
    report: dict[str, Any]
    """Replaces any earlier report."""
    evictions: list[EvictionStats]
    """Those that ran since the last update. A hit in the packed prefix cache runs none."""
