"""Our linear layer against a float64 product."""

import pytest
import torch

from probkv_vllm.cpu_platform import linear as module
from probkv_vllm.cpu_platform.linear import MAX_STREAMED_ROWS, beats_torch, linear
from probkv_vllm.kernels.cpu.codegen import spec

needs_avx2 = pytest.mark.skipif(not beats_torch(torch.float32), reason="used only with AVX2")


def operands(rows, outputs, dtype):
    generator = torch.Generator().manual_seed(0)
    x, weight, bias = (
        torch.randn(shape, generator=generator).to(dtype)
        for shape in [(*rows, 150), (outputs, 96), (outputs,)]
    )
    return x[..., :96], weight, bias


@needs_avx2
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
@pytest.mark.parametrize("rows", [(0,), (1,), (2, 7), (MAX_STREAMED_ROWS + 1,)])
@pytest.mark.parametrize(("outputs", "biased"), [(44, False), (44, True), (7, True)])
def test_the_product_is_rounded_once(dtype, rows, outputs, biased, monkeypatch):
    monkeypatch.setattr(module, "SLAB_ELEMENTS", 96 * 16)
    x, weight, bias = operands(rows, outputs, dtype)
    exact = x.double() @ weight.double().T + (bias.double() if biased else 0)
    out = linear(x, weight, bias if biased else None)
    assert out.dtype == dtype
    torch.testing.assert_close(out.double(), exact, rtol=torch.finfo(dtype).eps / 2, atol=2e-5)


@needs_avx2
def test_it_compiles_without_a_graph_break():
    arguments = operands((5,), 44, torch.bfloat16)
    compiled = torch.compile(linear, backend="eager", fullgraph=True)
    assert torch.equal(compiled(*arguments), linear(*arguments))


@pytest.mark.parametrize(
    ("features", "dots", "ours"),
    [
        (["avx2"], False, [True, True, True]),
        (["avx2", "avx512_bf16"], True, [True, True, True]),
        (["avx2", "avx512_bf16"], False, [False, True, True]),
        (["avx2", "avx512_bf16", "avx512_fp16"], False, [False, False, True]),
        (["neon"], False, [False, False, False]),
    ],
)
def test_native_types_stay_with_torch_unless_we_use_their_instructions(
    features, dots, ours, monkeypatch
):
    monkeypatch.setattr(spec, "DOTS_BFLOAT16", dots)
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: dict.fromkeys(features, True))
    assert [beats_torch(t) for t in (torch.bfloat16, torch.float16, torch.float32)] == ours
