"""Corrected attention, dense and in float64: what every kernel is checked against."""

import torch
from torch import Tensor


def attention_map(
    query: Tensor,  # [queries, group, head_size]
    keys: Tensor,  # [entries, head_size]
    log_weights: Tensor,  # [entries]
    scale: float,
    softcap: float = 0.0,
) -> Tensor:  # [queries, group, entries]
    """One KV head's causal attention. The queries belong to the last entries."""
    logits = scale * query.double() @ keys.double().T
    if softcap:
        logits = softcap * torch.tanh(logits / softcap)
    entries = torch.arange(len(keys), device=keys.device)
    future = entries > entries[len(keys) - len(query) :, None, None]
    return (logits + log_weights).masked_fill(future, -torch.inf).softmax(-1)


def corrected_attention(
    query: Tensor,  # [queries, group, head_size]
    keys: Tensor,  # [entries, head_size]
    values: Tensor,  # [entries, head_size]
    log_weights: Tensor,  # [entries]
    scale: float,
    softcap: float = 0.0,
) -> Tensor:  # [queries, group, head_size]
    """o = Σ_i w_i exp(q·k_i) v_i / Σ_i w_i exp(q·k_i)."""
    return attention_map(query, keys, log_weights, scale, softcap) @ values.double()
