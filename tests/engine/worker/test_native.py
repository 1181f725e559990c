"""`engine/worker/native.py`, up to the CUDA operator that cannot run here."""

from dataclasses import replace

import pytest
import torch

from probkv_vllm.checks.cases import build
from probkv_vllm.checks.kernels import check_plain_prefill
from probkv_vllm.checks.rows import PLAIN_ROWS, Row, Shape
from probkv_vllm.engine.worker import native
from probkv_vllm.kernels.gpu.interpreter import interpreting
from tests.support import flash_attention

SHAPE = Shape(kv_heads=2, group=3, head_size=32, softcap=5.0)


@pytest.fixture(params=[2, 3])
def flash(request, monkeypatch):
    flash_attention.stand_in(monkeypatch, request.param)
    with interpreting():
        yield request.param


def test_flash_attention_serves_the_prefill_rows(flash):
    case = build(SHAPE, torch.float16, rows=PLAIN_ROWS)
    prefill = native.native_prefill(case.pool.geometry, torch.float16)
    assert prefill.name == f"FlashAttention {flash}"
    assert check_plain_prefill(prefill.prefill, case).passed


def test_uncleared_pages_would_poison_flash_attention(flash):
    case = build(SHAPE, torch.float16, rows=PLAIN_ROWS)
    prefill = native.native_prefill(case.pool.geometry, torch.float16)
    uncleared = native.NativePrefill("uncleared", prefill.attention)
    assert not check_plain_prefill(uncleared.prefill, case).passed


def test_one_token_rows_reach_flash_attention_without_padding(flash):
    case = build(SHAPE, torch.float16, rows=[Row(1, 20), Row(1, 5)])
    batch, padded = replace(case.batch, decodes=0), torch.cat([case.query, case.query])
    prefill = native.native_prefill(case.pool.geometry, torch.float16)
    assert check_plain_prefill(prefill.prefill, replace(case, batch=batch, query=padded)).passed


@pytest.mark.parametrize(
    ("size", "dtype"), [(128, torch.float32), (20, torch.half), (512, torch.half)]
)
def test_flash_attention_is_not_asked_for_what_it_lacks(flash, size, dtype):
    assert native._flash_version(size, dtype) is None


@pytest.mark.parametrize("change", [{"window": 9}, {"fp8": torch.float8_e4m3fn}, {"sinks": True}])
def test_windows_fp8_and_float16_sinks_stay_with_our_kernel(flash, change):
    case = build(replace(SHAPE, **change), torch.float16, rows=PLAIN_ROWS)
    assert native.native_prefill(case.pool.geometry, torch.float16, case.logits) is None


@pytest.mark.parametrize("flash", [3], indirect=True)
def test_flash_attention_3_takes_sinks_and_follows_drafting_rows(flash):
    case = build(replace(SHAPE, sinks=True, drafts=2), torch.bfloat16, rows=PLAIN_ROWS)
    prefill = native.native_prefill(case.pool.geometry, torch.bfloat16, case.logits)
    assert prefill.name == "FlashAttention 3"
    assert check_plain_prefill(prefill.prefill, case).passed
