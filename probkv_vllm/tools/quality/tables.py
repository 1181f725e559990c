"""A summary, as one table for each task."""

from collections.abc import Callable

from probkv_vllm.tools.quality.intervals import Estimate
from probkv_vllm.tools.quality.results import FULL
from probkv_vllm.tools.quality.summary import Row, Section, Summary
from probkv_vllm.tools.tables import Table


def summary_tables(summary: Summary) -> list[Table]:
    return [_table(section, summary.baseline) for section in summary.sections]


def _table(section: Section, baseline: str) -> Table:
    cells: dict[str, Callable[[Row], str]] = {
        "method": lambda row: row.method,
        "at": lambda row: str(row.amount),
        "prompts": lambda row: str(row.prompts),
        "achieved ratio (sd)": _achieved,
        "memory ratio": lambda row: "" if row.memory_ratio is None else f"{row.memory_ratio:.3f}",
        "score": lambda row: _shown(row.score, ".2f"),
        "facts kept": _facts_kept,
        "× full": lambda row: _shown(row.score_multiple, ".3f"),
        "win score": lambda row: _shown(row.win_score, ".2f"),
        "KL": lambda row: _shown(row.kl, ".2g"),
        f"KL ÷ {baseline}": lambda row: _shown(row.kl_multiple, ".2f"),
        "mean KL": lambda row: _shown(row.mean_kl, ".2g"),
    }
    full = {"method": FULL, "score": _shown(section.full_score, ".2f")}
    columns = {}
    for heading, cell in cells.items():
        column = [full.get(heading, "")] * bool(section.full_score) + list(map(cell, section.rows))
        if any(column):
            columns[(section.metric or heading) if heading == "score" else heading] = column
    return Table(section.task, columns)


def _achieved(row: Row) -> str:
    if row.ratio is None:
        return ""
    return f"{row.ratio:.4f}" + ("" if row.ratio_sd is None else f" ({row.ratio_sd:.4f})")


def _facts_kept(row: Row) -> str:
    if row.facts is None:
        return ""
    kept, total = row.facts
    return f"{_shown(row.facts_kept, '.2f')} ({kept} of {total})"


def _shown(estimate: Estimate | None, style: str) -> str:
    if estimate is None:
        return ""
    # A few documents can put a geometric mean's bound anywhere.
    value, *bounds = (f"{x:{style if x < 1e4 else '.1e'}}" for x in estimate if x is not None)
    return f"{value} [{', '.join(bounds)}]" if bounds else value
