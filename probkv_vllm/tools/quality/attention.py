"""The paper's experiment: how far eviction moves the attention output of the next token.

Every layer gets the full cache's queries, keys and values, so errors do not compound.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from transformers import AttentionInterface, AutoModelForCausalLM, AutoTokenizer
from transformers.integrations.sdpa_attention import sdpa_attention_forward

from probkv_vllm.estimator.selection import select
from probkv_vllm.options import Options
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.proposals import Candidates
from probkv_vllm.tools.errors import CommandError

TEMPERATURES = (1, 2, 5, 10, 50)
SEEDS = 3

# H2O's score as the paper samples from it, and as kvpress ranks by it. Every sampler gets both, or
# a difference between the scores would pass for one between the samplers.
_PROPOSALS = ("h2o", "h2o_mean")
_SAMPLERS = ("multinomial", "priority", "top_k")
_UNSUPPORTED = {"sliding_window": "a sliding window", "s_aux": "sinks", "softcap": "a soft cap"}
_QUERY_TILE = 256


@dataclass(frozen=True)
class Trace:
    """One prompt's attention. The last token is the query, and all before it may be evicted."""

    logits: Tensor  # [layers, kv_heads, group, tokens]
    keys: Tensor  # [layers, kv_heads, tokens, head_size]
    values: Tensor  # [layers, kv_heads, tokens, head_size]
    received: Tensor  # [layers, kv_heads, tokens − 1]: Σ_j p_j(i) over the earlier queries

    def candidates(self) -> Candidates:
        covered = self.received.shape[-1]
        keys, values = self.keys[:, :, :covered], self.values[:, :, :covered]
        return Candidates(
            positions=torch.arange(covered, device=keys.device).expand_as(self.received),
            tokens=covered,
            attention=self.received,
            queries=covered,
            key_norms=keys.norm(dim=-1),
            value_norms=values.norm(dim=-1),
            keys=keys,
            values=values,
        )

    def output(self, log_weights: Tensor) -> Tensor:  # [layers, kv_heads, group, head_size]
        """Corrected attention. An evicted entry has a log-weight of −inf; the tail's is 0."""
        with_tail = torch.nn.functional.pad(log_weights, (0, 1))
        return (self.logits + with_tail[:, :, None]).softmax(-1) @ self.values


@dataclass(frozen=True)
class Point:
    proposal: str
    sampler: str
    weight_temperature: float | None
    """None without correction."""
    ratio: float
    error: float


def trace(model_name: str, prompt: str) -> Trace:
    layers: list[tuple[Tensor, ...]] = []

    def record(module: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, **kw: Any) -> Any:
        for name, feature in _UNSUPPORTED.items():
            if kw.get(name) is not None:
                raise CommandError(f"{model_name}'s attention has {feature}; that is not modelled.")
        scale = kw.get("scaling") or query.shape[-1] ** -0.5
        queries = query[0].float().unflatten(0, (key.shape[1], -1)) * scale
        keys, values = key[0].float(), value[0].float()
        layers.append((queries[:, :, -1] @ keys.mT, keys, values, _received(queries, keys)))
        return sdpa_attention_forward(module, query, key, value, mask, **kw)

    AttentionInterface.register("probkv_trace", record)
    # Few CPUs are fast in half precision.
    device, dtype = ("cuda", "auto") if torch.cuda.is_available() else ("cpu", torch.float32)
    try:
        tokens = AutoTokenizer.from_pretrained(model_name)(prompt, return_tensors="pt").input_ids
        model = AutoModelForCausalLM.from_pretrained(
            model_name, dtype=dtype, attn_implementation="probkv_trace"
        )
    except (OSError, ValueError) as error:
        raise CommandError(f"cannot load {model_name}: {str(error).splitlines()[0]}") from None
    most = getattr(model.config, "max_position_embeddings", tokens.numel())
    if not 3 <= tokens.numel() <= most:
        raise CommandError(f"the prompt must have 3 to {most} tokens; it has {tokens.numel()}.")
    with torch.no_grad():
        model.base_model.to(device)(tokens.to(device), use_cache=False)
    if not layers:
        raise CommandError(f"{model_name} does not use transformers' attention interface.")
    return Trace(*(torch.stack(each) for each in zip(*layers, strict=True)))


def _received(queries: Tensor, keys: Tensor) -> Tensor:
    """In tiles, as a long prompt's whole attention map would not fit in memory."""
    covered = keys.shape[1] - 1
    positions = torch.arange(covered, device=keys.device)
    total = keys.new_zeros(len(keys), covered)
    for rows in positions.split(_QUERY_TILE):
        logits = queries[:, :, rows] @ keys[:, None, :covered].mT
        causal = logits.masked_fill_(positions > rows[:, None], -torch.inf)
        total += causal.softmax(-1).mean(1).sum(1)
    return total


def attention_errors(trace: Trace, ratios: Sequence[float]) -> list[Point]:
    """The mean absolute error over layers, query heads, dimensions and seeds."""
    entries = trace.candidates()
    exact = trace.output(torch.zeros_like(trace.received))
    errors = defaultdict(list)
    for proposal, sampler in product(_PROPOSALS, _SAMPLERS):
        is_random = sampler != "top_k"
        options = Options.model_validate(
            PRESETS["paper"].values | {"proposal": proposal, "sampler": sampler, "scope": "head"}
        )
        for ratio in ratios:
            keep = max(1, round((1 - ratio) * entries.tokens))
            for seed in range(SEEDS if is_random else 1):
                sample = select(entries, options.model_copy(update={"seed": seed}), keep)
                for tau in (*TEMPERATURES, None) if is_random else (None,):
                    log_weights = sample.log_weights / tau if tau else 0.0
                    output = trace.output(torch.where(sample.kept, log_weights, -torch.inf))
                    error = (output - exact).abs().mean().item()
                    errors[proposal, sampler, tau, ratio].append(error)
    return [Point(*key, fmean(over_seeds)) for key, over_seeds in errors.items()]
