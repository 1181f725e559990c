"""Tries the model at start-up: which probes it allows, and how its keys are best quantised."""

from dataclasses import dataclass
from typing import Any

import torch
from vllm.logger import init_logger

from probkv_vllm.cache.shard import Shard
from probkv_vllm.engine.worker.backend import Attention
from probkv_vllm.engine.worker.calibration import calibrate
from probkv_vllm.engine.worker.echo import Echo, verify

logger = init_logger("vllm.probkv")


@dataclass(frozen=True)
class ModelProbes:
    echo: Echo | None
    no_echo: str | None
    no_replay: str | None
    last_position: int
    """That the model can encode, which may be past `max_model_len`."""
    no_bits: str | None


@torch.inference_mode()
def try_probes(runner: Any, layers: list[Attention], shard: Shard, recurrent: bool) -> ModelProbes:
    """Every tensor-parallel rank comes to the same result."""
    length, parallel = runner.model_config.max_model_len, runner.vllm_config.parallel_config
    try:
        echo, runs = verify(runner, layers), True
    except Exception:  # The model must still serve, with the proposals that need no probes.
        logger.exception("probkv could not run the model outside vLLM's own steps.")
        echo, runs = None, False
    own = [[runs], [echo is not None], [runs and _calibrated(runner, layers, shard)]]
    verdicts = torch.tensor(own, dtype=torch.int32, device=runner.device)
    runs, echoes, calibrated = shard.gather(verdicts).all(1).tolist()
    no_bits = None if calibrated else "the model's keys could not be sampled at start-up"
    if not runs:
        reason = "the model does not run outside vLLM's own steps"
        return ModelProbes(None, reason, reason, length - 1, no_bits)

    no_replay = "it would overwrite the state of the recurrent layers" if recurrent else None
    if parallel.data_parallel_size > 1 and parallel.is_moe_model:
        no_replay = "the data-parallel ranks of a mixture of experts must step together"
    if not (echoes and echo):
        no_echo = "the model's positions are not a plain rotation of its queries"
        return ModelProbes(None, no_echo, no_replay, length - 1, no_bits)
    encoded = min((each.positions for each in echo.rotations if each), default=length)
    return ModelProbes(echo, None, no_replay, encoded - 1, no_bits)


def _calibrated(runner: Any, layers: list[Attention], shard: Shard) -> bool:
    try:
        calibrate(runner, layers, shard)
    except Exception:  # The model must still serve, with exact arenas.
        logger.exception("probkv could not sample the model's keys, and so cannot quantise them.")
        return False
    return True
