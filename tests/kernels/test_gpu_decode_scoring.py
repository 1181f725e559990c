"""Decodes are scored after the forward pass, all layers at once, as the reference scores them."""

import pytest
import torch

from probkv_vllm.checks.cases import build
from probkv_vllm.checks.decodes import SCORED_DECODES, check_decode_scoring
from probkv_vllm.checks.rows import Shape


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        (Shape(kv_heads=2, group=4, head_size=32), torch.float32),
        (Shape(kv_heads=3, group=3, head_size=24, softcap=5.0, sinks=True), torch.float32),
        (Shape(kv_heads=1, group=20, head_size=64, fp8=torch.float8_e4m3fn), torch.float16),
    ],
    ids=["usual", "capped-sinks", "fp8-large-group"],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of the interpreter, about NaN
def test_it_matches_the_reference(shape, dtype, gpu_device):
    case = build(shape, dtype, gpu_device, SCORED_DECODES)
    assert len(case.scoring.tasks) == 7
    assert check_decode_scoring(case).passed
