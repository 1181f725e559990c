"""All that a run found, as figures, a verdict and notes."""

from collections.abc import Sequence
from dataclasses import dataclass

from probkv_vllm.tools.advice.agreement import Pair
from probkv_vllm.tools.advice.answers import PLAIN, RERUN, Header
from probkv_vllm.tools.advice.outcomes import Measure, Outcome
from probkv_vllm.tools.advice.replay import Replay
from probkv_vllm.tools.advice.verdict import Verdict, decide, percent
from probkv_vllm.tools.client import Json
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.logs.sampling import Drawn
from probkv_vllm.tools.tables import Table

_COLUMNS = {
    "memory saved": "memory_saved",
    "answers the same": "same",
    "of those compressed": "same_if_compressed",
    "tool calls kept": "calls_kept",
    "numbers and IDs kept": "identifiers_kept",
    "left alone": "left_alone",
}


@dataclass(frozen=True, kw_only=True)
class Advice:
    format: str = "probkv-advice"
    version: int = 1
    model: str
    requests: int
    groups: int
    tolerance: float
    overlap: float
    verdict: Verdict
    rerun: Outcome
    outcomes: list[Outcome]
    """The one that holds the fewest blocks comes first."""
    notes: list[str]


@dataclass(frozen=True)
class Comparison:
    """The sampled requests that every setting answered."""

    requests: dict[int, Drawn]
    pairs: dict[str, list[Pair]]
    defaults: dict[str, Json]
    notes: list[str]

    @classmethod
    def of(cls, replay: Replay, sample: Sequence[Drawn]) -> "Comparison":
        requests = {drawn.position: drawn for drawn in sample if not replay.pending(drawn)}
        if not requests:
            raise CommandError(" ".join(["nothing was answered.", *replay.refusals.notes()]))
        answers = replay.journal.results
        defaults = {candidate.name: candidate.default for candidate in replay.candidates}
        pairs = {
            setting: [Pair(answers[each, PLAIN], answers[each, setting]) for each in requests]
            for setting in (RERUN, *defaults)
        }
        notes = replay.refusals.notes()
        if cut := sum(pair.plain.cut_short for pair in pairs[RERUN]):
            notes.append(
                f"Answers cut short by --answer-tokens: {cut}. Whole ones would differ more often, "
                "and compression would save less."
            )
        return cls(requests, pairs, defaults, notes)

    def advice(self, header: Header, tolerance: float, overlap: float, notes: list[str]) -> Advice:
        groups = {position: drawn.group for position, drawn in self.requests.items()}
        measure, count = Measure(groups, header.block_size, overlap), len({*groups.values()})
        rerun, *outcomes = (
            measure.outcome(pairs, self.defaults.get(setting))
            for setting, pairs in self.pairs.items()
        )
        return Advice(
            model=header.model,
            requests=len(groups),
            groups=count,
            tolerance=tolerance,
            overlap=overlap,
            verdict=decide(outcomes, rerun, tolerance, count),
            rerun=rerun,
            outcomes=sorted(outcomes, key=lambda each: -each.memory_saved.value),
            notes=["Brackets hold 95% confidence intervals.", *notes, *self.notes],
        )


def table(advice: Advice) -> Table:
    rows = [advice.rerun, *advice.outcomes]
    columns = {"setting": [row.setting for row in rows]}
    for heading, name in _COLUMNS.items():
        cells = [percent(getattr(row, name)) for row in rows]
        if name in ("memory_saved", "left_alone"):
            cells[0] = ""
        if any(cells):
            columns[heading] = cells
    title = f"Against plain (requests: {advice.requests}; chats and documents: {advice.groups})"
    return Table(title, columns)
