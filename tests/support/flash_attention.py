"""vLLM's FlashAttention without a GPU: its real Python, over operators in plain torch."""

import importlib.util
from pathlib import Path

import torch
import vllm
from vllm.v1.attention.backends import fa_utils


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
        logits = scale * torch.einsum("qhgd,ihd->hgqi", queries, keys)
        logits = softcap * torch.tanh(logits / softcap) if softcap else logits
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


def stand_in(monkeypatch, version):
    """The interface is loaded past its package, which demands a GPU."""
    path = Path(vllm.__file__).parent / "vllm_flash_attn" / "flash_attn_interface.py"
    spec = importlib.util.spec_from_file_location("flash_attn_interface", path)
    interface = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(interface)
    function = interface.flash_attn_varlen_func
    monkeypatch.setattr(torch.ops._vllm_fa2_C, "varlen_fwd", operator_2, raising=False)
    monkeypatch.setattr(torch.ops._vllm_fa3_C, "fwd", operator_3, raising=False)
    monkeypatch.setattr(fa_utils, "flash_attn_varlen_func", function, raising=False)
    monkeypatch.setattr(fa_utils, "is_flash_attn_varlen_func_available", lambda: True)
    monkeypatch.setattr(fa_utils, "get_flash_attn_version", lambda head_size: version)
