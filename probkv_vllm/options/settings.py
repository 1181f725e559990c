"""The operator's limits, default and presets, and the engine that they run on."""

from pydantic import BaseModel, ConfigDict

from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.options.parse import Overrides
from probkv_vllm.options.schema import POSITIVE, Positive, Share, option


class Limits(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    max_ratio: Share | None = option(None, "from 0 to 1", "The most that may be evicted.")
    max_window: Positive | None = option(None, POSITIVE, "The most queries that may be scored.")
    max_global_entries: Positive = option(1 << 22, POSITIVE, "In one eviction of scope global.")
    max_reported_entries: Positive | None = option(None, POSITIVE, "Over all prompts of a request.")
    allow_oversized: bool = option(False, "true or false", "Start with a pool below max_model_len.")
    allow_replay: bool = option(True, "true or false", "Replay doubles a request's prefill.")


class Settings(Limits):
    default: Overrides | None = None
    presets: dict[str, Overrides] = {}
    engine: Capabilities = Capabilities()
