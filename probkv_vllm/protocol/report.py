"""What happened to a request, counted from what was stored."""

from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, Field

from probkv_vllm.options import Options
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.plan import Plan


@dataclass(frozen=True)
class Entries:
    """Every kept entry, as [layer][head][entry], in order of position."""

    positions: list[list[list[int]]]
    counts: list[list[list[int]]]
    log_weights: list[list[list[float]]]


@dataclass(frozen=True)
class ArenaSummary:
    """What the workers stored in an arena, over all tensor-parallel ranks."""

    kept_per_head: list[list[int]]
    samples: int | None
    seconds: float = 0.0
    entries: Entries | None = None
    failure: str | None = None
    """How the proposal failed, if it did."""

    @property
    def kept(self) -> int:
        return sum(map(sum, self.kept_per_head))

    @property
    def longest_run(self) -> int:
        return max(map(max, self.kept_per_head))


class Report(BaseModel):
    """The `kv_compression` field of a response. Its figures describe the last eviction."""

    applied: bool
    reason: str | None = Field(
        default=None, description="Why nothing was evicted, or how the proposal failed."
    )
    options: Options = Field(description="All of them, resolved. Send them back to pin them.")
    start: int = Field(default=0, description="The first position that the eviction covers.")
    tokens: int = Field(default=0, description="The eviction point.")
    ratio: float = Field(
        default=0.0, description="The fraction of the covered entries that was evicted."
    )
    entries_before: int = 0
    entries_kept: int = 0
    blocks_before: int = 0
    blocks_after: int = 0
    samples: int | None = Field(
        default=None, description="The multinomial sampler's m, if there is one."
    )
    evictions: int = 0
    reused: bool = Field(
        default=False, description="Whether the packed prefix cache spared the prefill."
    )
    kept_per_head: list[list[int]] | None = None
    positions: list[list[list[int]]] | None = None
    counts: list[list[list[int]]] | None = None
    log_weights: list[list[list[float]]] | None = None


def not_applied(options: Options, reason: str) -> dict[str, Any]:
    return _as_json(Report(applied=False, reason=reason, options=options))


def applied(plan: Plan, eviction: Eviction, packed: ArenaSummary, reused: bool) -> dict[str, Any]:
    geometry, start, point = plan.geometry, eviction.start, eviction.point
    before = (point - start) * geometry.layers * geometry.model_kv_heads
    report = _as_json(
        Report(
            applied=True,
            reason=packed.failure and f"{packed.failure} Entries were chosen without it.",
            options=plan.options,
            start=start,
            tokens=point,
            ratio=1 - packed.kept / before,
            entries_before=before,
            entries_kept=packed.kept,
            blocks_before=geometry.paged_blocks(start, point),
            # The block that holds the eviction point stays, as the start of the tail.
            blocks_after=eviction.blocks + geometry.paged_blocks(point, point),
            samples=packed.samples,
            evictions=eviction.number + 1,
            reused=reused,
        )
    )
    # The long lists bypass pydantic, which would hold up the engine to copy them.
    if plan.options.report != "summary":
        report["kept_per_head"] = packed.kept_per_head
    if packed.entries:
        report |= vars(packed.entries)
    return report


def _as_json(report: Report) -> dict[str, Any]:
    """Keys that do not apply are left out, except for `samples`."""
    keys = {name for name, value in report if value is not None} | {"samples"}
    return report.model_dump(mode="json", include=keys)
