"""vLLM's quantised caches, emulated in transformers, since their 4-bit kernels need a GPU.

An entry is rounded as the cache would store it, and then attended to in float32. A context attends
to itself unquantised, as TurboQuant's first chunk does, which is generous to a prompt that would
take several chunks, and to fp8. Questions and answers read only rounded entries, their own too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from types import SimpleNamespace
from typing import Any, Protocol

import torch
from scipy.linalg import hadamard
from torch import Tensor
from torch.nn.functional import normalize, scaled_dot_product_attention
from transformers import (
    AttentionInterface,
    AutoModelForCausalLM,
    PretrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)
from vllm.model_executor.layers.quantization.turboquant.centroids import get_centroids
from vllm.model_executor.layers.quantization.turboquant.config import TurboQuantConfig

from probkv_vllm.tools.client import Generation
from probkv_vllm.tools.quality.cases import Case
from probkv_vllm.tools.quality.divergence import TOP_TOKENS, Row

Entries = tuple[Tensor, Tensor]
"""One layer's keys and values, each [1, heads, tokens, width]."""

_CONTEXT = -1
"""The owner of the entries that every question sees."""


class Format(Protocol):
    share: float
    """Its bytes, of a 16-bit cache's."""

    def stored(self, layer: int, keys: Tensor, values: Tensor) -> Entries: ...


class Exact:
    share = 1.0

    def stored(self, layer: int, keys: Tensor, values: Tensor) -> Entries:
        return keys, values


class Fp8:
    """E4M3 with a scale of 1, which vLLM uses unless a checkpoint brings its own."""

    share = 0.5

    def stored(self, layer: int, keys: Tensor, values: Tensor) -> Entries:
        most = torch.finfo(torch.float8_e4m3fn).max
        keys, values = (x.clamp(-most, most).to(torch.float8_e4m3fn) for x in (keys, values))
        return keys.float(), values.float()


class TurboQuant:
    """`turboquant_4bit_nc`."""

    def __init__(self, config: PretrainedConfig) -> None:
        width = (
            getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
        )
        layers = config.num_hidden_layers
        preset = TurboQuantConfig.from_cache_dtype("turboquant_4bit_nc", width)
        dense = SimpleNamespace(is_hybrid=False, hf_text_config=config)
        self.skipped = set(map(int, preset.get_boundary_skip_layers(dense)))
        self.rotation = torch.tensor(hadamard(width), dtype=torch.float32) / width**0.5
        self.centroids = get_centroids(width, preset.centroid_bits)
        self.steps = 2**preset.value_quant_bits - 1
        slot = preset.slot_size_aligned / (2 * width * torch.bfloat16.itemsize)
        self.share = (len(self.skipped) + (layers - len(self.skipped)) * slot) / layers

    def stored(self, layer: int, keys: Tensor, values: Tensor) -> Entries:
        return (keys, values) if layer in self.skipped else (self._keys(keys), self._values(values))

    def _keys(self, keys: Tensor) -> Tensor:
        """The rotated direction takes its nearest centroids, and is made a unit vector again."""
        midpoints = (self.centroids[:-1] + self.centroids[1:]) / 2
        codes = torch.bucketize(normalize(keys, dim=-1) @ self.rotation, midpoints, right=True)
        norms = keys.norm(dim=-1, keepdim=True).half()
        return norms * normalize(self.centroids[codes], dim=-1) @ self.rotation.T

    def _values(self, values: Tensor) -> Tensor:
        """A uniform grid from each entry's least number to its greatest."""
        least, most = values.aminmax(dim=-1, keepdim=True)
        step = ((most - least) / self.steps).clamp(min=1e-8)
        return ((values - least) / step + 0.5).floor() * step.half() + least.half()


def format_of(name: str, config: PretrainedConfig) -> Format:
    if name == "turboquant_4bit_nc":
        return TurboQuant(config)
    return {"emulated_full": Exact, "fp8": Fp8}[name]()


def load(name: str) -> PreTrainedModel:
    AttentionInterface.register("emulated", _attention)
    options = {"dtype": torch.float32, "attn_implementation": "emulated"}
    return AutoModelForCausalLM.from_pretrained(name, **options).requires_grad_(False)


def prefill(model: PreTrainedModel, context: Sequence[int]) -> list[Entries]:
    """Unquantised, so that one prefill serves every format."""
    cache = _Cache(Exact(), {}, torch.empty(0))
    model(torch.tensor([context]), use_cache=False, logits_to_keep=1, emulated=cache, visible=None)
    return list(cache.layers.values())


