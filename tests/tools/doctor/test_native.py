"""The FlashAttention branch of `engine/native.py`, up to the CUDA operator that cannot run here.

The Triton branch runs whole, in `test_command.py`.
"""

import importlib.util
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import vllm

from probkv_vllm.engine.worker import native
from probkv_vllm.tools.doctor.cases import build
from probkv_vllm.tools.doctor.interpreter import interpreting
from probkv_vllm.tools.doctor.rows import Row, Shape
from probkv_vllm.tools.doctor.serving import PLAIN_ROWS, check_native

SHAPE = Shape(kv_heads=2, group=3, head_size=32, softcap=5.0)


def paged_attention(
    q, k, v, out, starts, lengths, table, most_queries, scale, causal, softcap, sinks=None
):
    """Like FlashAttention 3 at its most careless: it reads whole pages, and masks only logits."""
    assert causal and starts[0] == 0
    assert most_queries > 1 or len(q) == len(lengths)
    for row, length in enumerate(lengths.tolist()):
        own = slice(starts[row], starts[row + 1])
        pages = table[row, : -(-length // k.shape[1])]
        keys, values = (t[pages].flatten(0, 1).float() for t in (k, v))
        queries = q[own].float().unflatten(1, (k.shape[2], -1))
        logits = softcap * torch.tanh(
            scale * torch.einsum("qhgd,ihd->hgqi", queries, keys) / softcap
        )
        future = torch.arange(len(keys)) > torch.arange(length - len(queries), length)[:, None]
        terms = logits.masked_fill(future, -torch.inf).exp()
        sunk = 0 if sinks is None else sinks.float().exp().view(k.shape[2], -1, 1, 1)
        attention = terms / (terms.sum(-1, keepdim=True) + sunk)
        out[own] = torch.einsum("hgqi,ihd->qhgd", attention, values).flatten(1, 2)


def operator_2(*args):
    paged_attention(*(args[i] for i in (0, 1, 2, 3, 4, 6, 8, 10, 13, 15, 18)))
    return None, None


def operator_3(*args):
    paged_attention(*(args[i] for i in (0, 1, 2, 6, 7, 11, 14, 12, 23, 24, 27, 33)))
    return None, None, None, None


@pytest.fixture(params=[2, 3])
def flash(request, monkeypatch):
    """vLLM's real `flash_attn_varlen_func`, loaded past the package that demands a GPU."""
    path = Path(vllm.__file__).parent / "vllm_flash_attn" / "flash_attn_interface.py"
    spec = importlib.util.spec_from_file_location("flash_attn_interface", path)
    interface = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(interface)
    fa_utils, function = native.fa_utils, interface.flash_attn_varlen_func
    monkeypatch.setattr(torch.ops._vllm_fa2_C, "varlen_fwd", operator_2, raising=False)
    monkeypatch.setattr(torch.ops._vllm_fa3_C, "fwd", operator_3, raising=False)
    monkeypatch.setattr(fa_utils, "flash_attn_varlen_func", function, raising=False)
    monkeypatch.setattr(fa_utils, "is_flash_attn_varlen_func_available", lambda: True)
    monkeypatch.setattr(fa_utils, "get_flash_attn_version", lambda head_size: request.param)
    monkeypatch.setattr(native, "HAS_TRITON", True)
    with interpreting():
        yield request.param


def test_flash_attention_serves_the_prefill_rows(flash):
    case = build(SHAPE, torch.float16, rows=PLAIN_ROWS)
    prefill = native.native_prefill(case.pool.geometry, torch.float16)
    assert prefill.name == f"FlashAttention {flash}"
    assert check_native(prefill, case).passed


def test_uncleared_pages_would_poison_flash_attention(flash):
    case = build(SHAPE, torch.float16, rows=PLAIN_ROWS)
    prefill = native.native_prefill(case.pool.geometry, torch.float16)
    assert not check_native(native.NativePrefill("uncleared", prefill.attention), case).passed


def test_one_token_rows_reach_flash_attention_without_padding(flash):
    case = build(SHAPE, torch.float16, rows=[Row(1, 20), Row(1, 5)])
    batch, padded = replace(case.batch, decodes=0), torch.cat([case.query, case.query])
    prefill = native.native_prefill(case.pool.geometry, torch.float16)
    assert check_native(prefill, replace(case, batch=batch, query=padded)).passed


@pytest.mark.parametrize(
    ("size", "dtype"), [(128, torch.float32), (20, torch.half), (512, torch.half)]
)
def test_flash_attention_is_not_asked_for_what_it_lacks(flash, size, dtype):
    assert native._flash_version(size, dtype) is None


@pytest.mark.parametrize("change", [{"window": 9}, {"fp8": torch.float8_e4m3fn}, {"sinks": True}])
def test_windows_fp8_and_float16_sinks_go_to_vllms_triton_kernel(flash, change):
    case = build(replace(SHAPE, **change), torch.float16, rows=PLAIN_ROWS)
    prefill = native.native_prefill(case.pool.geometry, torch.float16, case.logits)
    assert prefill.name == "vLLM's Triton attention"


@pytest.mark.parametrize("flash", [3], indirect=True)
def test_flash_attention_3_takes_sinks_and_follows_drafting_rows(flash):
    case = build(replace(SHAPE, sinks=True, drafts=2), torch.bfloat16, rows=PLAIN_ROWS)
    prefill = native.native_prefill(case.pool.geometry, torch.bfloat16, case.logits)
    assert prefill.name == "FlashAttention 3"
    assert check_native(prefill, case).passed


def test_there_is_no_native_prefill_without_triton(monkeypatch):
    monkeypatch.setattr(native, "HAS_TRITON", False)
    geometry = build(SHAPE, torch.float16, rows=PLAIN_ROWS).pool.geometry
    assert native.native_prefill(geometry, torch.float16) is None
