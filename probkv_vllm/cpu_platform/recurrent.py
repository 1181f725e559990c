"""The layers that keep a state in place of entries: short convolutions, and the gated delta rule.

The rule is Yang, Kautz and Hatamizadeh's (arXiv 2412.06464). All of it is computed in float32.
"""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import silu, softplus

CHUNK = 64


def convolve(window: Tensor, weight: Tensor, bias: Tensor | None, activation: str | None) -> Tensor:
    """[..., channels, width - 1 + tokens] → [..., channels, tokens], each channel by itself."""
    width = weight.shape[-1]
    tokens = window.shape[-1] - width + 1
    taps = weight.float().view(-1, width, 1)
    out = window[..., :tokens] * taps[:, 0]
    for tap in range(1, width):
        out.addcmul_(window[..., tap : tap + tokens], taps[:, tap])
    if bias is not None:
        out += bias[:, None]
    return silu(out) if activation else out


def causal_conv1d_update(
    x: Tensor,  # [rows, channels]
    conv_state: Tensor,  # [slots, channels, at least width - 1]
    weight: Tensor,
    bias: Tensor | None,
    activation: str | None,
    conv_state_indices: Tensor,
    query_start_loc: Tensor | None,
    pad_slot_id: int,
) -> Tensor:
    """One more token for each row. A CPU's batch is never padded."""
    history = conv_state[..., : weight.shape[-1] - 1]
    window = torch.cat([history[conv_state_indices], x[..., None].to(history.dtype)], -1)
    history[conv_state_indices] = window[..., 1:]
    return convolve(window, weight, bias, activation)[..., 0].to(x.dtype)


def delta_rule(
    state: Tensor,  # [..., value_size, key_size]
    query: Tensor,  # [..., tokens, key_size]
    key: Tensor,
    value: Tensor,  # [..., tokens, value_size]
    log_decay: Tensor,  # [..., tokens, 1]
    rate: Tensor,  # [..., tokens, 1]
) -> tuple[Tensor, Tensor]:
    """S ← α S + u kᵀ, where u = β (v − α S k). Returns each token's S q, and the last S.

    Each u is linear in the earlier ones, so a chunk's are one triangular system.
    """
    outputs = []
    chunks = (x.split(CHUNK, -2) for x in (query, key, value, log_decay, rate))
    for q, k, v, log_alpha, beta in zip(*chunks, strict=True):
        log_left = log_alpha.cumsum(-2)
        left, between = log_left.exp(), (log_left - log_left.mT).tril().exp().tril()
        u = torch.linalg.solve_triangular(
            beta * between * (k @ k.mT),
            beta * (v - left * (k @ state.mT)),
            upper=False,
            unitriangular=True,
        )
        outputs.append(left * (q @ state.mT) + (between * (q @ k.mT)) @ u)
        state = left[..., -1:, :] * state + (u.mT * between[..., -1:, :]) @ k
    return torch.cat(outputs, -2), state


class GatedDeltaNet:
    """One step of one of vLLM's layers, from its input projections to its output's norm."""

    def __init__(self, layer: Any, histories: Tensor, qkv: Tensor, b: Tensor, a: Tensor) -> None:
        self.layer, self.qkv = layer, qkv
        self.histories = histories  # [slots, channels, width - 1 + drafts]
        self.states = layer.kv_cache[1]  # [slots, heads, value_size, key_size]
        self.reach = layer.conv1d.weight.shape[-1] - 1
        self.rate = b.float().sigmoid()
        self.log_decay = -layer.A_log.float().exp() * softplus(a.float() + layer.dt_bias)

    def run(self, step: Any, out: Tensor) -> None:
        """`step` is vLLM's `GDNAttentionMetadata`, and `out` is [tokens, heads, value_size]."""
        tokens = torch.arange(step.num_actual_tokens)
        if step.num_spec_decodes:
            edges = step.spec_query_start_loc[: step.num_spec_decodes + 1].tolist()
            for row, (first, end) in enumerate(pairwise(edges)):
                slots, accepted = step.spec_state_indices_tensor[row], step.num_accepted_tokens[row]
                self._verify(step.spec_token_indx[first:end], slots, int(accepted), out)
            tokens = step.non_spec_token_indx

        slots, decodes = step.non_spec_state_indices_tensor, step.num_decodes
        if decodes:
            self._extend(tokens[:decodes, None], slots[:decodes], out)
        for row in range(decodes, decodes + step.num_prefills):
            if not step.has_initial_state[row]:
                self.histories[slots[row]] = self.states[slots[row]] = 0
            first, end = step.non_spec_query_start_loc[row : row + 2]
            self._extend(tokens[None, first:end], slots[row, None], out)

    def _extend(self, tokens: Tensor, slots: Tensor, out: Tensor) -> None:
        """`tokens` is [rows, as many for each]."""
        history = self.histories[..., : self.reach]
        window = torch.cat([history[slots], self.qkv[tokens].mT.to(history.dtype)], -1)
        history[slots] = window[..., -self.reach :]
        self.states[slots] = self._advance(self.states[slots], window, tokens, out)

    def _verify(self, tokens: Tensor, slots: Tensor, accepted: int, out: Tensor) -> None:
        """Go on from the last accepted token, and keep the state after each draft."""
        history, state = self.histories[slots[0]], self.states[slots[accepted - 1], None]
        earlier = history[:, accepted - 1 :][:, : self.reach]
        window = torch.cat([earlier, self.qkv[tokens].T.to(history.dtype)], -1)
        history[:, : window.shape[1] - 1] = window[:, 1:]
        for i, token in enumerate(tokens):
            state = self._advance(state, window[None, :, i : i + self.reach + 1], token, out)
            self.states[slots[i]] = state[0]

    def _advance(self, state: Tensor, window: Tensor, tokens: Tensor, out: Tensor) -> Tensor:
        layer, (rows, heads, value_size, key_size) = self.layer, state.shape
        tokens = tokens.view(rows, -1)
        mixed = convolve(window, layer.conv1d.weight, layer.conv1d.bias, layer.activation)
        queries_and_keys, value = mixed.tensor_split([-heads * value_size], 1)
        unit = queries_and_keys.unflatten(1, (2, -1, key_size)).mT
        unit = unit * torch.rsqrt(unit.square().sum(-1, keepdim=True) + 1e-6)
        query, key = unit.repeat_interleave(heads // unit.shape[2], 2).unbind(1)
        value = value.unflatten(1, (heads, value_size)).mT
        gates = (gate[tokens].mT[..., None] for gate in (self.log_decay, self.rate))
        output, after = delta_rule(state.float(), query * key_size**-0.5, key, value, *gates)
        out[tokens] = output.transpose(1, 2).to(out.dtype)
        return after.to(state.dtype)
