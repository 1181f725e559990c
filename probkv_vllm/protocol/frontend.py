"""What passes between the frontend and the engine, in fields that vLLM already has."""

from typing import Any, TypedDict

from pydantic import BaseModel

from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.planning.geometry import Geometry

ENGINE = "probkv_engine"
"""On the engine's `CacheConfig`, whose attributes go out as it starts: an `EngineInfo`, as JSON."""

ASK = "probkv_ask"
"""In `SamplingParams.extra_args`: an admitted `Ask`, as JSON. Only the frontend may set it."""

UPDATE = "probkv_update"
"""In `EngineCoreOutput.kv_transfer_params`: an `Update`, at first and after each eviction."""

GAUGES = "probkv_gauges"
"""In `SchedulerStats.kv_connector_stats`: `Gauges`, after every step."""


class Gauges(TypedDict):
    engine: int
    blocks_saved: int


class EngineInfo(BaseModel):
    """What the frontend needs for planning, and cannot know without loading the model."""

    geometry: Geometry
    capabilities: Capabilities


class EvictionStats(TypedDict):
    entries_evicted: int
    entries_kept: int
    blocks_freed: int
    seconds: float


class Update(TypedDict):
    report: dict[str, Any]
    """Replaces any earlier report."""
    preset: str
    evictions: list[EvictionStats]
    """Those that ran since the last update. A hit in the packed prefix cache runs none."""
