"""From answers to figures: what each setting keeps, what it saves, and what it costs."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from probkv_vllm.tools.advice.agreement import Pair
from probkv_vllm.tools.advice.memory import Cache, Cost
from probkv_vllm.tools.client import Json
from probkv_vllm.tools.logs.sampling import Drawn
from probkv_vllm.tools.quality import intervals
from probkv_vllm.tools.quality.intervals import Estimate, Observation

DOES_NOT_FIT = "does_not_fit"
"""The reason where a request got a 400, which a default turns into a plain answer."""


@dataclass(frozen=True)
class Outcome:
    """Shares of the traffic. One is None where there was nothing to count."""

    setting: str
    default: Json | None
    """None unless the setting is a single candidate."""
    same: Estimate
    same_if_compressed: Estimate | None
    calls_kept: Estimate | None
    identifiers_kept: Estimate | None
    memory_saved: Estimate
    left_alone: Estimate
    reasons: dict[str, int]
    """Why requests of the sample were left alone, by `reason_code`."""
    more_requests: Estimate | None = None
    """That fit the same pool at once."""
    extra_prefill: Estimate | None = None


@dataclass(frozen=True)
class Measure:
    requests: Mapping[int, Drawn]
    """By position. The requests of a group are not independent, which the intervals allow for."""
    block_size: int
    least_overlap: float

    def outcome(self, setting: str, pairs: Sequence[Pair], default: Json | None = None) -> Outcome:
        """`pairs` are in the log's order."""

        def observe(events: Callable[[Pair], Sequence[bool]]) -> list[Observation]:
            return [self._observed(pair, event) for pair in pairs for event in events(pair)]

        def if_any(events: Callable[[Pair], Sequence[bool]]) -> Estimate | None:
            return intervals.share(found) if (found := observe(events)) else None

        def same(pair: Pair) -> list[bool]:
            return [pair.is_same(self.least_overlap)]

        savings, extras = [], []
        for pair, before, after in self._costs(pairs):
            savings.append(self._observed(pair, 1 - after.blocks / before.blocks, before.blocks))
            extras.append(self._observed(pair, after.prefill / before.prefill - 1, before.prefill))
        # Short of 1, at which any number of requests would fit.
        saved = intervals.mean(savings, within=(-math.inf, 0.999))
        alone = [pair.other for pair in pairs if not pair.other.compressed]
        codes = ((answer.report or {}).get("reason_code", DOES_NOT_FIT) for answer in alone)
        return Outcome(
            setting,
            default,
            same=intervals.share(observe(same)),
            same_if_compressed=if_any(lambda pair: same(pair) * pair.other.compressed),
            calls_kept=if_any(lambda pair: pair.calls_kept),
            identifiers_kept=if_any(lambda pair: pair.identifiers_kept),
            memory_saved=saved,
            left_alone=intervals.share(observe(lambda pair: [not pair.other.compressed])),
            reasons=dict(Counter(codes)) if default else {},
            more_requests=Estimate(*(x / (1 - x) for x in saved if x is not None)),
            extra_prefill=intervals.mean(extras, within=(-1, math.inf)),
        )

    def blocks(self, pairs: Sequence[Pair]) -> float:
        """What the traffic that they stand for would hold plain."""
        costs = self._costs(pairs)
        return sum(self.requests[pair.plain.request].weight * c.blocks for pair, c, _ in costs)

    def _observed(self, pair: Pair, value: float, size: float = 1) -> Observation:
        drawn = self.requests[pair.plain.request]
        return Observation(value, drawn.group, drawn.weight * size)

    def _costs(self, pairs: Sequence[Pair]) -> Iterator[tuple[Pair, Cost, Cost]]:
        """A request pays for what it is the first to need: at least a block, and a token."""
        plain, other = Cache(self.block_size), Cache(self.block_size)
        for pair in pairs:
            # Where nothing was evicted, another length of answer is chance.
            served = pair.other if pair.other.compressed else pair.plain
            hashes = pair.plain.blocks or []
            yield pair, plain.add(pair.plain, hashes), other.add(served, hashes)
