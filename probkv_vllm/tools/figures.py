"""What the plots share. They use no pyplot, and so need no display and leave no global state."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from textwrap import fill
from typing import Any

from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_MARKERS = "osD^vPX*<>h"


def panels(
    titles: Sequence[str], most_columns: int = 4, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(len(titles) / most_columns)
    columns = math.ceil(len(titles) / rows)
    figure = Figure(figsize=(max(3.7 * columns, 6.5), 3 * rows + 1.4), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in grid[len(titles) :]:
        spare.remove()
    for axes, title in zip(grid, titles, strict=False):
        spaced = re.sub(r", ?", ", ", title)  # So that a long name can wrap.
        lines = (fill(line, 38) for line in spaced.replace(" (", "\n(").splitlines())
        axes.set_title("\n".join(lines), fontsize=10, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid[: len(titles)]


def line_style(index: int, name: str) -> dict[str, Any]:
    """Top-k methods are dashed, as in the paper."""
    return {
        "label": name,
        "color": colormaps["tab10"](index % 10),
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4,
        "linestyle": "--" if "topk" in name or "top_k" in name else "-",
    }


def save(figure: Figure, title: str, path: Path) -> Path:
    finish(figure, title).savefig(path, dpi=130)
    return path


def finish(figure: Figure, title: str) -> Figure:
    """With one legend for all of the panels."""
    handles: dict[str, Artist] = {}
    for axes in figure.axes:
        lines, labels = axes.get_legend_handles_labels()
        handles.update(zip(labels, lines, strict=True))
    if handles:
        columns = max(int(figure.get_figwidth() / (0.08 * max(map(len, handles)) + 0.8)), 1)
        figure.legend(
            handles=[*handles.values()], loc="outside lower center", ncols=columns, frameon=False
        )
    figure.suptitle(title, parse_math=False, wrap=True)
    return figure
