"""`probkv attention-error`: the error of attention against the ratio, with no server."""

import argparse
import json
import sys
from collections import defaultdict
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

from probkv_vllm.tools import arguments, figures
from probkv_vllm.tools.methods import trials
from probkv_vllm.tools.tables import Table

if TYPE_CHECKING:
    from probkv_vllm.tools.quality.attention import Point

_RATIOS = ["0.1", "0.2", "0.3", "0.4", "0.5", "0.6", "0.7", "0.8", "0.9", "0.95", "0.99"]

Curves = dict[tuple[str, str, float | None], list[float]]
"""By proposal, sampler and weight temperature, the error at each ratio."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a model's name or folder")
    arguments.add_prompt(parser)
    arguments.add_ratios(parser, _RATIOS)
    arguments.add_output(parser, "probkv-attention-error")


def run(args: argparse.Namespace) -> int:
    ratios = sorted(trial.amount.value for trial in trials(["paper"], args.ratios))
    prompt = arguments.prompt(args)
    args.output.mkdir(parents=True, exist_ok=True)
    # torch and transformers take seconds to import, which --help and a slip should not cost.
    from probkv_vllm.tools.quality import attention

    trace = attention.trace(args.model, prompt)
    points, tokens = attention.attention_errors(trace, ratios), trace.logits.shape[-1]
    curves = _curves(points)
    _table(curves, ratios).show()
    _plot(curves, ratios, f"{args.model}, {tokens} tokens", args.output / "attention_error.png")
    saved = {"format": "probkv-attention-error", "version": 1, "model": args.model}
    saved |= {"tokens": tokens, "seeds": attention.SEEDS, "points": list(map(asdict, points))}
    (args.output / "attention_error.json").write_text(json.dumps(saved) + "\n")
    print(f"Wrote attention_error.png, attention_error.json in {args.output}", file=sys.stderr)
    return 0


def _curves(points: list["Point"]) -> Curves:
    curves = defaultdict(list)
    for point in points:
        curves[point.proposal, point.sampler, point.weight_temperature].append(point.error)
    return curves


def _table(curves: Curves, ratios: list[float]) -> Table:
    columns = {
        "proposal": [proposal for proposal, _, _ in curves],
        "sampler": [sampler for _, sampler, _ in curves],
        "correction": [f"τ = {tau:g}" if tau else "none" for _, _, tau in curves],
    }
    for index, ratio in enumerate(ratios):
        columns[f"{ratio:g}"] = [f"{errors[index]:.4f}" for errors in curves.values()]
    return Table("Mean absolute error of attention, by ratio", columns)


def _plot(curves: Curves, ratios: list[float], title: str, path: Path) -> None:
    proposals, samplers, taus = (list(dict.fromkeys(each)) for each in zip(*curves, strict=True))
    temperatures = [tau for tau in taus if tau]
    grid = list(product(proposals, temperatures))
    titles = [f"{proposal}, τ = {tau:g}" for proposal, tau in grid]
    figure, panels = figures.panels(titles, most_columns=len(temperatures), sharey=True)
    for axes, (proposal, tau) in zip(panels, grid, strict=True):
        for index, sampler in enumerate(samplers):
            style = figures.line_style(index, sampler)
            if corrected := curves.get((proposal, sampler, tau)):
                style["label"] = f"{sampler}, corrected"
                axes.plot(ratios, corrected, **style)
                style |= {"label": f"{sampler}, uncorrected", "linestyle": ":", "marker": ""}
            axes.plot(ratios, curves[proposal, sampler, None], **style)
        axes.set(xlabel="ratio", ylabel="mean absolute error" if tau == temperatures[0] else "")
        axes.grid(alpha=0.2)
    figures.save(figure, title, path)
