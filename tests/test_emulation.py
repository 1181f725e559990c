"""The emulated caches of `comparisons/`, against vLLM's kernels and transformers' generation."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoModelForCausalLM, SmolLM3Config

from comparisons import emulation

WIDTH = 64
# It has no `head_dim`.
CONFIG = SmolLM3Config(hidden_size=4 * WIDTH, num_attention_heads=4, num_hidden_layers=32)


def attend_with_vllm_and_emulated():
    from vllm.v1.attention.backends.turboquant_attn import _build_hadamard
    from vllm.v1.attention.ops.triton_turboquant_decode import triton_turboquant_decode_attention
    from vllm.v1.attention.ops.triton_turboquant_store import triton_turboquant_store

    torch.manual_seed(0)
    tokens, ours = 16, emulation.TurboQuant(CONFIG)
    preset = emulation.TurboQuantConfig.from_cache_dtype("turboquant_4bit_nc", WIDTH)
    query, (keys, values) = torch.randn(1, 1, WIDTH), torch.randn(2, tokens, 1, WIDTH) + 1
    cache = torch.zeros(1, tokens, 1, preset.slot_size_aligned, dtype=torch.uint8)
    rotation, centroids = _build_hadamard(WIDTH, "cpu"), ours.centroids
    sizes = preset.key_mse_bits, preset.key_packed_size, preset.value_quant_bits
    midpoints = (centroids[:-1] + centroids[1:]) / 2
    triton_turboquant_store(keys, values, cache, torch.arange(tokens), rotation, midpoints, *sizes)
    request = torch.zeros(1, 1, dtype=torch.int32), torch.tensor([tokens], dtype=torch.int32)
    options = {"norm_correction": preset.norm_correction, "max_num_kv_splits": 1}
    theirs = triton_turboquant_decode_attention(
        query, cache, *request, rotation, centroids, WIDTH**-0.5, *sizes, **options
    )
    entries = ours.stored(2, keys.transpose(0, 1), values.transpose(0, 1))
    emulated = torch.nn.functional.scaled_dot_product_attention(query, *entries)
    torch.testing.assert_close(emulated, theirs, atol=1e-4, rtol=0)


def test_turboquant_attends_as_vllms_kernels_do():
    """Apart, because Triton's interpreter must be chosen before the kernels are imported."""
    code = "from tests.test_emulation import *; attend_with_vllm_and_emulated()"
    env = os.environ | {"TRITON_INTERPRET": "1"}
    subprocess.run([sys.executable, "-c", code], env=env, cwd=Path(__file__).parents[1], check=True)


def test_turboquant_leaves_the_outer_layers_whole_and_counts_their_bytes():
    ours, entries = emulation.TurboQuant(CONFIG), torch.randn(1, 1, 3, WIDTH)
    whole = [at for at in range(32) if ours.stored(at, entries, entries)[0].equal(entries)]
    assert whole == [0, 1, 30, 31]
    assert ours.share == pytest.approx((4 + 28 * 70 / 256) / 32)


def test_questions_side_by_side_are_answered_as_they_are_alone(tiny_qwen3):
    context = list(range(10, 40))
    prompts = [[*context, 5], [*context, 6, 7, 8], [*context, 9, 5]]
    cases = [SimpleNamespace(prompt=p, max_tokens=5 - at, stop=()) for at, p in enumerate(prompts)]
    model, tokenizer = emulation.load(tiny_qwen3), SimpleNamespace(decode=lambda *_, **__: "")
    side = emulation.Emulated(
        model, tokenizer, emulation.Exact(), emulation.prefill(model, context)
    )
    answers = [each.tokens for each in side.answer(cases)]
    forced = side.force(cases, answers, [None] * len(cases))
    plain = AutoModelForCausalLM.from_pretrained(tiny_qwen3, dtype=torch.float32)
    for prompt, answer, rows in zip(prompts, answers, forced, strict=True):
        logits = plain(torch.tensor([prompt + answer])).logits[0, len(prompt) - 1 : -1]
        best = logits.log_softmax(-1).max(-1)
        assert answer == best.indices.tolist()
        assert [max(row.values()) for row in rows] == pytest.approx(best.values.tolist(), abs=1e-4)
