"""One eviction's choice: proposal, then sampler, then the temperature of the weights."""

from dataclasses import replace

import torch
from torch import Tensor

from probkv_vllm.estimator import checked
from probkv_vllm.estimator.distribution import log_proposal
from probkv_vllm.estimator.randomness import Randomness
from probkv_vllm.estimator.samplers import SAMPLERS, Sample, SamplerInput
from probkv_vllm.options.schema import EvictionSpec
from probkv_vllm.proposals import Candidates, installed

# Only a weight temperature near 0 reaches this. It keeps logits finite in float32.
_LARGEST_LOG_WEIGHT = 1e4


def select(
    entries: Candidates,
    spec: EvictionSpec,
    keep: int,
    eviction: int = 0,
    attempt: int = 0,
    scores: Tensor | None = None,
    marked: Tensor | None = None,
) -> Sample:
    """Keep `keep` entries per head, on average. `eviction` and `attempt` key the randomness.

    `scores` are the proposal's log-scores, if the caller already has them. `marked` entries are
    protected, like the first and the last.
    """
    if scores is None:
        scores = checked.log_score(installed()[spec.proposal], entries)
    layers, heads, _ = entries.positions.shape
    device = entries.positions.device
    randomness = Randomness.keyed(
        spec.seed,
        eviction,
        attempt,
        layers=entries.first_layer + torch.arange(layers, device=device),
        heads=entries.first_head + torch.arange(heads, device=device),
    )
    protected = entries.protected(spec.keep_first, spec.keep_last)
    if marked is not None:
        protected |= marked
    log_pi = log_proposal(scores, entries, protected, spec)
    given = SamplerInput(
        log_pi, protected, keep, spec.scope, randomness, spec.max_weight, spec.probes
    )
    sample = SAMPLERS[spec.sampler](given)
    if not spec.correction:
        return replace(sample, log_weights=torch.zeros_like(log_pi))
    # The bounds keep the reciprocal, and its product with 0, finite in float32.
    inverse = 1 / min(max(spec.weight_temperature, 1e-30), 1e30)
    most = min(spec.max_log_weight, _LARGEST_LOG_WEIGHT)
    tempered = sample.log_weights.mul_(inverse).clamp_(-_LARGEST_LOG_WEIGHT, most)
    return replace(sample, log_weights=tempered)
