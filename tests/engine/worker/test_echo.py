"""Echo's rotation, for each kind of rotary embedding."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn
from transformers import LlamaConfig
from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding, apply_rotary_pos_emb
from vllm.config import VllmConfig, set_current_vllm_config
from vllm.model_executor.layers.rotary_embedding import get_rope

from probkv_vllm.engine.worker.backend import Attention
from probkv_vllm.engine.worker.echo import GAP, verify
from probkv_vllm.engine.worker.pipeline import Pipeline

HEADS, SIZE, POSITIONS = 3, 64, 4096
SCALED = {"factor": 4.0, "original_max_position_embeddings": POSITIONS // 4}
ACCEPTED = {
    "neox": {},
    "gpt-j": {"neox": False},
    "partial": {"partial_rotary_factor": 0.5},
    "linear": {"rope_type": "linear", "factor": 4.0},
    "dynamic": {"rope_type": "dynamic", "factor": 2.0},
    "yarn": {"rope_type": "yarn", **SCALED},
    "llama3": {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0, **SCALED},
    "mrope": {"mrope_section": [8, 12, 12]},
    "interleaved mrope": {"mrope_section": [12, 10, 10], "mrope_interleaved": True},
}
ACCEPTED |= {
    f"transformers' {kind}": ACCEPTED[kind] | {"own": False}
    for kind in ("neox", "linear", "yarn", "llama3")
}


class Layer(nn.Module):
    """As in vLLM's models, with the queries drawn from the tokens."""

    def __init__(
        self, dtype=torch.float32, uses_rope=True, afterwards=None, neox=True, own=True, **rope
    ):
        super().__init__()
        with set_current_vllm_config(VllmConfig()):
            rope = {"rope_type": "default", "rope_theta": 1e4} | rope
            self.rotary_emb = (
                get_rope(SIZE, POSITIONS, neox, rope, dtype) if own else TransformersRope(**rope)
            )
        self.attn, self.uses_rope, self.afterwards = (
            Attention(HEADS, SIZE, 1.0),
            uses_rope,
            afterwards,
        )
        self.queries = torch.randn(100, HEADS * SIZE, generator=torch.Generator().manual_seed(0))
        self.queries = self.queries.to(dtype)

    def forward(self, input_ids, positions, **_):
        query = self.queries[input_ids]
        if self.uses_rope:
            query, _ = self.rotary_emb.forward_native(positions, query, query.clone())
        if self.afterwards:
            query = self.afterwards(query, positions[:, None])
        heads = query.view(-1, HEADS, SIZE)
        self.attn.forward(None, heads, None, None, None, None, torch.empty_like(heads))
        return query


class TransformersRope(LlamaRotaryEmbedding):
    """vLLM serves Llama and many others with transformers' own modules."""

    def __init__(self, **rope):
        shape = {"head_dim": SIZE, "max_position_embeddings": POSITIONS}
        super().__init__(LlamaConfig(rope_parameters=rope, **shape))

    def forward_native(self, positions, query, key):
        heads = query.view(1, -1, HEADS, SIZE)
        rotated, _ = apply_rotary_pos_emb(heads, heads, *self(query, positions[None]), 2)
        return rotated.view_as(query), key


def verified(layer):
    model = SimpleNamespace(max_model_len=POSITIONS, get_vocab_size=lambda: 100, uses_mrope=False)
    runner = SimpleNamespace(
        model=layer, model_config=model, vllm_config=VllmConfig(), device="cpu", lora_config=None
    )
    return verify(runner, Pipeline(), [layer.attn])


@pytest.mark.parametrize("kind", [*ACCEPTED, "a layer that skips its rotation"])
def test_probes_are_the_queries_that_the_same_tokens_have_past_their_segment(kind):
    layer = Layer(**ACCEPTED.get(kind, {"uses_rope": False}))
    tokens, positions = torch.arange(50), 700 + torch.arange(50)
    rows = [SimpleNamespace(tokens=range(20)), SimpleNamespace(tokens=range(20, 50))]
    rotary = verified(layer).rotaries(rows, 50, torch.device("cpu"))(0)
    query = layer(tokens, positions).view(50, HEADS, SIZE)
    found = rotary.apply(query) if rotary else query
    expected = layer(tokens, torch.where(tokens < 20, 720, 750) + GAP)
    torch.testing.assert_close(found.flatten(1), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["neox", "yarn", "transformers' llama3"])
def test_rounding_in_bfloat16_passes(kind):
    assert verified(Layer(torch.bfloat16, **ACCEPTED[kind])).rotations[0]


@pytest.mark.parametrize(
    "afterwards",
    [
        lambda query, positions: query * (1 + 0.1 * (1 + positions // 2048).log()),
        lambda query, positions: query + positions.sin(),
    ],
    ids=["queries scaled by position", "absolute positions"],
)
def test_any_other_use_of_positions_is_refused(afterwards):
    assert verified(Layer(afterwards=afterwards)) is None


def test_frequencies_that_change_with_the_batch_are_refused():
    assert verified(Layer(own=False, **ACCEPTED["dynamic"])) is None
