"""`probkv inspect`: what one prompt keeps, by layer, by head and by token."""

import argparse
import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from probkv_vllm.tools import arguments, figures
from probkv_vllm.tools.client import Client, Json, Refusal, require_report
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.methods import DefaultRatios, Trial
from probkv_vllm.tools.quality import shading
from probkv_vllm.tools.tables import Table


@dataclass(frozen=True)
class Inspection:
    name: str
    report: Json

    @property
    def ratios(self) -> np.ndarray:  # [layers, heads]
        covered = self.report["tokens"] - self.report["start"]
        return 1 - np.array(self.report["kept_per_head"]) / covered

    def kept(self, tokens: int) -> list[float]:
        """For each position, the share of heads that hold it."""
        heads = [head for layer in self.report["positions"] for head in layer]
        shares = np.bincount([at for head in heads for at in head], minlength=tokens) / len(heads)
        shares[: self.report["start"]] = shares[self.report["tokens"] :] = 1
        return shares.tolist()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_server(parser)
    arguments.add_prompt(parser)
    arguments.add_methods(parser, ["compact", "paper", "balanced"], DefaultRatios(["0.75"]))
    arguments.add_output(parser, "probkv-inspect")


def run(args: argparse.Namespace) -> int:
    trials, text = arguments.chosen_trials(args), arguments.prompt(args)
    with arguments.connect(args) as client:
        prompt = client.encode_chat([{"role": "user", "content": text}])
        inspections = [_inspect(client, prompt, trial) for trial in trials]
        pieces = shading.pieces(prompt, client.decode)
    title = f"{client.model}, {len(prompt)} tokens"
    _table(inspections).show()
    written = [
        _plot_layers(inspections, title, args.output / "layers.png"),
        _plot_heads(inspections, title, args.output / "heads.png"),
        _save(inspections, client.model, prompt, args.output / "inspect.json"),
    ]
    listed = [each for each in inspections if "positions" in each.report]
    if listed:
        page = shading.page(title, pieces, {each.name: each.kept(len(prompt)) for each in listed})
        written.append(args.output / "tokens.html")
        written[-1].write_text(page, encoding="utf-8")
    print(f"Wrote {', '.join(path.name for path in written)} in {args.output}", file=sys.stderr)
    return 0


def _inspect(client: Client, prompt: list[int], trial: Trial) -> Inspection:
    try:
        answer = client.generate(prompt, trial.options | {"report": "entries"}, max_tokens=1)
    except Refusal as refusal:
        # A server limits the list of entries. Any other refusal comes again.
        answer = client.generate(prompt, trial.options | {"report": "heads"}, max_tokens=1)
        print(f"No shaded text for {trial}: {refusal}", file=sys.stderr)
    report = require_report(answer.report)
    if not report["applied"]:
        raise CommandError(f"{trial} evicted nothing. {report['reason']}")
    return Inspection(str(trial), report)


def _save(inspections: list[Inspection], model: str, prompt: list[int], path: Path) -> Path:
    saved = {"format": "probkv-inspect", "version": 1, "model": model, "prompt": prompt}
    reports = {each.name: each.report for each in inspections}
    path.write_text(json.dumps(saved | {"reports": reports}) + "\n")
    return path


def _table(inspections: list[Inspection]) -> Table:
    layers = range(len(inspections[0].ratios))
    columns = {"layer": [*map(str, layers), "all", "memory ratio"]}
    for each in inspections:
        memory = each.report["blocks_after"] / each.report["blocks_before"]
        ratios = (*each.ratios.mean(1), each.report["ratio"], memory)
        columns[each.name] = [f"{ratio:.3f}" for ratio in ratios]
    return Table("Achieved ratio", columns)


def _plot_layers(inspections: list[Inspection], title: str, path: Path) -> Path:
    figure, (axes,) = figures.panels(["Achieved ratio (dotted: over all layers)"])
    for index, each in enumerate(inspections):
        style = figures.line_style(index, each.name)
        axes.plot(each.ratios.mean(1), **style)
        axes.axhline(each.report["ratio"], color=style["color"], linestyle=":", linewidth=1)
    axes.set(xlabel="layer", ylabel="ratio")
    low, high = axes.get_ylim()
    axes.set_ylim(max(low - 0.05, 0), min(high + 0.05, 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figures.save(figure, title, path)


def _plot_heads(inspections: list[Inspection], title: str, path: Path) -> Path:
    figure, panels = figures.panels([each.name for each in inspections], most_columns=3)
    scale = Normalize()
    scale.autoscale([each.ratios for each in inspections])
    for axes, each in zip(panels, inspections, strict=True):
        image = axes.imshow(each.ratios.T, norm=scale, cmap="viridis_r", aspect="auto")
        axes.set(xlabel="layer", ylabel="KV head")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    figure.colorbar(image, ax=panels, label="achieved ratio")
    return figures.save(figure, title, path)
