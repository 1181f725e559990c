"""Do the topk_ presets keep the entries that kvpress keeps? Exits with 1 if they do not."""

import sys
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest.mock import patch

import kvpress
import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, DynamicCache, PreTrainedModel

from comparisons.common import PASSAGE, connect, new_parser
from probkv_vllm.tools.client import Client, require_report

PRESSES = {
    "topk_snapkv": kvpress.SnapKVPress,
    "topk_tova": kvpress.TOVAPress,
    "topk_h2o": kvpress.ObservedAttentionPress,
    "topk_knorm": kvpress.KnormPress,
    "topk_streaming_llm": kvpress.StreamingLLMPress,
    "topk_keydiff": kvpress.KeyDiffPress,
}

ROUNDING = 1e-4
"""Two float32 forward passes that add in different orders agree to about this, relatively."""


@dataclass(frozen=True)
class Comparison:
    ours: Tensor  # [layers, heads, tokens], true where kept
    theirs: Tensor
    scores: Tensor  # kvpress's

    @property
    def shares(self) -> Tensor:  # [layers, heads]
        """Of the entries that kvpress keeps, the share that we keep too."""
        return (self.ours & self.theirs).sum(-1) / self.theirs.sum(-1)

    @property
    def gaps(self) -> Tensor:  # [differences]
        """For each entry that only one side keeps, its score's relative distance from the cut."""
        cut = self.scores.masked_fill(~self.theirs, torch.inf).amin(-1, keepdim=True)
        distance = (self.scores - cut).abs() / cut.abs().clamp(min=torch.finfo(cut.dtype).tiny)
        return distance[self.ours != self.theirs]

    @property
    def agrees(self) -> bool:
        same_counts = torch.equal(self.ours.sum(-1), self.theirs.sum(-1))
        return same_counts and bool((self.gaps <= ROUNDING).all())

    def figures(self) -> dict[str, str]:
        shares, gaps = self.shares, self.gaps
        return {
            "identical heads": f"{(shares == 1).sum()}/{shares.numel()}",
            "mean share": f"{shares.mean():.3%}",
            "least share": f"{shares.min():.1%}",
            "differences": str(len(gaps)),
            "exact ties": str(int((gaps == 0).sum())),
            "widest gap": f"{max(gaps.tolist(), default=0):.1e}",
            "verdict": "same" if self.agrees else "DIFFERS",
        }


def kept_by_probkv(client: Client, prompt: list[int], preset: str, budget: int) -> Tensor:
    """The eviction covers all of `prompt` but its last token."""
    options = {"preset": preset, "budget": budget, "report": "entries"}
    report = require_report(client.generate(prompt, options, max_tokens=1).report)
    if not report["applied"]:
        sys.exit(f"{preset} evicted nothing. {report['reason']}")
    positions = torch.tensor(report["positions"])
    kept = torch.zeros(*positions.shape[:2], report["tokens"], dtype=torch.bool)
    return kept.scatter(-1, positions, True)


@torch.inference_mode()
def kept_by_kvpress(
    model: PreTrainedModel, tokens: list[int], preset: str, budget: int
) -> tuple[Tensor, Tensor]:
    """What is left in its cache, and its scores, both [layers, heads, tokens]."""
    # kvpress truncates, so the half entry makes this ratio come to the budget exactly.
    press = PRESSES[preset](compression_ratio=1 - (budget + 0.5) / len(tokens))
    score, all_keys, scores = press.score, [], []

    def recording(module: Any, hidden_states: Tensor, keys: Tensor, *rest: Any) -> Tensor:
        all_keys.append(keys[0])
        scores.append(score(module, hidden_states, keys, *rest))
        return scores[-1]

    # H2O reads the attention matrix, which only the eager implementation returns.
    model.set_attn_implementation("eager" if preset == "topk_h2o" else "sdpa")
    cache = DynamicCache()
    with patch.object(press, "score", recording), press(model):
        model.model(torch.tensor([tokens]), past_key_values=cache)
    # kvpress stores no positions, but a rotated key is found at only one.
    kept = [
        (keys[:, :, None] == layer.keys[0, :, None]).all(-1).any(-1)
        for keys, layer in zip(all_keys, cache.layers, strict=True)
    ]
    return torch.stack(kept), torch.cat(scores)


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("--prompt-file", type=Path, default=PASSAGE)
    parser.add_argument("--budgets", type=int, nargs="+", default=[280, 140, 70, 56])
    args = parser.parse_args()

    model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32)
    agreed: list[bool] = []
    with connect(args, "float32", model.config.max_position_embeddings, requests=1) as client:
        prompt = client.encode(args.prompt_file.read_text(encoding="utf-8"))
        print(f"{args.model}, float32, {len(prompt) - 1} tokens, kvpress {version('kvpress')}")
        for preset in PRESSES:
            for budget in args.budgets:
                comparison = Comparison(
                    kept_by_probkv(client, prompt, preset, budget),
                    *kept_by_kvpress(model, prompt[:-1], preset, budget),
                )
                figures = {"budget": str(budget), **comparison.figures()}
                if not agreed:
                    print("preset".ljust(18), *figures, sep="  ")
                cells = (cell.rjust(len(heading)) for heading, cell in figures.items())
                print(preset.ljust(18), *cells, sep="  ", flush=True)
                agreed.append(comparison.agrees)
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    sys.exit(main())
