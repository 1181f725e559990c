"""A table and a plot of the file that `comparisons.peers` writes."""

import argparse
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from comparisons.peers import EMULATED, EMULATED_FULL, RESULTS, Result
from comparisons.plots import save_figure
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.quality import intervals
from probkv_vllm.tools.quality.intervals import Estimate, Observation
from probkv_vllm.tools.quality.results import FULL

_NOTE = """\
A full cache's facts are of all that were asked, and another side's of those that its full cache
got right. Bytes are the whole context's; a report leaves out the start, which stays whole.
Emulated sides run in transformers in float32, and share one unquantised prefill of each text."""
_PEERS = {"fp8": "vLLM's fp8", "turboquant_4bit_nc": "vLLM's turboquant_4bit_nc"}
_OURS, _THEIRS, _NEUTRAL = "#0969da", "#bc4c00", "#57606a"
# Where a label may go, by preference: its offset in points, and its alignment.
_PLACES = [
    ((x, y), "left" if x > 0 else "right", "center" if not y else "bottom" if y > 0 else "top")
    for y in (0, 5, -5, 18, -18, 32, -32)
    for x in (8, -8)
]


@dataclass(frozen=True)
class Summary:
    """One side's results."""

    side: str
    results: Sequence[Result]

    @property
    def is_full(self) -> bool:
        return self.side in (FULL, EMULATED_FULL)

    @property
    def name(self) -> str:
        name = "full cache" if self.is_full else _PEERS.get(self.side, self.side)
        return name.replace(",", ", ") + (" (emulated)" if self.side in EMULATED else "")

    @property
    def share(self) -> float:
        return fmean([r.share for r in self.results], [r.tokens for r in self.results])

    @property
    def reported_share(self) -> float | None:
        before = sum(result.blocks_before or 0 for result in self.results)
        return sum(result.blocks_after or 0 for result in self.results) / before if before else None

    def facts(self, kind: str | None = None) -> list[Observation]:
        chosen = (result for result in self.results if kind in (None, _kind(result)))
        return [
            Observation(right, (r.task, r.document)) for r in chosen for right in r.right.values()
        ]

    @property
    def divergences(self) -> list[Observation]:
        return [Observation(kl, r.document) for r in self.results for kl in r.kl.values()]


def kept(facts: Sequence[Observation]) -> Estimate:
    """The wider of an interval over texts, which is empty if they all agree, and one over facts."""
    by_text = intervals.mean(facts, within=(0, 1))
    by_fact = intervals.share([Observation(each.value, at) for at, each in enumerate(facts)])
    bounds = [bound for bound in (*by_text[1:], *by_fact[1:]) if bound is not None]
    return Estimate(by_text.value, min(bounds, default=None), max(bounds, default=None))


def _kind(result: Result) -> str:
    return re.split("[,:]", result.task)[0]


def _interval(estimate: Estimate, digits: int) -> str:
    value, low, high = estimate
    return f"{value:.{digits}f}" + (
        "" if low is None else f" [{low:.{digits}f}, {high:.{digits}f}]"
    )


def _counted(facts: Sequence[Observation]) -> str:
    count = f"{sum(fact.value for fact in facts)}/{len(facts)}"
    return f"{_interval(kept(facts), 2)} {count}" if facts else ""


def table(sides: Sequence[Summary]) -> str:
    kinds = list(dict.fromkeys(_kind(r) for side in sides for r in side.results if r.right))
    rows = [["Side", "Texts", "Bytes", "As reported", *kinds, "All facts", "Mean KL"]]
    for side in sides:
        sizes = (f"{share:.3f}" if share else "" for share in (side.share, side.reported_share))
        facts = (_counted(side.facts(kind)) for kind in (*kinds, None))
        kl = side.divergences and _interval(intervals.mean(side.divergences, (0, float("inf"))), 4)
        rows.append([side.name, str(len(side.results)), *sizes, *facts, kl or ""])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def plot(sides: Sequence[Summary], model: str, path: Path) -> None:
    figure = Figure(figsize=(8, 4.4), facecolor="white", layout="constrained")
    axes = figure.subplots()
    points = [("full cache", 1.0, Estimate(1.0), _NEUTRAL, "D")]
    for side in sides:
        if not side.is_full and side.facts():
            peer = side.side in EMULATED
            name = side.name.replace(" (", "\n(") if peer else f"probkv\n{side.name}"
            style = (_THEIRS, "s") if peer else (_OURS, "o")
            points.append((name, side.share, kept(side.facts()), *style))
    marks = []
    for _, share, (value, low, high), colour, marker in points:
        marks += axes.plot(share, value, marker, color=colour, markersize=7, zorder=3)
        if low is not None:
            marks += axes.plot([share] * 2, [low, high], color=colour, alpha=0.4, linewidth=1.5)
    axes.set_xscale("log", base=2)
    axes.set_xticks([2.0**-n for n in range(6)], ["1", *(f"1/{2**n}" for n in range(1, 6))])
    lowest = min(0.8, *(value if low is None else low for _, _, (value, low, _), *_ in points))
    axes.set(
        xlim=(min(point[1] for point in points) / 1.7, 1.15),
        ylim=(lowest - 0.02, 1 + (1 - lowest) / 6),
        xlabel="Bytes, as a share of the 16-bit cache",
        ylabel="Facts kept, of those that the full cache gets",
    )
    axes.set_yticks([tick for tick in axes.get_yticks() if lowest - 0.02 <= tick <= 1.001])
    axes.set_title(f"{model.split('/')[-1]}, asked after compression, with 95% intervals", size=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
    figure.draw_without_rendering()
    taken = [mark.get_window_extent().padded(2) for mark in marks]
    for name, share, estimate, colour, _ in points:
        taken.append(_label(axes, name, (share, estimate.value), colour, taken))
    save_figure(figure, path)


def _label(axes: Axes, name: str, at: tuple[float, float], colour: str, taken: list[Bbox]) -> Bbox:
    """Write the name at the first place where it is inside the axes and covers the least."""
    label = axes.annotate(name, at, (0, 0), textcoords="offset points", color=colour, size=9.5)

    def moved(place: tuple[tuple[int, int], str, str]) -> Bbox:
        label.set(position=place[0], ha=place[1], va=place[2])
        return label.get_window_extent()

    def cost(box: Bbox) -> tuple[bool, int]:
        return axes.bbox.count_contains(box.corners()) < 4, box.count_overlaps(taken)

    return moved(min(_PLACES, key=lambda place: cost(moved(place))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("results", type=Path)
    parser.add_argument("--plot", type=Path, help="an .svg or .png file to write")
    parser.add_argument("--sides", nargs="+", help="leave out the others")
    args = parser.parse_args()
    try:
        header, results = RESULTS.read(args.results)
    except (CommandError, OSError) as error:
        parser.error(str(error))
    by_side = defaultdict(list)
    for result in results:
        if result.share and result.side in (args.sides or [result.side]):
            by_side[result.side].append(result)
    sides = sorted((Summary(*each) for each in by_side.items()), key=lambda side: -side.share)
    print(
        f"{header.model}, seed {header.seed}, with 95% intervals.", table(sides), _NOTE, sep="\n\n"
    )
    if args.plot:
        plot(sides, header.model, args.plot)


if __name__ == "__main__":
    main()
