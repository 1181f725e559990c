"""What the workers tell the scheduler about an arena."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain


@dataclass(frozen=True)
class Entries:
    """Every kept entry, as [layer][head][entry], in order of position."""

    positions: list[list[list[int]]]
    counts: list[list[list[int]]]
    log_weights: list[list[list[float]]]


@dataclass(frozen=True)
class ArenaSummary:
    """What the workers stored in an arena, over all of their ranks."""

    kept_per_head: list[list[int]]
    samples: int | None
    seconds: float = 0.0
    entries: Entries | None = None
    """Those of the request's whole chain, if the order asked for them."""
    failure: str | None = None
    """How the proposal failed, if it did."""

    @property
    def kept(self) -> int:
        return sum(map(sum, self.kept_per_head))

    @property
    def longest_run(self) -> int:
        return max(map(max, self.kept_per_head))

    @classmethod
    def of_chain(cls, arenas: Sequence["ArenaSummary"], entries: Entries | None) -> "ArenaSummary":
        layers = zip(*(arena.kept_per_head for arena in arenas), strict=True)
        return cls(
            kept_per_head=[list(map(sum, zip(*layer, strict=True))) for layer in layers],
            samples=arenas[0].samples if len(arenas) == 1 else None,
            entries=entries,
            failure=next((arena.failure for arena in arenas if arena.failure), None),
        )

    @classmethod
    def of_pipeline(cls, parts: Sequence["ArenaSummary"]) -> "ArenaSummary":
        """From those of its ranks, in order, which each tell of their own layers."""
        listed = [vars(part.entries).values() for part in parts if part.entries]
        fields = [[*chain(*field)] for field in zip(*listed, strict=True)]
        return cls(
            kept_per_head=[layer for part in parts for layer in part.kept_per_head],
            samples=parts[0].samples if len({part.samples for part in parts}) == 1 else None,
            seconds=max(part.seconds for part in parts),
            entries=Entries(*fields) if fields else None,
            failure=next((part.failure for part in parts if part.failure), None),
        )


Answer = Callable[[], ArenaSummary]
"""It may wait for the device, so it is called only with the step's output, from any thread."""
