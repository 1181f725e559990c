"""The scores of echo, replay and KVzip, from their definitions and transformers' own tensors."""

from itertools import pairwise

import torch
from transformers import AutoTokenizer
from transformers.models.llama.modeling_llama import rotate_half

from tests.support import replay

FIRST = "\n\nRepeat the text above, word for word.\n\n"
LATER = "\n\nRepeat the text above, word for word, from where it says:\n\n"


@torch.no_grad()
def _layers(model, tokens, report, first):
    """Each layer's scaled queries, keys, values and mask, after the evictions up to `first`."""
    earlier = [point for point in replay.borders(report) if point <= first]
    seen, reports = [], [report | {"borders": earlier}] if earlier else []
    network = replay.load(model, "replay")
    network(torch.tensor([tokens]), reports=reports, seen=seen)
    return seen


def _moved(model, query, position):
    """Each token's queries, as they would be at this position."""
    rotary = replay.load(model).model.rotary_emb
    cos, sin = rotary(query, position - torch.arange(query.shape[1])[None])
    return (query * cos + rotate_half(query) * sin) / rotary.attention_scaling


def scores(model, prompt, report, first, end):
    """[layers, kv_heads, end - first] for the segment from `first` to `end`."""
    proposal, tokens, copy = report["options"]["proposal"], prompt[:end], first
    if proposal != "echo":
        words, quoted = (FIRST, 0) if first == report["start"] else (LATER, 8)
        tokens += AutoTokenizer.from_pretrained(model).encode(words, add_special_tokens=False)
        tokens, copy = tokens + prompt[first - quoted : end], end
    by_layer = []
    for query, *rest in _layers(model, tokens, report, first):
        probes = _moved(model, query, end + 24) if proposal == "echo" else query
        by_layer.append(_score(query, *rest, probes, first, end, copy, proposal))
    return torch.stack(by_layer)


def _score(query, key, value, bias, probes, first, end, copy, proposal):
    by_head = []
    for head, (keys, values) in enumerate(zip(key.double(), value.double(), strict=True)):
        own, moved = (
            x.unflatten(0, (len(key), -1))[head, :, copy:].double() for x in (query, probes)
        )
        held = bias[head, first, :first]
        sinks = held.isfinite().nonzero()[:4, 0]
        logits = (
            moved @ keys[first:end].T,
            moved @ keys[sinks].T + held[sinks],
            own @ keys[copy:].T + bias[head, copy:, copy:],
        )
        p = torch.cat(logits, -1).softmax(-1)[..., : end - first].flatten(0, 1)
        norms = values[first:end].norm(dim=-1)
        by_head.append(p.amax(0) if proposal == "kvzip" else p.norm(dim=0) * norms / norms.mean())
    return torch.stack(by_head)


def assert_served(model, prompt, report):
    """Priority sampling's w = z / π gives π away, up to each segment's z."""
    edges = [report["start"], *replay.borders(report)]
    for first, end in pairwise(edges):
        expected = scores(model, prompt, report, first, end).log()
        log_z = torch.tensor(
            [
                log_weight + expected[layer, head, position - first]
                for layer, heads in enumerate(report["positions"])
                for head, positions in enumerate(heads)
                for position, log_weight in zip(
                    positions, report["log_weights"][layer][head], strict=True
                )
                if first <= position < end and log_weight > 0
            ]
        )
        assert len(log_z) >= 10
        assert log_z.max() - log_z.min() < 4e-3
