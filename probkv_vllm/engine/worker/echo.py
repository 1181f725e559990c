"""Echo's probes: a segment's own queries, each rotated on to one position just past its end.

That is where a question about it would stand. EchoPress moves them all by the segment's length,
which puts most of them further away, and gave half as much divergence again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from probkv_vllm.cache.arena import upload
from probkv_vllm.cache.sums import ProbedRow
from probkv_vllm.engine.worker.backend import Attention
from probkv_vllm.engine.worker.forward import forward_with
from probkv_vllm.engine.worker.pipeline import Pipeline
from probkv_vllm.engine.worker.rotation import Rotation, rotations_in
from probkv_vllm.kernels.rotary import Rotary

GAP = 24
# Relative to a layer's queries. Rounding in 16 bits stays below half of it.
_TOLERANCE = 0.02


@dataclass(frozen=True)
class Echo:
    rotations: list[Rotation | None]
    """By layer. None is for one without rotary positions."""
    mrope: Any = None
    """The runner's state for M-RoPE, under which an image has far fewer positions than tokens."""

    def rotaries(
        self, rows: list[ProbedRow], tokens: int, device: torch.device
    ) -> Callable[[int], Rotary | None]:
        """For one step: by a layer's index, what turns its queries into its probes."""
        distances = cache(lambda: self._distances(rows, tokens, device))
        rotary = cache(lambda rotation: rotation and rotation.by(distances()))
        return lambda layer: rotary(self.rotations[layer])

    def _distances(self, rows: list[ProbedRow], tokens: int, device: torch.device) -> Tensor:
        """Only once the forward pass has begun does the runner have the step's M-RoPE positions."""
        positions = self.mrope.get_positions(tokens).amax(0) if self.mrope else np.arange(tokens)
        distances = 0 * positions
        for row in rows:
            segment = slice(row.tokens.start, row.tokens.stop)
            distances[segment] = positions[segment].max() + 1 + GAP - positions[segment]
        return distances if isinstance(distances, Tensor) else upload(distances, device)


def verify(runner: Any, pipeline: Pipeline, layers: list[Attention]) -> Echo | None:
    """Find each attention layer's rotation, and try it against the model itself.

    A model may own a rotary embedding that a layer skips, or make more of a position than that.
    But a lone token's queries differ between two positions by just what the model does.
    """
    far = runner.model_config.max_model_len - 1
    near = min(far // 2, 1000)
    positions = torch.tensor([0, near, far - near, far], device=runner.device)
    queries = _lone_queries(runner, pipeline, layers, positions)
    origins, targets = [0, 0, 2], [1, 3, 3]
    distances = positions[targets] - positions[origins]
    # A tower for images may have rotations that are wider than these heads.
    candidates = [(each, each.by(distances)) for each in rotations_in(runner.model)]
    rotations: list[Rotation | None] = []
    for query in queries:
        start, end = query[origins], query[targets]
        fitting = (
            rotation
            for rotation, rotary in candidates
            if rotation.rotary_dim <= query.shape[-1] and _agree(rotary.apply(start), end)
        )
        rotations.append(next(fitting, None))
        if not (rotations[-1] or _agree(start, end)):
            return None
    return Echo(
        rotations, runner.model_state.rope_state if runner.model_config.uses_mrope else None
    )


def _lone_queries(
    runner: Any, pipeline: Pipeline, layers: list[Attention], positions: Tensor
) -> list[Tensor]:
    """Each layer's, for one token at each of these positions, with attention left out."""
    seen: dict[Attention, list[Tensor]] = {layer: [] for layer in layers}
    tokens = torch.full_like(
        positions, runner.model_config.get_vocab_size() // 2, dtype=torch.int32
    )

    def keep(layer: Attention, query: Tensor, *others: Tensor) -> None:
        seen[layer].append(query.clone())

    stand_ins = {layer: partial(keep, layer) for layer in layers}
    forward_with(runner, pipeline, tokens, positions, stand_ins)
    return [query for (query,) in seen.values()]


def _agree(found: Tensor, expected: Tensor) -> bool:
    error, size = (each.float().flatten(1).norm(dim=1) for each in (found - expected, expected))
    return bool((error <= _TOLERANCE * size).all())
