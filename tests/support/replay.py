"""The independent reference: transformers, masked to the entries that a server says it kept."""

from functools import cache

import pytest
import torch
from torch.nn.functional import avg_pool1d, cosine_similarity, normalize
from transformers import AttentionInterface, AutoModelForCausalLM

TOLERANCE = 1e-3


def borders(report):
    """Where its evictions fell. Under `max_entries`, a report tells only of the last."""
    start, point, size = report["start"], report["tokens"], report["options"]["segment"]
    return [*(range((start // size + 1) * size, point, size) if size else ()), point]


def _masked_attention(module, query, key, value, attention_mask, scaling, reports, seen=None, **_):
    heads, tokens = key.shape[1:3]
    bias = torch.full((heads, tokens, tokens), -torch.inf).triu(1)
    for report in reports:  # Each eviction replaces the last, from its point on.
        for point in report.get("borders") or borders(report):
            bias[:, point:, report["start"] : point] = -torch.inf
            for head in range(heads):
                positions = torch.tensor(report["positions"][module.layer_idx][head]).long()
                log_weights = torch.tensor(report["log_weights"][module.layer_idx][head])
                bias[head, point:, positions[positions < point]] = log_weights[positions < point]
    if seen is not None:
        seen.append((query[0] * scaling, key[0], value[0], bias))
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


def assert_served_proposal(report, pi, unprotected=range(10**6)):
    """The multinomial sampler's w = c / (m π) gives π away, for every entry that it keeps."""
    checked = 0
    for layer, heads in enumerate(report["positions"]):
        for head, positions in enumerate(heads):
            free = torch.tensor([position in unprotected for position in positions], dtype=bool)
            counts = torch.tensor(report["counts"][layer][head]).double()
            weights = torch.tensor(report["log_weights"][layer][head]).double().exp()
            served = counts / (report["samples"] * weights)
            expected = pi[layer, head, positions].clamp(min=1e-10)
            torch.testing.assert_close(served[free], expected[free], rtol=2e-3, atol=0)
            checked += int(free.sum())
    assert checked > report["entries_kept"] / 2


def pooled(scores):
    """As `recent` smooths them."""
    return (scores + avg_pool1d(scores, 21, stride=1, padding=10)) / 2


@torch.no_grad()
def attention_sums(model, tokens, reports, window):
    """[layers, kv_heads, t]: what each entry draws from the last queries, after those evictions."""
    output = load(model, "replay")(torch.tensor([tokens]), reports=reports, output_attentions=True)
    heads = load(model).config.num_key_value_heads
    return torch.cat(output.attentions).unflatten(1, (heads, -1)).mean(2)[:, :, -window:].sum(2)
