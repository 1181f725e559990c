"""Every kernel of both families, against the dense reference."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from probkv_vllm.kernels import load
from probkv_vllm.tools.doctor.cases import Shape, build
from probkv_vllm.tools.doctor.checks import CHECKS

MODELS = {
    "grouped-bfloat16": (Shape(kv_heads=2, group=3, head_size=64), torch.bfloat16),
    "ungrouped-float16": (Shape(kv_heads=2, group=1, head_size=80, block_size=32), torch.float16),
    "capped-float32": (Shape(kv_heads=2, group=7, head_size=24, softcap=5.0), torch.float32),
}


@pytest.mark.parametrize("kernel", CHECKS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("family", ["cpu", "gpu"])
def test_a_kernel_matches_the_reference(family, model, kernel, request):
    device = request.getfixturevalue("gpu_device") if family == "gpu" else "cpu"
    result = CHECKS[kernel](load(family), build(*MODELS[model], device))
    assert result.passed, result


@pytest.mark.parametrize("kernel", ["decode", "prefill", "score"])
def test_the_checks_notice_a_slightly_wrong_scale(kernel):
    def mistaken(pool, layer, query, batch, logits, out):
        logits = logits._replace(scale=1.001 * logits.scale)
        getattr(load("cpu"), kernel)(pool, layer, query, batch, logits, out)

    case = build(*MODELS["capped-float32"])
    assert not CHECKS[kernel](SimpleNamespace(**{kernel: mistaken}), case).passed


@pytest.mark.parametrize("kernel", ["decode", "prefill", "score"])
def test_the_checks_notice_a_read_of_the_hole(kernel):
    case = build(*MODELS["capped-float32"])
    case = replace(case, batch=replace(case.batch, states=torch.zeros_like(case.batch.states)))
    assert not CHECKS[kernel](load("cpu"), case).passed
