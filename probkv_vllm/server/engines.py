"""What the engines said as they started. It is kept on the frontend's configuration."""

import msgspec
from vllm.config import VllmConfig

from probkv_vllm.protocol.frontend import ENGINE, EngineInfo

_ENGINES = "probkv_engines"


def note_engine(config: VllmConfig, ready_response: bytes) -> None:
    response = msgspec.msgpack.decode(ready_response)
    engine = response["num_gpu_blocks"], response["cache_config_info"][ENGINE]
    vars(config).setdefault(_ENGINES, []).append(engine)


def smallest_engine(config: VllmConfig) -> tuple[int, EngineInfo]:
    """With its usable blocks. A request may be sent to any of the engines."""
    cache = config.cache_config
    # An engine in this process shares the configuration.
    blocks, info = min(vars(config).get(_ENGINES) or [(cache.num_gpu_blocks, vars(cache)[ENGINE])])
    return blocks - 1, EngineInfo.model_validate_json(info)
