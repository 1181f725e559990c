"""The results of one benchmark, as JSON, a table and a plot."""

from pathlib import Path
from typing import Literal

from matplotlib.ticker import StrMethodFormatter
from pydantic import BaseModel, Field

from probkv_vllm.tools import figures
from probkv_vllm.tools.bench.hardware import Hardware
from probkv_vllm.tools.bench.quantities import QUANTITIES
from probkv_vllm.tools.bench.scrape import Pool
from probkv_vllm.tools.bench.workload import Measured
from probkv_vllm.tools.tables import Table


class Results(BaseModel):
    format: Literal["probkv-bench"] = "probkv-bench"
    version: int = 1
    workload: str
    sizes: dict[str, int]
    model: str
    pool: Pool
    started_server: bool = Field(description="If not, `hardware` and `software` are the client's.")
    hardware: Hardware
    software: dict[str, str]
    load_average: float = Field(description="Over the minute before the benchmark began.")
    sides: list[Measured] = Field(description="Plain comes first.")
    baseline: str = Field(default="plain", description="The side that others are compared with.")
    notes: list[str] = []

    @property
    def title(self) -> str:
        sizes = ", ".join(f"{name.replace('_', ' ')} {size:,}" for name, size in self.sizes.items())
        pool = f"a pool of {self.pool.blocks * self.pool.block_size:,} tokens"
        caching = "" if self.pool.prefix_caching else ", no prefix caching"
        machine = "On" if self.started_server else "From a client on"
        lines = [f"{self.model}, {self.workload}", f"{sizes}; {pool}{caching}"]
        return "\n".join([*lines, f"{machine} {self.hardware}", *self.notes])

    def table(self) -> Table:
        names = self._quantities()
        columns = {side.name: [self._shown(side, name) for name in names] for side in self.sides}
        return Table(self.title, {"": [QUANTITIES[name].label for name in names], **columns})

    def plot(self, path: Path) -> Path:
        names = [name for name in self._quantities() if QUANTITIES[name].plotted]
        figure, panels = figures.panels([QUANTITIES[name].label for name in names], most_columns=3)
        for axes, name in zip(panels, names, strict=True):
            for place, side in enumerate(self.sides):
                color = f"C{place - 1}" if place else "0.6"
                bar = axes.bar(place, side.figures.get(name) or 0, color=color, label=side.name)
                axes.bar_label(bar, [self._shown(side, name).replace(" ", "\n")], fontsize=9)
            axes.set_xticks([])
            axes.margins(y=0.2)
            if QUANTITIES[name].style.endswith("%"):
                axes.yaxis.set_major_formatter(StrMethodFormatter("{x:.0%}"))
        return figures.save(figure, self.title, path)

    def _quantities(self) -> list[str]:
        return [name for name in QUANTITIES if any(name in side.figures for side in self.sides)]

    def _shown(self, side: Measured, name: str) -> str:
        quantity, value = QUANTITIES[name], side.figures.get(name)
        if value is None:
            return "–"
        baseline = next(each for each in self.sides if each.name == self.baseline)
        base = quantity.compared and side is not baseline and baseline.figures.get(name)
        multiple = f" ({value / base:.2f}×)" if base else ""
        return f"{value:{quantity.style}}{multiple}"
