"""The independent reference: transformers, masked to the entries that a server says it kept."""

from functools import cache

import pytest
import torch
from torch.nn.functional import cosine_similarity, normalize
from transformers import AttentionInterface, AutoModelForCausalLM

TOLERANCE = 1e-3


def _masked_attention(module, query, key, value, attention_mask, scaling, reports, **_):
    heads, tokens = key.shape[1:3]
    bias = torch.full((heads, tokens, tokens), -torch.inf).triu(1)
    for report in reports:  # Each eviction replaces the last, from its point on.
        start, point = report["start"], report["tokens"]
        bias[:, point:, start:point] = -torch.inf
        for head in range(heads):
            positions = report["positions"][module.layer_idx][head]
            log_weights = report["log_weights"][module.layer_idx][head]
            bias[head, point:, positions] = torch.tensor(log_weights)
    group = query.shape[1] // heads
    key, value, bias = (x.repeat_interleave(group, -3) for x in (key, value, bias))
    weights = (query @ key.mT * scaling + bias).softmax(-1)
    return (weights @ value).transpose(1, 2), weights


AttentionInterface.register("replay", _masked_attention)


@cache
def load(model, attention="eager"):
    return AutoModelForCausalLM.from_pretrained(
        model, dtype=torch.float32, attn_implementation=attention
    ).eval()


@torch.no_grad()
def next_logprobs(model, tokens, reports=(), last=0):
    """[position, vocabulary], for the `last` positions or all. Unmasked, with no report."""
    network, extra = (load(model, "replay"), {"reports": reports}) if reports else (load(model), {})
    logits = network(torch.tensor([tokens]), logits_to_keep=last, **extra).logits
    return logits[0].log_softmax(-1)


@torch.no_grad()
def scores(model, tokens, proposal, window):
    """[layers, kv_heads, t], straight from the definitions and transformers' attention maps."""
    output = load(model)(torch.tensor([tokens]), output_attentions=True, logits_to_keep=1)
    stored = torch.cat([layer.keys for layer in output.past_key_values.layers])
    keys, mean_key = stored.norm(dim=-1), normalize(stored, dim=-1).mean(2, keepdim=True)
    values = torch.cat([layer.values for layer in output.past_key_values.layers]).norm(dim=-1)
    t = len(tokens)
    p = torch.cat(output.attentions).unflatten(1, (keys.shape[1], -1)).mean(2)[:, :, -window:]
    j = torch.arange(1, t + 1)[-window:, None]
    i = torch.arange(1, t + 1)
    harmonic = (p / (t - j + 1)).sum(2)
    return {
        "min_var_harmonic": values * harmonic,
        "min_var": values * p[:, :, -1],
        "h2o": p.sum(2),
        "h2o_harmonic": harmonic,
        "h2o_mean": p.sum(2) / (j >= i).sum(0),
        "snapkv": p.mean(2),
        "tova": p[:, :, -1].mean(1, keepdim=True).expand_as(keys),
        "knorm": torch.exp(-keys.double()),
        "keydiff": torch.exp(-cosine_similarity(stored, mean_key, dim=-1)),
        "streaming_llm": torch.where(i <= 4, t + 1, i).expand_as(keys),
        "uniform": torch.ones_like(keys),
    }[proposal].double()


def assert_matches(model, prompt, answer, reports=None, tolerance=TOLERANCE):
    """The answer's tokens are the reference's greedy ones, with the same logprobs."""
    if reports is None:
        reports = [answer.report] if answer.report and answer.report["applied"] else []
    expected = next_logprobs(model, prompt + answer.tokens[:-1], reports, len(answer.tokens))
    chosen = expected.gather(1, torch.tensor(answer.tokens)[:, None])[:, 0]
    assert answer.logprobs == pytest.approx(chosen.tolist(), abs=tolerance)
    assert chosen.tolist() == pytest.approx(expected.amax(1).tolist(), abs=tolerance)


def assert_same(one, other, tolerance=TOLERANCE):
    assert one.tokens == other.tokens
    assert one.logprobs == pytest.approx(other.logprobs, abs=tolerance)


def every_eviction(server, prompt, answer, compression, points):
    """A report has only the last eviction, so ask again for each prefix that ends with one."""
    tokens = prompt + answer.tokens
    earlier = [server.generate(tokens[: point + 1], compression, 1).report for point in points[:-1]]
    reports = [*earlier, answer.report]
    assert [report["tokens"] for report in reports] == list(points)
    return reports
