"""For one kind of traffic, chooses the greatest saving that is shown to stay within a tolerance."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from probkv_vllm.tools.advice.outcomes import Outcome
from probkv_vllm.tools.logs.sampling import Drawn, count_groups
from probkv_vllm.tools.quality import intervals
from probkv_vllm.tools.quality.intervals import Estimate, Observation

WORTHWHILE = 0.05
"""The least saving for which any change in the answers is worth it."""
# With fewer, the intervals themselves cannot be trusted.
_LEAST_GROUPS = 20


@dataclass(frozen=True)
class Verdict:
    kind: Literal["recommended", "too_small", "does_not_pay"]
    headline: str
    explanation: str
    setting: str | None = None
    config: str | None = None
    """For the file that `vllm serve --config` reads."""

    @classmethod
    def too_small(cls, explanation: str) -> "Verdict":
        return cls("too_small", "The log is too small to tell.", explanation)

    @classmethod
    def does_not_pay(cls, explanation: str) -> "Verdict":
        return cls("does_not_pay", "Compression does not pay here.", explanation)


def groups_needed(tolerance: float, same: float = 1) -> int:
    """The fewest that can pass a harmless setting, if a rerun keeps this share of the answers."""

    def passes(groups: int) -> bool:
        kept = intervals.wilson(same, groups)
        return bounds(change(kept, kept))[1] <= tolerance

    return bisect_left(range(10**9), True, _LEAST_GROUPS, key=passes)


def need(tolerance: float) -> str:
    least, likely = groups_needed(tolerance), groups_needed(tolerance, same=0.9)
    return (
        f"A tolerance of {tolerance * 100:g}% takes {least} separate chats or documents of a kind "
        "even if no answer changes"
        + (f", and {likely} if a plain rerun changes one in ten." if likely > least else ".")
    )


def too_few(drawn: Sequence[Drawn], tolerance: float) -> str | None:
    """How many there are, if no answers to them could show anything."""
    groups = count_groups(drawn)
    worth = math.floor(intervals.effective_count([Observation(1, each.group) for each in drawn]))
    if worth >= groups_needed(tolerance):
        return None
    uneven = f", which count as {worth} since their sizes differ" * (worth < groups)
    more = " The log has more: raise --samples." * (drawn[0].weight > 1)
    return f"The sample has {groups}{uneven}.{more}"


def decide(
    outcomes: Sequence[Outcome], rerun: Outcome, tolerance: float, drawn: Sequence[Drawn]
) -> Verdict:
    few = too_few(drawn, tolerance)
    if count_groups(drawn) < _LEAST_GROUPS:
        return Verdict.too_small(f"{need(tolerance)} {few}")
    paying = [each for each in outcomes if bounds(each.memory_saved)[1] >= WORTHWHILE]
    if not paying:
        best = max(outcomes, key=saving)
        return Verdict.does_not_pay(
            f"No setting saves {WORTHWHILE:.0%} of the memory. The best, {best.setting}, saves "
            f"{percent(best.memory_saved)}, and leaves {best.left_alone.value:.0%} of the requests "
            "alone."
        )
    worthwhile = [each for each in paying if bounds(each.memory_saved)[0] >= WORTHWHILE]
    if sure := [each for each in worthwhile if not few and is_within(each, rerun, tolerance)]:
        best = max(sure, key=saving)
        explanation = _describe(best, rerun, tolerance)
        return Verdict("recommended", f"Switch on {best.setting}.", explanation, best.setting)
    paying.sort(key=lambda each: -each.same.value)
    for each in paying:
        if all(bounds(lost)[0] <= tolerance for lost in losses(each, rerun).values()):
            more = f"{need(tolerance)} {few}" if few else "More requests would tell."
            return Verdict.too_small(
                f"The nearest is {each.setting}. {_describe(each, rerun, tolerance)} {more}"
            )
    return Verdict.does_not_pay(
        f"Every setting that saves memory changes too much. The mildest is {paying[0].setting}. "
        f"{_describe(paying[0], rerun, tolerance)}"
    )


def saving(outcome: Outcome) -> float:
    """Rounded, so that between presets that save the same, the one that was named first wins."""
    return round(outcome.memory_saved.value, 2)


def is_within(outcome: Outcome, rerun: Outcome, tolerance: float) -> bool:
    """Calls and numbers may be too few for a narrow interval, so only their own share is bound."""
    lost = losses(outcome, rerun)
    return max(bounds(lost["answers"])[1], *(each.value for each in lost.values())) <= tolerance


def losses(outcome: Outcome, rerun: Outcome) -> dict[str, Estimate]:
    """A setting that compressed nothing differs from a rerun only by chance."""
    if not outcome.same_if_compressed:
        return {"answers": Estimate(0, 0, 0)}
    shares = {
        "answers": (outcome.same, rerun.same),
        "tool calls": (outcome.calls_kept, rerun.calls_kept),
        "numbers and identifiers": (outcome.identifiers_kept, rerun.identifiers_kept),
    }
    return {name: change(kept, again) for name, (kept, again) in shares.items() if kept and again}


def change(kept: Estimate, by_rerun: Estimate) -> Estimate:
    """What is lost beyond a rerun's loss, with Newcombe's interval for a difference of shares."""
    (low, high), (rerun_low, rerun_high) = bounds(kept), bounds(by_rerun)
    lost = by_rerun.value - kept.value
    return Estimate(
        lost,
        lost - math.hypot(by_rerun.value - rerun_low, high - kept.value),
        lost + math.hypot(rerun_high - by_rerun.value, kept.value - low),
    )


def bounds(estimate: Estimate) -> tuple[float, float]:
    """One group gives no interval, so anything is possible."""
    value, low, high = estimate
    return (min(value, 0), 1) if low is None or high is None else (low, high)


def percent(estimate: Estimate | None) -> str:
    if estimate is None:
        return ""
    value, *ends = (round(100 * x) for x in estimate if x is not None)
    return f"{value}% [{ends[0]}, {ends[1]}]" if ends else f"{value}%"


def _describe(outcome: Outcome, rerun: Outcome, tolerance: float) -> str:
    lost = (f"{percent(share)} of the {name}" for name, share in losses(outcome, rerun).items())
    text = (
        f"It saves {percent(outcome.memory_saved)} of the memory. Beyond what a rerun of plain "
        f"does, it changes {' and '.join(lost)}; the tolerance is {tolerance * 100:g}%."
    )
    if (same := outcome.same_if_compressed) and (alone := outcome.left_alone.value):
        text += (
            f" It compresses {1 - alone:.0%} of the requests, and {percent(same)} of those keep "
            "their answer."
        )
    return text