@dataclass(frozen=True)
class Emulated:
    """One context in one format. Its questions run side by side, each masked from the others."""

    model: PreTrainedModel
    tokenizer: PreTrainedTokenizerBase
    format: Format
    context: list[Entries]

    @property
    def memory(self) -> dict[str, float]:
        return {"share": self.format.share}

    def answer(self, cases: Sequence[Case]) -> list[Generation]:
        cache, start = self._cache()
        end = self.model.generation_config.eos_token_id
        ends = end if isinstance(end, list) else [end]
        answers: list[list[int]] = [[] for _ in cases]
        texts = [""] * len(cases)
        unread = {index: case.prompt[start:] for index, case in enumerate(cases)}
        while unread:
            logits = self._read(cache, unread, last=[1] * len(unread))
            for index, row in zip(list(unread), logits, strict=True):
                case, answer = cases[index], answers[index]
                answer.append(int(row.argmax()))
                texts[index] = text = self.tokenizer.decode(answer, skip_special_tokens=True)
                unread[index] = answer[-1:]
                stops = [text.index(stop) for stop in case.stop if stop in text]
                if stops or answer[-1] in ends or len(answer) == case.max_tokens:
                    texts[index] = text[: min(stops, default=None)]
                    del unread[index]
        return [Generation(*each, None) for each in zip(texts, answers, strict=True)]

    def force(
        self, cases: Sequence[Case], answers: Sequence[list[int]], like: Sequence[list[Row] | None]
    ) -> list[list[Row]]:
        """As `Teacher.force`, so that divergences are coarsened as a server's are."""
        cache, start = self._cache()
        tokens = [
            case.prompt[start:] + each[:-1] for case, each in zip(cases, answers, strict=True)
        ]
        logits = self._read(cache, dict(enumerate(tokens)), last=list(map(len, answers)))
        return [_rows(each.log_softmax(-1), rows) for each, rows in zip(logits, like, strict=True)]

    def _cache(self) -> tuple["_Cache", int]:
        layers = {at: self.format.stored(at, *entries) for at, entries in enumerate(self.context)}
        length = self.context[0][0].shape[2]
        return _Cache(self.format, layers, torch.full([length], _CONTEXT)), length

    def _read(self, cache: "_Cache", tokens: dict[int, list[int]], last: list[int]) -> list[Tensor]:
        """Add each question's tokens to the cache, and return the logits of its `last` ones."""
        owners = torch.tensor([owner for owner, own in tokens.items() for _ in own])
        before, cache.owners = len(cache.owners), torch.cat([cache.owners, owners])
        visible = ((cache.owners == _CONTEXT) | (cache.owners == owners[:, None])).tril(before)
        ends = zip(accumulate(map(len, tokens.values())), last, strict=True)
        logits = self.model(
            torch.tensor([[token for own in tokens.values() for token in own]]),
            position_ids=visible.sum(-1)[None] - 1,
            logits_to_keep=torch.cat([torch.arange(end - count, end) for end, count in ends]),
            use_cache=False,
            emulated=cache,
            visible=torch.where(visible, 0.0, -torch.inf),
        ).logits[0]
        return list(logits.split(last))


@dataclass
class _Cache:
    format: Format
    layers: dict[int, Entries]
    owners: Tensor
    """For each entry, the question that it belongs to."""

    def extend(self, layer: int, keys: Tensor, values: Tensor) -> Entries:
        keys, values = self.format.stored(layer, keys, values)
        if old := self.layers.get(layer):
            keys, values = torch.cat([old[0], keys], 2), torch.cat([old[1], values], 2)
        self.layers[layer] = keys, values
        return keys, values


def _attention(
    module: torch.nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: None,
    scaling: float,
    emulated: _Cache,
    visible: Tensor | None,
    **_: Any,
) -> tuple[Tensor, None]:
    keys, values = emulated.extend(module.layer_idx, key, value)
    output = scaled_dot_product_attention(
        query, keys, values, visible, is_causal=visible is None, scale=scaling, enable_gqa=True
    )
    return output.transpose(1, 2), None


def _rows(logprobs: Tensor, like: list[Row] | None) -> list[Row]:
    chosen = [list(row) for row in like] if like else logprobs.topk(TOP_TOKENS).indices.tolist()
    pairs = zip(chosen, logprobs, strict=True)
    return [dict(zip(tokens, row[tokens].tolist(), strict=True)) for tokens, row in pairs]
