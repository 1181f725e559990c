"""The scores of echo, replay and KVzip, from their definitions and transformers' own tensors."""

from itertools import pairwise, repeat

import torch
from transformers import AutoTokenizer
from transformers.models.llama.modeling_llama import rotate_half

from tests.support import replay

FIRST = "\n\nRepeat the text above, word for word.\n\n"
LATER = "\n\nRepeat the text above, word for word, from where it says:\n\n"


@torch.no_grad()
def _layers(model, tokens, report, first, images):
    """What each full layer's attention was given, after the evictions up to `first`."""
    earlier = [point for point in replay.borders(report) if point <= first]
    seen, reports = [], [report | {"borders": earlier}] if earlier else []
    network, pixels = replay.load(model, "replay"), replay.image_inputs(model, tokens, images)
    network(torch.tensor([tokens]), reports=reports, seen=seen, **pixels)
    return seen


def _positions(model, tokens, images):
    """Under M-RoPE, each token's largest coordinate."""
    pixels = replay.image_inputs(model, tokens, images)
    if "image_grid_thw" not in pixels:
        return torch.arange(len(tokens))
    del pixels["pixel_values"]
    return replay.load(model).model.get_rope_index(torch.tensor([tokens]), **pixels)[0].amax(0)[0]


def _moved(model, query, distances):
    """Each token's queries, as they would be so many positions later."""
    rotary = replay.load(model).get_decoder().rotary_emb
    frequencies = getattr(rotary, "full_attention_inv_freq", None)
    angles = distances[:, None] * (rotary.inv_freq if frequencies is None else frequencies)
    angles = angles.repeat(1, 2)
    turning, still = query.tensor_split([angles.shape[1]], -1)
    return torch.cat([turning * angles.cos() + rotate_half(turning) * angles.sin(), still], -1)


def scores(model, prompt, report, first, end, images=()):
    """[layers, kv_heads, end - first] for the segment from `first` to `end`."""
    proposal, tokens, copy = report["options"]["proposal"], prompt, slice(first, end)
    if proposal != "echo":
        words, quoted = (FIRST, 0) if first == report["start"] else (LATER, 8)
        words = AutoTokenizer.from_pretrained(model).encode(words, add_special_tokens=False)
        tokens, copy = prompt[:end] + words + prompt[first - quoted : end], slice(end, None)
    positions, by_layer = _positions(model, tokens, images), []
    distances = positions[first:end].max() + 25 - positions
    rotates = getattr(replay.load(model).config, "no_rope_layers", repeat(True))  # 1 is for RoPE.
    layers = _layers(model, tokens, report, first, images)
    for (query, *rest), has_rope in zip(layers, rotates, strict=False):
        probes = _moved(model, query, distances) if proposal == "echo" and has_rope else query
        by_layer.append(_score(query, *rest, probes, first, end, copy, proposal))
    return torch.stack(by_layer)


def _score(query, key, value, bias, cap, sinks, probes, first, end, copy, proposal):
    by_head = []
    for head, (keys, values) in enumerate(zip(key.double(), value.double(), strict=True)):
        own, moved = (
            x.unflatten(0, (len(key), -1))[head, :, copy].double() for x in (query, probes)
        )
        held = bias[head, first, :first]
        leading = held.isfinite().nonzero()[:4, 0]
        logits = (
            replay.capped(moved @ keys[first:end].T, cap),
            replay.capped(moved @ keys[leading].T, cap) + held[leading],
            replay.capped(own @ keys[copy].T, cap) + bias[head, copy, copy],
        )
        own_sinks = None if sinks is None else sinks.detach().view(len(key), -1)[head]
        p = replay.softmax(torch.cat(logits, -1), own_sinks)[..., : end - first].flatten(0, 1)
        norms = values[first:end].norm(dim=-1)
        by_head.append(p.amax(0) if proposal == "kvzip" else p.norm(dim=0) * norms / norms.mean())
    return torch.stack(by_head)


def assert_served(model, prompt, report, images=()):
    """Priority sampling's w = z / π gives π away, up to each segment's z."""
    edges = [report["start"], *replay.borders(report)]
    for first, end in pairwise(edges):
        expected = scores(model, prompt, report, first, end, images).log()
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
        assert len(log_z) >= 4
        assert log_z.max() - log_z.min() < 4e-3
