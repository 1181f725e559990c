"""Finds the basis in which each head's keys are quantised, once, at start-up.

What it guards against lies in the weights, as a bias or as a norm's gains, so random tokens show
it. No request's text goes into it, and every arena of the server has the same one.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from probkv_vllm.cache.shard import Shard
from probkv_vllm.engine.worker.backend import Attention
from probkv_vllm.engine.worker.forward import forward_with
from probkv_vllm.engine.worker.pipeline import Pipeline
from probkv_vllm.kernels.layout import SINKS
from probkv_vllm.kernels.quantising import basis_for

_TOKENS = 64


def calibrate(runner: Any, pipeline: Pipeline, layers: list[Attention], shard: Shard) -> None:
    """Sets each layer's `basis`. The positions span the whole context, so a channel that RoPE turns
    within it has no mean, and the basis holds as well at the end of a prompt as at its start."""
    model, random = runner.model_config, torch.Generator().manual_seed(0)
    count = min(_TOKENS, runner.scheduler_config.max_num_batched_tokens)
    tokens = torch.randint(model.get_vocab_size(), [count], generator=random, dtype=torch.int32)
    positions = torch.randint(model.max_model_len, [count], generator=random).sort().values
    stand_ins = {layer: partial(_observe, layer, shard) for layer in layers}
    forward_with(runner, pipeline, tokens.to(runner.device), positions.to(runner.device), stand_ins)


def _observe(
    layer: Attention, shard: Shard, query: Tensor, key: Tensor, value: Tensor, output: Tensor
) -> None:
    queries, keys, values = (each.float().transpose(0, 1) for each in (query, key, value))
    attended = scaled_dot_product_attention(
        queries, keys, values, is_causal=True, scale=layer.scale, enable_gqa=True
    )
    output.view_as(query).copy_(attended.transpose(0, 1))
    # Ranks that share a KV head must quantise it alike, and each has only some of its queries.
    squares = query[SINKS:].float().square().unflatten(1, (layer.num_kv_heads, -1)).mean((0, 2))
    squares = shard.over_copies(squares[None], torch.mean)[0]
    layer.basis = basis_for(key[SINKS:], squares.sqrt())
