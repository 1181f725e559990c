"""Registers our operators under the names that vLLM's CPU build gives to its compiled ones."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import gelu

from probkv_vllm.cpu_platform import experts, inputs, recurrent, sampling


def _leave_memory_unbound(nodes: list[int]) -> None:
    """Our threads may run on any core, so memory is not tied to one NUMA node either."""


def _activation(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor, Tensor], None]:
    def operator(out: Tensor, x: Tensor) -> None:
        out.copy_(function(x))

    return operator


def _leave_unpacked(weight: Tensor) -> Tensor:
    return weight.clone()


def _top_k_top_p(logits: Tensor, k: Tensor | None, p: Tensor | None) -> None:
    sampling.top_k_top_p(logits, k, p)


def _top_k(logits: Tensor, k: Tensor) -> None:
    sampling.top_k_top_p(logits, k, None)


def _top_p(logits: Tensor, p: Tensor) -> None:
    sampling.top_k_top_p(logits, None, p)


# What the model runner calls.
OPERATORS: dict[str, Callable[..., Any]] = {
    "init_cpu_memory_env": _leave_memory_unbound,
    "gather_block_table_cpu": inputs.gather_block_table,
    "compute_slot_mapping_cpu": inputs.compute_slot_mapping,
    "prepare_prefill_inputs_cpu": inputs.prepare_prefill_inputs,
    "prepare_pos_seq_lens_cpu": inputs.prepare_pos_seq_lens,
    "prepare_mrope_positions_cpu": inputs.prepare_mrope_positions,
    "combine_sampled_and_draft_tokens_cpu": inputs.combine_sampled_and_draft_tokens,
    "get_prompt_logprobs_token_ids_cpu": inputs.get_prompt_logprobs_token_ids,
    "post_update_cpu": inputs.post_update,
    "gumbel_sample_cpu": sampling.gumbel_sample,
    "apply_logit_bias_cpu": sampling.apply_logit_bias,
    # The first on x86, and the others on any other CPU.
    "cpu_topk_topp_exact": _top_k_top_p,
    "cpu_topk_topp_sampling": _top_k_top_p,
    "cpu_topk_sampling": _top_k,
    "cpu_topp_sampling": _top_p,
}

# What some models' layers call, or look up as they are built.
LAYER_OPERATORS: dict[str, Callable[..., Any]] = {
    "causal_conv1d_update_cpu_vec": recurrent.causal_conv1d_update,
    "causal_conv1d_weight_pack": _leave_unpacked,
    "cpu_fused_moe": experts.mix,
    "prepack_moe_weight": experts.prepack_weight,
    "gelu_new": _activation(lambda x: gelu(x, approximate="tanh")),
    "gelu_fast": _activation(lambda x: gelu(x, approximate="tanh")),
    "gelu_quick": _activation(lambda x: x * torch.sigmoid(1.702 * x)),
}

# The operators last as long as this object does.
_library = torch.library.Library("_C", "FRAGMENT")


def supply_missing() -> None:
    """Define each operator that `torch.ops._C` lacks."""
    for name, function in (OPERATORS | LAYER_OPERATORS).items():
        if not hasattr(torch.ops._C, name):
            _library.define(name + torch.library.infer_schema(function, mutates_args="unknown"))
            _library.impl(name, function, "CompositeExplicitAutograd")
