"""Chooses the setting that saves the most, among those shown to stay within a tolerance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import yaml

from probkv_vllm.tools.advice.outcomes import Outcome
from probkv_vllm.tools.quality.intervals import Estimate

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


def decide(outcomes: Sequence[Outcome], rerun: Outcome, tolerance: float, groups: int) -> Verdict:
    if groups < _LEAST_GROUPS:
        return _too_small(
            f"Separate chats and documents in the sample: {groups}. It takes {_LEAST_GROUPS}."
        )
    paying = [each for each in outcomes if _bounds(each.memory_saved)[1] >= WORTHWHILE]
    if not paying:
        best = max(outcomes, key=lambda each: each.memory_saved.value)
        return _does_not_pay(
            f"No setting saves {WORTHWHILE:.0%} of the memory. The best, {best.setting}, saves "
            f"{percent(best.memory_saved)}, and leaves {best.left_alone.value:.0%} of the requests "
            "alone."
        )
    if sure := [each for each in paying if _is_sure(each, rerun, tolerance)]:
        # Between presets that save the same, the one that was named first wins.
        best = max(sure, key=lambda each: round(each.memory_saved.value, 2))
        return Verdict(
            "recommended",
            f"Switch on {best.setting}.",
            _describe(best, rerun, tolerance),
            best.setting,
            _config(best),
        )
    paying.sort(key=lambda each: -each.same.value)
    for each in paying:
        if all(_bounds(lost)[0] <= tolerance for lost in _losses(each, rerun).values()):
            return _too_small(
                f"The nearest is {each.setting}. {_describe(each, rerun, tolerance)} More "
                "requests (--samples) would narrow the intervals."
            )
    return _does_not_pay(
        f"Every setting that saves memory changes too much. The mildest is {paying[0].setting}. "
        f"{_describe(paying[0], rerun, tolerance)}"
    )


def change(kept: Estimate, by_rerun: Estimate) -> Estimate:
    """What is lost beyond a rerun's loss, with Newcombe's interval for a difference of shares."""
    (low, high), (rerun_low, rerun_high) = _bounds(kept), _bounds(by_rerun)
    lost = by_rerun.value - kept.value
    return Estimate(
        lost,
        lost - math.hypot(by_rerun.value - rerun_low, high - kept.value),
        lost + math.hypot(rerun_high - by_rerun.value, kept.value - low),
    )


def percent(estimate: Estimate | None) -> str:
    if estimate is None:
        return ""
    value, *bounds = (round(100 * x) for x in estimate if x is not None)
    return f"{value}% [{bounds[0]}, {bounds[1]}]" if bounds else f"{value}%"


def _is_sure(outcome: Outcome, rerun: Outcome, tolerance: float) -> bool:
    """Calls and numbers may be too few for a narrow interval, so only their own share is bound."""
    losses = _losses(outcome, rerun)
    return (
        _bounds(outcome.memory_saved)[0] >= WORTHWHILE
        and _bounds(losses["answers"])[1] <= tolerance
        and all(lost.value <= tolerance for lost in losses.values())
    )


def _losses(outcome: Outcome, rerun: Outcome) -> dict[str, Estimate]:
    shares = {
        "answers": (outcome.same, rerun.same),
        "tool calls": (outcome.calls_kept, rerun.calls_kept),
        "numbers and identifiers": (outcome.identifiers_kept, rerun.identifiers_kept),
    }
    return {name: change(kept, again) for name, (kept, again) in shares.items() if kept and again}


def _describe(outcome: Outcome, rerun: Outcome, tolerance: float) -> str:
    losses = (f"{percent(lost)} of the {name}" for name, lost in _losses(outcome, rerun).items())
    text = (
        f"It saves {percent(outcome.memory_saved)} of the memory. Beyond what a rerun of plain "
        f"does, it changes {' and '.join(losses)}; the tolerance is {tolerance * 100:g}%."
    )
    if same := outcome.same_if_compressed:
        compressed = 1 - outcome.left_alone.value
        text += (
            f" It compresses {compressed:.0%} of the requests, and {percent(same)} of those keep "
            "their answer."
        )
    return text


def _config(outcome: Outcome) -> str:
    config = {"attention-backend": "probkv"}
    options = {"additional-config": {"probkv": {"default": outcome.default}}}
    return yaml.safe_dump(config | options, default_flow_style=None, sort_keys=False)


def _too_small(explanation: str) -> Verdict:
    return Verdict("too_small", "The log is too small to tell.", explanation)


def _does_not_pay(explanation: str) -> Verdict:
    return Verdict("does_not_pay", "Compression does not pay here.", explanation)


def _bounds(estimate: Estimate) -> tuple[float, float]:
    """One group gives no interval, so anything is possible."""
    value, low, high = estimate
    return (min(value, 0), 1) if low is None or high is None else (low, high)
