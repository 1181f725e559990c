"""The independent reference: transformers, masked to the entries that a server says it kept."""

from dataclasses import replace
from functools import cache

import pytest
import torch
from torch.nn.functional import avg_pool1d, cosine_similarity, normalize
from transformers import (
    AttentionInterface,
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    AutoProcessor,
)

from tests.support import arenas

TOLERANCE = 1e-3


def borders(report):
    """Where its evictions fell. Under `max_entries`, a report tells only of the last.

    A test that knows better puts them in the report.
    """
    if "borders" in report:
        return report["borders"]
    start, point, size = report["start"], report["tokens"], report["options"]["segment"]
    return [*(range((start // size + 1) * size, point, size) if size else ()), point]


def full_layers(config):
    """The layers that a report lists."""
    kinds = getattr(config, "layer_types", None) or ["full_attention"] * config.num_hidden_layers
    return [layer for layer, kind in enumerate(kinds) if kind == "full_attention"]


def _bias(module, heads, tokens, reports, window, spans):
    """[heads, query, key]. The tokens of a span see each other."""
    bias = torch.full((heads, tokens, tokens), -torch.inf).triu(1)
    for span in spans:
        bias[:, span, span] = 0
    if window:
        return bias + torch.full((tokens, tokens), -torch.inf).tril(-window)
    layer = full_layers(module.config).index(module.layer_idx)
    for report in reports:  # Each eviction replaces the last, from its point on.
        for point in borders(report):
            bias[:, point:, report["start"] : point] = -torch.inf
            for head in range(heads):
                positions = torch.tensor(report["positions"][layer][head]).long()
                log_weights = torch.tensor(report["log_weights"][layer][head])
                bias[head, point:, positions[positions < point]] = log_weights[positions < point]
    return bias


def _through_fp8(x, scale):
    return (x / scale).clamp(-448, 448).to(torch.float8_e4m3fn).to(x.dtype) * scale


def capped(logits, cap):
    return cap * torch.tanh(logits / cap) if cap else logits


def softmax(logits, sinks):
    """Of [..., heads, query, key], less what goes to each head's sink."""
    if sinks is None:
        return logits.softmax(-1)
    return logits.softmax(-1) * torch.sigmoid(logits.logsumexp(-1) - sinks[:, None])[..., None]


def _with_arenas(module, key, value, bias, reports, quantised, scales):
    """Each entry twice: as it was computed, and as the queries after its eviction find it."""
    units = torch.tensor(scales[module.layer_idx] if scales else (1.0, 1.0))
    units = units.repeat_interleave(key.shape[-1])
    layer = full_layers(module.config).index(module.layer_idx)
    stored = quantised(layer, torch.cat((key, value), -1)[0] / units) * units
    packed = torch.zeros(bias.shape[1:], dtype=bool)
    for report in reports:
        for point in borders(report):
            packed[point:, report["start"] : point] = True
    bias = torch.cat([bias.masked_fill(hidden, -torch.inf) for hidden in (packed, ~packed)], -1)
    pairs = zip((key, value), stored[None].chunk(2, -1), strict=True)
    return *(torch.cat(pair, 2) for pair in pairs), bias


def _masked_attention(
    module, query, key, value, attention_mask, scaling, reports, seen=None, scales=None, **layer
):
    if scales:
        key, value = map(_through_fp8, (key, value), scales[module.layer_idx])
    heads, tokens = key.shape[1:3]
    window, cap, sinks = map(layer.get, ("sliding_window", "softcap", "s_aux"))
    bias = _bias(module, heads, tokens, reports, window, layer.get("spans", ()))
    if seen is not None and not window:
        seen.append((query[0] * scaling, key[0], value[0], bias, cap, sinks))
    if (quantised := layer.get("quantised")) and not window:
        key, value, bias = _with_arenas(module, key, value, bias, reports, quantised, scales)
    group = query.shape[1] // heads
    key, value, bias = (x.repeat_interleave(group, -3) for x in (key, value, bias))
    weights = softmax(capped(query @ key.mT * scaling, cap) + bias, sinks)
    return (weights.to(value.dtype) @ value).transpose(1, 2), weights


AttentionInterface.register("replay", _masked_attention)


@cache
def load(model, attention="eager", dtype=torch.float32):
    auto = AutoModelForCausalLM
    if hasattr(AutoConfig.from_pretrained(model), "vision_config"):
        auto = AutoModelForImageTextToText
        attention = {"text_config": attention, "vision_config": "eager"}
    return auto.from_pretrained(model, dtype=dtype, attn_implementation=attention).eval()


@cache
def _image_processor(model):
    return AutoProcessor.from_pretrained(model).image_processor


def image_spans(model, tokens):
    """Each run of placeholders."""
    is_image = torch.tensor(tokens) == load(model).config.image_token_id
    return [slice(*edges) for edges in (is_image.diff().nonzero().view(-1, 2) + 1).tolist()]


def image_inputs(model, tokens, images):
    """What the model takes beside these tokens, to see the images in their placeholders."""
    if not images:
        return {}
    config, inputs = load(model).config, dict(_image_processor(model)(images, return_tensors="pt"))
    is_image = (torch.tensor([tokens]) == config.image_token_id).long()
    if config.model_type == "gemma3":
        spans = image_spans(model, tokens)
        return {"pixel_values": inputs["pixel_values"], "token_type_ids": is_image, "spans": spans}
    return inputs | ({"mm_token_type_ids": is_image} if "image_grid_thw" in inputs else {})


@torch.no_grad()
def next_logprobs(
    model, tokens, reports=(), last=0, images=(), scales=None, dtype=torch.float32, quantised=None
):
    """[position, vocabulary], for the `last` positions or all. Unmasked, with no report.

    `images` fill the placeholders in `tokens`. With `scales`, each layer's for its keys and its
    values, the cache is rounded to fp8. `quantised` turns a layer's entries into its arenas'.
    """
    ours = (
        {"reports": reports, "scales": scales, "quantised": quantised} if reports or scales else {}
    )
    network, ids = load(model, "replay" if ours else "eager", dtype), torch.tensor([tokens])
    logits = network(ids, logits_to_keep=last, **ours, **image_inputs(model, tokens, images)).logits
    return logits[0].float().log_softmax(-1)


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


def assert_matches(model, prompt, answer, reports=None, tolerance=TOLERANCE, **inputs):
    """The answer's tokens are the reference's greedy ones, with the same logprobs."""
    if reports is None:
        reports = [answer.report] if answer.report and answer.report["applied"] else []
    tokens = prompt + answer.tokens[:-1]
    expected = next_logprobs(model, tokens, reports, len(answer.tokens), **inputs)
    chosen = expected.gather(1, torch.tensor(answer.tokens)[:, None])[:, 0]
    assert answer.logprobs == pytest.approx(chosen.tolist(), abs=tolerance)
    assert chosen.tolist() == pytest.approx(expected.amax(1).tolist(), abs=tolerance)


def assert_last_stage_matches(model, prompt, answer, check=assert_matches):
    """Under `evict_generated`: the tokens since the last border, whose cache the report lists."""
    before = max(answer.report["tokens"] + 256 - len(prompt), 0)
    stage = replace(answer, tokens=answer.tokens[before:], logprobs=answer.logprobs[before:])
    assert stage.tokens
    check(model, prompt + answer.tokens[:before], stage)


def assert_quantised_matches(
    server, prompt, compression, max_tokens=8, model=None, slack=1e-3, **inputs
):
    """Send a request that packs arenas of its own. Returns its answer, and their runs."""
    with arenas.recording(server) as runs:
        answer = server.generate(prompt, compression, max_tokens)
    assert runs
    assert_matches(
        model or server.model, prompt, answer, quantised=arenas.stored(runs, slack), **inputs
    )
    return answer, runs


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
