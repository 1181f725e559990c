"""A forward pass of our own, between the model runner's steps."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from torch import Tensor
from vllm.forward_context import set_forward_context
from vllm.model_executor.models.interfaces import requires_raw_input_tokens
from vllm.sequence import IntermediateTensors

from probkv_vllm.engine.worker.backend import Attention, StandIn
from probkv_vllm.engine.worker.metadata import Metadata
from probkv_vllm.engine.worker.pipeline import Pipeline


def forward(
    runner: Any,
    tokens: Tensor,
    positions: Tensor,
    hidden: IntermediateTensors | None,
    metadata: Sequence[Metadata] = (),
    request: str | None = None,
) -> Any:
    """Through this worker's layers, which on a later rank of a pipeline start from `hidden`.

    With the request's adapter, if any. Without metadata for its groups, attention gives zeros.
    It is eager, since a captured graph would read the runner's buffers instead of these tensors.
    """
    if runner.lora_config:
        adapter = runner.lora_state.lora_requests.get(request)
        loras = (adapter.lora_int_id if adapter else 0,)
        runner._set_active_loras(loras, loras * len(tokens), {adapter} - {None})
    if runner.model_config.uses_mrope:
        positions = positions.expand(3, -1)
    by_layer = {name: group for group in metadata for name in group.layers} or None
    ids = tokens if hidden is None or requires_raw_input_tokens(runner.model) else None
    with set_forward_context(by_layer, runner.vllm_config, len(tokens), skip_compiled=True):
        return runner.model(
            input_ids=ids, positions=positions, inputs_embeds=None, intermediate_tensors=hidden
        )


def forward_with(
    runner: Any,
    pipeline: Pipeline,
    tokens: Tensor,
    positions: Tensor,
    stand_ins: Mapping[Attention, StandIn],
) -> None:
    """Through the whole model, with no pool, and these in place of some layers' attention."""
    try:
        for layer, stand_in in stand_ins.items():
            layer.stand_in = stand_in
        pipeline.pass_through(partial(forward, runner, tokens, positions))
    finally:
        for layer in stand_ins:
            layer.stand_in = None
