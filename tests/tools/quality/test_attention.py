import json

import pytest
import torch
from transformers import AutoModel, AutoTokenizer

from probkv_vllm.cli import main
from probkv_vllm.tools.quality import attention

PROMPT = "Tides follow the moon, and the harbour empties twice a day. " * 5


def test_the_trace_is_the_model_s_attention(tiny_qwen3):
    trace = attention.trace(tiny_qwen3, PROMPT)
    model = AutoModel.from_pretrained(tiny_qwen3, attn_implementation="eager")
    outputs = []
    for layer in model.layers:
        layer.self_attn.o_proj.register_forward_pre_hook(lambda _, x: outputs.append(x[0][0, -1]))
    tokens = AutoTokenizer.from_pretrained(tiny_qwen3)(PROMPT, return_tensors="pt").input_ids
    with torch.no_grad():
        output = model(tokens, output_attentions=True, use_cache=True)
    maps = torch.cat(output.attentions)
    received = maps[..., :-1, :-1].unflatten(1, (2, 3)).mean(2).sum(2)
    exact = trace.output(torch.zeros_like(received)).flatten(1)
    torch.testing.assert_close(trace.received, received, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(exact, torch.stack(outputs), atol=1e-4, rtol=1e-4)
    for name in ("keys", "values"):
        cached = torch.cat([getattr(layer, name) for layer in output.past_key_values.layers])
        given = getattr(trace.candidates(), name)
        torch.testing.assert_close(given, cached[:, :, :-1], atol=1e-4, rtol=1e-4)


def test_correction_removes_a_bias_that_top_k_keeps():
    """Attention is even, but the proposal favours the half of the entries whose value is 1."""
    favoured = (torch.arange(2001) % 2).float().expand(1, 4, -1)
    trace = attention.Trace(
        logits=torch.zeros(1, 4, 1, 2001),
        keys=torch.zeros(1, 4, 2001, 1),
        values=favoured[..., None],
        received=1 + 3 * favoured[..., :-1],
    )
    errors = {
        (point.sampler, point.weight_temperature): point.error
        for point in attention.attention_errors(trace, [0.6])
        if point.proposal == "h2o"
    }
    assert errors["top_k", None] == pytest.approx(0.5, abs=0.01)
    for sampler in ("multinomial", "priority"):
        assert errors[sampler, 1] < 0.03 < errors[sampler, 2] < errors[sampler, None] < 0.35


def test_the_command_writes_errors_that_grow_with_the_ratio(tiny_qwen3, tmp_path):
    flags = ["--prompt", PROMPT, "--ratios", "0.9", "0.1", "--output", str(tmp_path)]
    assert main(["attention-error", tiny_qwen3, *flags]) == 0
    points = json.loads((tmp_path / "attention_error.json").read_text())["points"]
    assert len(points) == 2 * 2 * (2 * 6 + 1)
    low, high = ([p["error"] for p in points if p["ratio"] == ratio] for ratio in (0.1, 0.9))
    assert 0 < min(low) < max(low) < min(high)
    assert (tmp_path / "attention_error.png").exists()
