"""The linear kernel against a float64 product."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from probkv_vllm.kernels.cpu import products, views


@pytest.mark.parametrize(
    ("dtype", "lanes", "dots"),
    [
        (torch.bfloat16, 8, False),
        (torch.bfloat16, 16, views.DOTS_BFLOAT16),
        (torch.float32, 8, False),
    ],
    ids=["bfloat16", "bfloat16-avx512", "float32"],
)
@given(tokens=st.integers(0, 70), quads=st.integers(1, 40), pairs=st.integers(1, 5))
def test_any_shape_matches(dtype, lanes, dots, tokens, quads, pairs):
    random = torch.Generator().manual_seed(tokens)
    x = torch.randn(tokens, 2 * lanes * pairs, generator=random).to(dtype)
    weight = torch.randn(4 * quads, 2 * lanes * pairs, generator=random).to(dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(views, "NATIVE_LANES", lanes)
        patch.setattr(views, "DOTS_BFLOAT16", dots)
        assert products.suits(weight)
        out, alone = products.multiply(x, weight), products.multiply(x[-1:], weight)
    torch.testing.assert_close(out.double(), x.double() @ weight.double().T, rtol=0, atol=5e-5)
    assert torch.equal(out[-1:], alone)


@pytest.mark.parametrize(
    "weight", [torch.zeros(6, 64), torch.zeros(8, 68), torch.zeros(64, 8).T], ids=["n", "k", "T"]
)
def test_a_weight_that_it_would_misread_does_not_suit(weight):
    assert not products.suits(weight)


def test_operands_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="Cannot multiply"):
        products.multiply(torch.zeros(1, 32), torch.zeros(4, 64))
    with pytest.raises(TypeError, match="Expected"):
        products.multiply(torch.zeros(1, 64), torch.zeros(4, 64).bfloat16())
