"""Corrected attention, dense and in float64: what every kernel is checked against."""

import torch
from torch import Tensor


def _logits(query: Tensor, keys: Tensor, scale: float, softcap: float) -> Tensor:
    logits = scale * query.double() @ keys.double().T
    return softcap * torch.tanh(logits / softcap) if softcap else logits


def _future(queries: int, entries: int, device: torch.device) -> Tensor:  # [queries, 1, entries]
    """What causal attention hides from the queries of the last entries."""
    numbers = torch.arange(entries, device=device)
    return numbers > numbers[entries - queries :, None, None]


def attention_map(
    query: Tensor,  # [queries, group, head_size]
    keys: Tensor,  # [entries, head_size]
    log_weights: Tensor,  # [entries]
    scale: float,
    softcap: float = 0.0,
) -> Tensor:  # [queries, group, entries]
    """One KV head's causal attention. The queries belong to the last entries."""
    logits = _logits(query, keys, scale, softcap) + log_weights
    return logits.masked_fill(_future(len(query), len(keys), keys.device), -torch.inf).softmax(-1)


def probe_map(
    query: Tensor,  # [queries, group, head_size]
    probes: Tensor,  # the same
    keys: Tensor,  # [entries, head_size]
    log_weights: Tensor,  # [entries]
    segment: slice,
    copy_start: int,
    scale: float,
    softcap: float = 0.0,
) -> Tensor:  # [queries, group, the segment's entries]
    """One KV head's attention on a segment, from probes that belong to the last entries.

    The softmax also has the first four entries before the segment, and each probe's own copy:
    the entries from `copy_start`, which its `query` sees causally.
    """
    probed = _logits(probes, keys, scale, softcap) + log_weights
    causal = _logits(query, keys, scale, softcap) + log_weights
    causal = causal.masked_fill(_future(len(query), len(keys), keys.device), -torch.inf)
    parts = probed[..., segment], probed[..., : segment.start][..., :4], causal[..., copy_start:]
    return torch.cat(parts, -1).softmax(-1)[..., : parts[0].shape[-1]]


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
