"""The suite's results: a file for each run, which combine into one table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field

from probkv_vllm.tools.bench.hardware import Hardware
from probkv_vllm.tools.bench.servers import CACHE_TYPES, STOCK
from probkv_vllm.tools.bench.suite.parts import PARTS, Part
from probkv_vllm.tools.bench.workload import Measured
from probkv_vllm.tools.client import Json
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.reading import read_records
from probkv_vllm.tools.tables import Table

_FIRST_SIDES = (STOCK, *CACHE_TYPES, "plain")


class Setup(BaseModel):
    model: str
    scale: float
    pool_bytes: int
    vllm_arguments: list[str]
    hardware: Hardware
    software: dict[str, str]

    def shared(self) -> Json:
        """What runs must agree on to be compared. The same GPU may sit in another host."""
        device = self.hardware.gpus or self.hardware.cpu
        return self.model_dump(exclude={"hardware"}) | {"device": device}


class Measurement(Measured):
    part: str
    sizes: Part
    shortfall: str | None = Field(description="How a request was not compressed as asked.")

    @property
    def headline(self) -> tuple[float | None, str]:
        if self.sizes.output_tokens > 1:
            return self.figures.get("output_tokens_per_second"), "tokens/s"
        seconds = self.figures.get("first_token_seconds")
        return seconds and 1000 * seconds, "ms"


class Results(BaseModel):
    format: Literal["probkv-bench-suite"] = "probkv-bench-suite"
    version: Literal[1] = 1
    setup: Setup
    notes: list[str]
    measurements: list[Measurement]

    @classmethod
    def combine(cls, paths: Sequence[Path]) -> "Results":
        """Where two files have the same part and side, the later one counts."""
        first, *others = runs = [next(read_records(path)).read(cls) for path in paths]
        notes = list(dict.fromkeys(note for run in runs for note in run.notes))
        for path, other in zip(paths[1:], others, strict=True):
            for name, value in other.setup.shared().items():
                if value != (expected := first.setup.shared()[name]):
                    raise CommandError(
                        f"{path} cannot be compared with {paths[0]}: "
                        f"its {name} is {value}, not {expected}."
                    )
            if other.setup.hardware != first.setup.hardware:
                notes.append(f"{path.name} is from {other.setup.hardware}.")
        latest = {(each.part, each.name): each for run in runs for each in run.measurements}
        return first.model_copy(update={"measurements": list(latest.values()), "notes": notes})

    def write(self, path: Path) -> None:
        path.write_text(self.model_dump_json(indent=2) + "\n", encoding="utf-8")

    def table(self) -> Table:
        rows = sorted(self.measurements, key=_place)
        stock = {row.part: row.headline[0] for row in rows if row.name == STOCK}

        def multiple(row: Measurement) -> str:
            value, baseline = row.headline[0], stock.get(row.part)
            return f"{value / baseline:.2f}" if value and baseline else "–"

        setup = self.setup
        software = ", ".join(f"{name} {version}" for name, version in setup.software.items())
        title = f"{setup.model}; a pool of {setup.pool_bytes:,} bytes; {setup.hardware}; {software}"
        return Table(
            " ".join([f"{title}.", *self.notes]),
            {
                "Part": [row.part for row in rows],
                "Requests × in / out, clients": [str(row.sizes) for row in rows],
                "Side": [row.name for row in rows],
                "Figure": [f"{row.headline[0] or 0:,.1f} {row.headline[1]}" for row in rows],
                "÷ stock": [multiple(row) for row in rows],
                "Achieved ratio": [_achieved(row) for row in rows],
                "Memory ratio": [_share(row, "memory_ratio") for row in rows],
            },
        )


def _place(row: Measurement) -> tuple[int, int]:
    return [*PARTS, row.part].index(row.part), [*_FIRST_SIDES, row.name].index(row.name)


def _achieved(row: Measurement) -> str:
    if row.shortfall:
        return f"NOT AS ASKED: {row.shortfall}"
    return _share(row, "achieved_ratio")


def _share(row: Measurement, name: str) -> str:
    share = row.figures.get(name)
    return "" if share is None else f"{share:.3f}"
