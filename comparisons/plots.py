"""Writes the plots that the docs show."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure


def save_figure(figure: Figure, path: Path) -> None:
    """Text stays text, which keeps an SVG file small, and a fixed salt keeps it the same."""
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "probkv"}):
        figure.savefig(path, dpi=130, metadata={"Date": None})
