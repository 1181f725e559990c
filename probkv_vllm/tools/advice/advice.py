"""All that a run found, as figures, verdicts and notes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from probkv_vllm.tools.advice import policy
from probkv_vllm.tools.advice.agreement import Pair
from probkv_vllm.tools.advice.answers import PLAIN, RERUN, Answer, Header
from probkv_vllm.tools.advice.outcomes import Measure, Outcome
from probkv_vllm.tools.advice.policy import Kind
from probkv_vllm.tools.advice.speed import Speed
from probkv_vllm.tools.advice.verdict import Verdict, decide
from probkv_vllm.tools.client import Json
from probkv_vllm.tools.logs.sampling import Drawn, by_kind, count_groups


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
    """Each setting, if all kinds had it. The one that holds the fewest blocks comes first."""
    kinds: list[Kind] = field(default_factory=list)
    together: Outcome | None = None
    """All kinds, each with the setting that the config gives it."""
    speeds: list[Speed] = field(default_factory=list)
    notes: list[str]


@dataclass(frozen=True)
class Comparison:
    """Requests that every setting answered."""

    requests: Sequence[Drawn]
    answers: dict[tuple[object, ...], Answer]
    defaults: dict[str, Json]
    refused: Sequence[Drawn] = ()
    """The rest of the sample."""

    def share(self, drawn: Sequence[Drawn]) -> float:
        """Of the log's requests."""
        total = sum(each.weight for each in (*self.requests, *self.refused))
        return sum(each.weight for each in drawn) / total

    def pair(self, drawn: Drawn, setting: str) -> Pair:
        return self._pairs[drawn.position, setting]

    @cached_property
    def _pairs(self) -> dict[tuple[int, str], Pair]:
        """Made once, as a pair remembers how its answers compare."""
        return {
            (at, setting): Pair(self.answers[at, PLAIN], self.answers[at, setting])
            for at in (drawn.position for drawn in self.requests)
            for setting in (RERUN, *self.defaults)
        }

    def advised(self, kinds: Sequence[Kind]) -> Callable[[Drawn], Pair]:
        settings = {kind.name: kind.setting or RERUN for kind in kinds}
        return lambda drawn: self.pair(drawn, settings[drawn.kind])

    def advice(self, header: Header, tolerance: float, overlap: float, notes: list[str]) -> Advice:
        measure = Measure(
            {each.position: each for each in self.requests}, header.block_size, overlap
        )
        rerun, *overall = self._outcomes(measure, self.requests)
        kinds = self._kinds(measure, tolerance)
        default = policy.choose_default(kinds, overall, tolerance, self.share(self.refused))
        kinds = [policy.assigned(kind, default, tolerance) for kind in kinds]
        together = measure.outcome("advised", list(map(self.advised(kinds), self.requests)))
        return Advice(
            model=header.model,
            requests=len(self.requests),
            groups=count_groups(self.requests),
            tolerance=tolerance,
            overlap=overlap,
            verdict=policy.recommend(kinds, default, together, tolerance),
            rerun=rerun,
            outcomes=_ranked(overall),
            kinds=kinds,
            together=together,
            notes=["Brackets hold 95% confidence intervals.", *notes, *self._notes()],
        )

    def _notes(self) -> Iterator[str]:
        for name, drawn in by_kind(self.refused).items():
            yield f"In no figure, as refused: {name}, with {self.share(drawn):.1%} of the traffic."
        if cut := sum(self.answers[each.position, PLAIN].cut_short for each in self.requests):
            yield (
                f"Answers cut short by --answer-tokens: {cut}. Whole ones would differ more often, "
                "and compression would save less."
            )

    def _kinds(self, measure: Measure, tolerance: float) -> list[Kind]:
        split, kinds = by_kind(self.requests), []
        blocks = {
            name: measure.blocks([self.pair(each, RERUN) for each in drawn])
            for name, drawn in split.items()
        }
        for name, drawn in split.items():
            rerun, *outcomes = self._outcomes(measure, drawn)
            kind = Kind(
                name=name,
                share=self.share(drawn),
                memory_share=blocks[name] / sum(blocks.values()),
                requests=len(drawn),
                groups=count_groups(drawn),
                verdict=decide(outcomes, rerun, tolerance, drawn),
                rerun=rerun,
                outcomes=_ranked(outcomes),
            )
            kinds.append(kind)
        return kinds

    def _outcomes(self, measure: Measure, drawn: Sequence[Drawn]) -> list[Outcome]:
        """The rerun's comes first."""
        return [
            measure.outcome(name, [self.pair(each, name) for each in drawn], default)
            for name, default in ({RERUN: None} | self.defaults).items()
        ]


def _ranked(outcomes: Sequence[Outcome]) -> list[Outcome]:
    return sorted(outcomes, key=lambda each: -each.memory_saved.value)
