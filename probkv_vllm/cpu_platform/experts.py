"""A mixture of experts, one expert at a time, with the weights as the checkpoint has them."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import gelu, silu

from probkv_vllm.cpu_platform.linear import beats_torch, linear

Activation = Callable[[Tensor], Tensor]


def _gated(activation: Activation) -> Activation:
    def apply(x: Tensor) -> Tensor:
        gate, up = x.chunk(2, -1)
        return activation(gate) * up

    return apply


def _clamped_swiglu(x: Tensor) -> Tensor:
    """gpt-oss's, whose gates alternate with what they gate."""
    gate, up = x[:, ::2].clamp(max=7), x[:, 1::2].clamp(-7, 7)
    return gate * torch.sigmoid(1.702 * gate) * (up + 1)


_ACTIVATIONS = {
    "silu": _gated(silu),
    "gelu": _gated(gelu),
    "gelu_tanh": _gated(lambda x: gelu(x, approximate="tanh")),
    "swigluoai": _clamped_swiglu,
}


def prepack_weight(weight: Tensor, output: Tensor, isa: str) -> None:
    output.copy_(weight)


def mix(
    out: Tensor,
    x: Tensor,  # [tokens, hidden]
    up: Tensor,  # [experts, 2 × inner, hidden]
    down: Tensor,  # [experts, hidden, inner]
    up_bias: Tensor | None,
    down_bias: Tensor | None,
    shares: Tensor,  # [tokens, chosen]
    chosen: Tensor,  # [tokens, chosen]
    already_weighted: bool,
    activation: str,
    isa: str,
) -> None:
    multiply = linear if beats_torch(x.dtype) else torch.nn.functional.linear
    total = torch.zeros(out.shape)
    for expert in chosen.unique().tolist():
        tokens, ranks = (chosen == expert).nonzero(as_tuple=True)
        inner = multiply(x[tokens], up[expert], None if up_bias is None else up_bias[expert])
        inner = _ACTIVATIONS[activation](inner)
        answer = multiply(inner, down[expert], None if down_bias is None else down_bias[expert])
        share = 1 if already_weighted else shares[tokens, ranks, None]
        total.index_add_(0, tokens, answer.float() * share)
    out.copy_(total)
