"""Plots of a summary: a panel for each task, and a line for each method."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

from matplotlib.axes import Axes

from probkv_vllm.tools import figures
from probkv_vllm.tools.methods import AMOUNTS
from probkv_vllm.tools.quality.intervals import Estimate
from probkv_vllm.tools.quality.scoring import Metric
from probkv_vllm.tools.quality.summary import Section, Summary

# A field of `Row`, which also names the file, and what it is.
_QUANTITIES = {
    "score": "score",
    "facts_kept": "share of the full cache's facts kept",
    "win_score": "win score",
    "kl": "KL from the full cache (nats)",
}

Curve = dict[float, Estimate]


def plot_summary(summary: Summary, folder: Path) -> Iterator[Path]:
    """Caps and budgets are not on the scale of ratios, so they get files of their own."""
    for option, (quantity, label) in product(AMOUNTS, _QUANTITIES.items()):
        path = folder / (f"{quantity}.png" if option == "ratio" else f"{quantity}_by_{option}.png")
        shown = [
            (section, curves)
            for section in summary.sections
            if (curves := _curves(section, option, quantity))
        ]
        if not shown:
            path.unlink(missing_ok=True)  # An earlier summary's would pass for this one's.
            continue
        figure, panels = figures.panels([section.task for section, _ in shown])
        scales: dict[bool, Axes] = {}
        for axes, (section, curves) in zip(panels, shown, strict=True):
            # Every panel has one scale, except that perplexities are not scores from 0 to 1.
            is_perplexity = quantity == "score" and section.metric == Metric.PERPLEXITY
            if (first := scales.setdefault(is_perplexity, axes)) is not axes:
                axes.sharey(first)
            _draw(axes, curves, summary.methods)
            axes.set(xlabel=option, ylabel=label, yscale="log" if quantity == "kl" else "linear")
            if quantity == "score" and section.full_score:
                axes.set_ylabel(section.metric or label)
                axes.axhline(section.full_score.value, color="black", ls=":", label="full cache")
                if not is_perplexity:
                    axes.set_ylim(-0.03, 1.03)
        yield figures.save(figure, f"{summary.model}: {label}, with 95% intervals", path)


def _curves(section: Section, option: str, quantity: str) -> dict[str, Curve]:
    curves: dict[str, Curve] = {}
    for row in section.rows:
        if row.amount.option == option and (estimate := getattr(row, quantity)):
            curves.setdefault(row.method, {})[row.amount.value] = estimate
    return curves


def _draw(axes: Axes, curves: dict[str, Curve], methods: list[str]) -> None:
    ticks = sorted({amount for curve in curves.values() for amount in curve})
    span = ticks[-1] - ticks[0] or ticks[0]
    for place, (method, curve) in enumerate(curves.items()):
        # Nudged apart, or the intervals would hide each other.
        nudge = (place - (len(curves) - 1) / 2) * span * 0.012
        amounts = [amount + nudge for amount in curve]
        style = figures.line_style(methods.index(method), method)
        axes.plot(amounts, [estimate.value for estimate in curve.values()], **style)
        for amount, (_, low, high) in zip(amounts, curve.values(), strict=True):
            if low is not None and high is not None:
                axes.vlines(amount, low, high, color=style["color"], alpha=0.35, linewidth=1)
    axes.set_xticks(ticks)
    axes.grid(alpha=0.2)
