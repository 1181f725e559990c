"""Corrected attention, dense and in float64: what every kernel is checked against.

A `window` and `spans` count entries. `sinks` are logits that join the softmax and have no value.
"""

import torch
from torch import Tensor


def _logits(query: Tensor, keys: Tensor, scale: float, softcap: float) -> Tensor:
    logits = scale * query.double() @ keys.double().T
    return softcap * torch.tanh(logits / softcap) if softcap else logits


def _hide(logits: Tensor, window: int, spans: Tensor | None) -> Tensor:
    """Mask [queries, group, entries] for the queries of the last entries."""
    queries, _, entries = logits.shape
    numbers = torch.arange(entries, device=logits.device)
    age = numbers[entries - queries :, None] - numbers
    seen = (age >= 0) & (age < (window or entries))
    if spans is not None:
        seen |= (spans[:, :1] <= numbers) & (numbers < spans[:, 1:])
    return logits.masked_fill(~seen[:, None], -torch.inf)


def _softmax(logits: Tensor, sinks: Tensor | None) -> Tensor:
    if sinks is None:
        return logits.softmax(-1)
    return torch.cat([logits, sinks[:, None].expand(len(logits), -1, 1)], -1).softmax(-1)[..., :-1]


def attention_map(
    query: Tensor,  # [queries, group, head_size]
    keys: Tensor,  # [entries, head_size]
    log_weights: Tensor,  # [entries]
    scale: float,
    softcap: float = 0.0,
    window: int = 0,
    sinks: Tensor | None = None,  # [group]
    spans: Tensor | None = None,  # [queries, 2]: the start and end of what each also sees
) -> Tensor:  # [queries, group, entries]
    """One KV head's causal attention. The queries belong to the last entries."""
    return _softmax(_hide(_logits(query, keys, scale, softcap) + log_weights, window, spans), sinks)


def probe_map(
    query: Tensor,  # [queries, group, head_size]
    probes: Tensor,  # the same
    keys: Tensor,  # [entries, head_size]
    log_weights: Tensor,  # [entries]
    segment: slice,
    copy_start: int,
    scale: float,
    softcap: float = 0.0,
    sinks: Tensor | None = None,
    spans: Tensor | None = None,
) -> Tensor:  # [queries, group, the segment's entries]
    """One KV head's attention on a segment, from probes that belong to the last entries.

    The softmax also has the first four entries before the segment, and each probe's own copy:
    the entries from `copy_start`, which its `query` sees causally.
    """
    probed = _logits(probes, keys, scale, softcap) + log_weights
    causal = _hide(_logits(query, keys, scale, softcap) + log_weights, 0, spans)
    parts = probed[..., segment], probed[..., : segment.start][..., :4], causal[..., copy_start:]
    return _softmax(torch.cat(parts, -1), sinks)[..., : parts[0].shape[-1]]


def corrected_attention(
    query: Tensor,  # [queries, group, head_size]
    keys: Tensor,  # [entries, head_size]
    values: Tensor,  # [entries, head_size]
    log_weights: Tensor,  # [entries]
    scale: float,
    softcap: float = 0.0,
    window: int = 0,
    sinks: Tensor | None = None,
    spans: Tensor | None = None,
) -> Tensor:  # [queries, group, head_size]
    """o = Σ_i w_i exp(q·k_i) v_i / Σ_i w_i exp(q·k_i)."""
    attention = attention_map(query, keys, log_weights, scale, softcap, window, sinks, spans)
    return attention @ values.double()


def rotated(query: Tensor, angles: Tensor, neox: bool) -> Tensor:  # [tokens, heads, head_size]
    """Each pair, as a complex number, times its token's cos + i sin. See `Rotary`."""
    width, query = angles.shape[1], query.double()
    pairs = torch.arange(width).view(2, -1).T if neox else torch.arange(width).view(-1, 2)
    turns = torch.complex(*angles.double()[:, None].chunk(2, -1))
    turned = torch.view_as_complex(query[..., pairs].contiguous()) * turns
    return query.index_copy(2, pairs.flatten(), torch.view_as_real(turned).flatten(2))
