"""From answers to figures: what each setting keeps, and what it saves."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from probkv_vllm.tools.advice.agreement import Pair
from probkv_vllm.tools.advice.memory import Cache
from probkv_vllm.tools.client import Json
from probkv_vllm.tools.quality import intervals
from probkv_vllm.tools.quality.intervals import Estimate, Observation


@dataclass(frozen=True)
class Outcome:
    """Shares of the traffic. One is None where there was nothing to count."""

    setting: str
    default: Json | None
    """None for the rerun of plain."""
    same: Estimate
    same_if_compressed: Estimate | None
    calls_kept: Estimate | None
    identifiers_kept: Estimate | None
    memory_saved: Estimate
    left_alone: Estimate
    reasons: dict[str, int]
    """Why requests were left alone, by `reason_code`."""


@dataclass(frozen=True)
class Measure:
    groups: Mapping[int, int]
    """By request. The requests of a group are not independent, which the intervals allow for."""
    block_size: int
    least_overlap: float

    def outcome(self, pairs: Sequence[Pair], default: Json | None) -> Outcome:
        """`pairs` are one setting's, in the log's order."""

        def observe(events: Callable[[Pair], Sequence[bool]]) -> list[Observation]:
            return [
                Observation(event, self.groups[pair.plain.request])
                for pair in pairs
                for event in events(pair)
            ]

        def if_any(events: Callable[[Pair], Sequence[bool]]) -> Estimate | None:
            return intervals.share(found) if (found := observe(events)) else None

        def same(pair: Pair) -> list[bool]:
            return [pair.is_same(self.least_overlap)]

        alone = [pair.other for pair in pairs if not pair.other.compressed]
        codes = ((answer.report or {}).get("reason_code", "does_not_fit") for answer in alone)
        return Outcome(
            pairs[0].other.setting,
            default,
            same=intervals.share(observe(same)),
            same_if_compressed=if_any(lambda pair: same(pair) * pair.other.compressed),
            calls_kept=if_any(lambda pair: pair.calls_kept),
            identifiers_kept=if_any(lambda pair: pair.identifiers_kept),
            memory_saved=self._saving(pairs),
            left_alone=intervals.share(observe(lambda pair: [not pair.other.compressed])),
            reasons=dict(Counter(codes)) if default else {},
        )

    def _saving(self, pairs: Sequence[Pair]) -> Estimate:
        """A request pays for the blocks that it is the first to need, which is at least one."""
        plain, other, savings = Cache(self.block_size), Cache(self.block_size), []
        for pair in pairs:
            hashes = pair.plain.blocks or []
            before = plain.add(pair.plain, hashes)
            # Where nothing was evicted, another length of answer is chance.
            after = other.add(pair.other if pair.other.compressed else pair.plain, hashes)
            savings.append(Observation(1 - after / before, self.groups[pair.plain.request], before))
        return intervals.mean(savings, within=(-float("inf"), 1))
