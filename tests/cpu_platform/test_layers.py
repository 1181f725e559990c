"""The layers that we supply, against transformers' own."""

from itertools import accumulate
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers.activations import ACT2FN
from transformers.models.gpt_oss.modeling_gpt_oss import GptOssExperts
from transformers.models.lfm2.modeling_lfm2 import Lfm2ShortConv
from transformers.models.qwen3_5.modeling_qwen3_5 import Qwen3_5GatedDeltaNet
from transformers.models.qwen3_next.modeling_qwen3_next import Qwen3NextExperts

from probkv_vllm.cpu_platform import experts, recurrent
from probkv_vllm.cpu_platform.ops import LAYER_OPERATORS
from tests.support import families

DRAFTS = 3


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def randomised(module, deviation=0.2):
    torch.manual_seed(0)
    for weight in module.parameters():
        weight.normal_(0, deviation)
    return module


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("operator", "name"),
    [("gelu_new", "gelu_new"), ("gelu_fast", "gelu_fast"), ("gelu_quick", "quick_gelu")],
)
def test_activations(operator, name):
    x, out = torch.linspace(-6, 6, 101), torch.empty(101)
    LAYER_OPERATORS[operator](out, x)
    assert_close(out, ACT2FN[name](x))


def routed(tokens):
    shares, chosen = torch.randn(tokens, 4).softmax(-1).topk(2)
    return torch.randn(tokens, 64), shares, chosen


@pytest.mark.parametrize("tokens", [1, 200])
def test_gpt_oss_experts(tokens):
    module = randomised(GptOssExperts(families.gpt_oss()), 0.5)  # Enough to be clamped.
    x, shares, chosen = routed(tokens)
    weights = (module.gate_up_proj.mT.contiguous(), module.down_proj.mT.contiguous())
    biases, out = (module.gate_up_proj_bias, module.down_proj_bias), torch.empty_like(x)
    experts.mix(out, x, *weights, *biases, shares, chosen.int(), False, "swigluoai", "vec")
    assert_close(out, module(x, chosen, shares))


@pytest.mark.parametrize(
    ("ours", "theirs"), [("silu", "silu"), ("gelu", "gelu"), ("gelu_tanh", "gelu_pytorch_tanh")]
)
def test_gated_experts(ours, theirs):
    config = families.qwen3_next()
    config.hidden_act = theirs
    module = randomised(Qwen3NextExperts(config))
    x, shares, chosen = routed(20)
    weights, out = (module.gate_up_proj, module.down_proj), torch.empty_like(x)
    experts.mix(out, x, *weights, None, None, shares, chosen.int(), False, ours, "vec")
    assert_close(out, module(x, chosen, shares))


def test_a_short_convolution_goes_on_from_each_rows_slot():
    config = families.lfm2()
    config.conv_bias = True
    module, x = randomised(Lfm2ShortConv(config, 0)), torch.randn(2, 9, 64)
    b, c, inner = module.in_proj(x).chunk(3, -1)
    states, slots = torch.zeros(4, 2, 64).mT, torch.tensor([3, 1], dtype=torch.int32)
    weight, bias = module.conv.weight[:, 0], module.conv.bias
    steps = [
        recurrent.causal_conv1d_update(token, states, weight, bias, None, slots, None, 0)
        for token in (b * inner).unbind(1)
    ]
    assert_close(module.out_proj(c * torch.stack(steps, 1)), module(x))
    assert not states[[0, 2]].any()


class DeltaNet:
    """transformers' layer with our core in it, over a cache that starts as NaN."""

    def __init__(self):
        self.module = module = randomised(Qwen3_5GatedDeltaNet(families.qwen3_5().text_config, 0))
        module.A_log.copy_(torch.tensor([-6, -3, 0, 3]))
        self.histories = torch.full((8, module.conv_dim, 3 + DRAFTS), torch.nan)
        module.kv_cache = None, torch.full((8, 4, module.head_v_dim, module.head_k_dim), torch.nan)

    def step(self, x, **metadata):
        module, out = self.module, torch.empty(len(x), 4, self.module.head_v_dim)
        counts = {"num_decodes": 0, "num_prefills": 0, "num_spec_decodes": 0}
        step = SimpleNamespace(num_actual_tokens=len(x), **counts | metadata)
        projected = module.in_proj_qkv(x), module.in_proj_b(x), module.in_proj_a(x)
        recurrent.GatedDeltaNet(module, self.histories, *projected).run(step, out)
        return module.out_proj(module.norm(out, module.in_proj_z(x).view_as(out)).flatten(1))


def plain_rows(slots, lengths, begun, decodes=0):
    return {
        "num_decodes": decodes,
        "num_prefills": len(slots) - decodes,
        "non_spec_state_indices_tensor": torch.tensor(slots, dtype=torch.int32),
        "non_spec_query_start_loc": torch.tensor([0, *accumulate(lengths)]),
        "has_initial_state": torch.tensor(begun),
    }


@settings(max_examples=15)
@given(st.lists(st.tuples(*[st.sampled_from([1, 1, 1, 2, 64, 70])] * 3), min_size=2, max_size=4))
def test_the_delta_rule_is_the_same_however_rows_are_cut(steps):
    net, done = DeltaNet(), [0, 0, 0]
    x = torch.randn(3, 280, 64)
    expected = net.module(x)
    for lengths in steps:
        decoding = [length == 1 and done[row] > 0 for row, length in enumerate(lengths)]
        rows = sorted(range(3), key=lambda row: not decoding[row])
        spans = [(row, slice(done[row], done[row] + lengths[row])) for row in rows]
        sizes, begun = [lengths[row] for row in rows], [done[row] > 0 for row in rows]
        batch = plain_rows([7 - row for row in rows], sizes, begun, sum(decoding))
        out = net.step(torch.cat([x[span] for span in spans]), **batch)
        assert_close(out, torch.cat([expected[span] for span in spans]))
        done = [before + length for before, length in zip(done, lengths, strict=True)]


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(0, DRAFTS), st.integers(0, DRAFTS)), min_size=2, max_size=5))
def test_the_delta_rule_forgets_rejected_drafts(steps):
    net, done, accepted = DeltaNet(), 5, 1
    x, newcomer = torch.randn(30, 64), torch.randn(6, 64)
    expected = net.module(x[None])[0]
    net.step(x[:done], **plain_rows([4], [done], [False]))
    for one, other in steps:
        right, length = 1 + min(one, other), 1 + max(one, other)
        out = net.step(
            torch.cat([x[done : done + right], torch.randn(length - right, 64), newcomer]),
            num_spec_decodes=1,
            spec_query_start_loc=torch.tensor([0, length]),
            spec_state_indices_tensor=torch.tensor([[4, 2, 6, 5]]),
            spec_token_indx=torch.arange(length),
            non_spec_token_indx=length + torch.arange(6),
            num_accepted_tokens=torch.tensor([accepted]),
            **plain_rows([1], [6], [False]),
        )
        assert_close(out[:right], expected[done : done + right])
        assert_close(out[length:], net.module(newcomer[None])[0])
        done, accepted = done + right, right
