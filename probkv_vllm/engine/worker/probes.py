"""Tries the model at start-up: which probes it allows, and how its keys are best quantised."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from vllm.logger import init_logger

from probkv_vllm.cache.shard import Shard
from probkv_vllm.engine.worker.backend import Attention
from probkv_vllm.engine.worker.calibration import calibrate
from probkv_vllm.engine.worker.echo import Echo, verify
from probkv_vllm.engine.worker.pipeline import Pipeline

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
def try_probes(
    runner: Any, pipeline: Pipeline, layers: list[Attention], shard: Shard, recurrent: bool
) -> ModelProbes:
    """Every rank comes to the same result."""

    def everywhere(verdict: bool) -> bool:
        own = torch.tensor([[verdict]], dtype=torch.int32, device=runner.device)
        return all(pipeline.from_all(lambda: bool(shard.gather(own).all())))

    length, parallel = runner.model_config.max_model_len, runner.vllm_config.parallel_config
    try:
        echo, runs = verify(runner, pipeline, layers), True
    except Exception:  # The model must still serve, with the proposals that need no probes.
        logger.exception("probkv could not run the model outside vLLM's own steps.")
        echo, runs = None, False
    runs, echoes = everywhere(runs), everywhere(echo is not None)
    calibrated = runs and everywhere(_calibrated(runner, pipeline, layers, shard))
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
    limits = pipeline.from_all(lambda: [each.positions for each in echo.rotations if each])
    encoded = min(chain(*limits), default=length)
    return ModelProbes(echo, None, no_replay, encoded - 1, no_bits)


def _calibrated(runner: Any, pipeline: Pipeline, layers: list[Attention], shard: Shard) -> bool:
    try:
        calibrate(runner, pipeline, layers, shard)
    except Exception:  # The model must still serve, with exact arenas.
        logger.exception("probkv could not sample the model's keys, and so cannot quantise them.")
        return False
    return True
