"""What happened to a request, counted from what was stored."""

from typing import Any

from pydantic import BaseModel, Field

from probkv_vllm.options import Options
from probkv_vllm.options.reasons import Reason, ReasonCode
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.plan import Plan
from probkv_vllm.protocol.answers import ArenaSummary


class Report(BaseModel):
    """The `kv_compression` field of a response. Its figures describe the last packed cache."""

    applied: bool
    reason: str | None = Field(
        default=None, description="Why nothing was evicted, or not as configured."
    )
    reason_code: ReasonCode | None = Field(default=None, description="The same, for programs.")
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
    memory_ratio: float = Field(
        default=1.0, description="blocks_after / blocks_before: evicting and quantising together."
    )
    samples: int | None = Field(
        default=None, description="The multinomial sampler's m, if there is one."
    )
    evictions: int = 0
    reused: bool | None = Field(
        default=False, description="Whether all of the prompt's arenas came from earlier requests."
    )
    reused_tokens: int | None = Field(
        default=0, description="The prompt tokens that came from earlier requests' arenas."
    )
    kept_per_head: list[list[int]] | None = None
    positions: list[list[list[int]]] | None = None
    counts: list[list[list[int]]] | None = None
    log_weights: list[list[list[float]]] | None = None


def not_applied(options: Options, *reasons: Reason) -> dict[str, Any]:
    return _as_json(Report(applied=False, options=options, **_said(reasons)))


def applied(
    plan: Plan,
    eviction: Eviction,
    packed: ArenaSummary,
    reused: bool,
    reused_tokens: int,
) -> dict[str, Any]:
    """`packed` is all that the request holds after `eviction`."""
    geometry, start, point = plan.geometry, eviction.start, eviction.point
    before = (point - start) * geometry.layers * geometry.model_kv_heads
    blocks_before, blocks_after = geometry.paged_blocks(start, point), plan.blocks_after(eviction)
    reasons = plan.notes
    if packed.failure:
        failed = f"{packed.failure} Entries were chosen without it."
        reasons = (Reason(ReasonCode.PROPOSAL_FAILED, failed), *reasons)
    report = _as_json(
        Report(
            applied=True,
            **_said(reasons),
            options=plan.options,
            start=start,
            tokens=point,
            ratio=1 - packed.kept / before,
            entries_before=before,
            entries_kept=packed.kept,
            blocks_before=blocks_before,
            blocks_after=blocks_after,
            memory_ratio=blocks_after / blocks_before,
            samples=packed.samples,
            evictions=eviction.number + 1,
            reused=reused,
            reused_tokens=reused_tokens,
        )
    )
    # The long lists bypass pydantic, which would hold up the engine to copy them.
    if plan.options.report != "summary":
        report["kept_per_head"] = packed.kept_per_head
    if packed.entries:
        report |= vars(packed.entries)
    return report


def undone(applied: dict[str, Any], reason: Reason) -> dict[str, Any]:
    """For a request that was compressed, and then went on plain."""
    return applied | _said((Reason(reason.code, f"{reason.text} So it went on uncompressed."),))


def _said(reasons: tuple[Reason, ...]) -> dict[str, Any]:
    """The first one gives the code."""
    text = " ".join(reason.text for reason in reasons)
    return {"reason": text, "reason_code": reasons[0].code} if reasons else {}


def _as_json(report: Report) -> dict[str, Any]:
    """Keys that do not apply are left out, except for `samples`."""
    keys = {name for name, value in report if value is not None} | {"samples"}
    return report.model_dump(mode="json", include=keys)
