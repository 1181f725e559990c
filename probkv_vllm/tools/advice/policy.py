"""From each kind's verdict to one config: a default, and a preset where a kind needs another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import yaml

from probkv_vllm.tools.advice.candidates import over
from probkv_vllm.tools.advice.outcomes import DOES_NOT_FIT, Outcome
from probkv_vllm.tools.advice.verdict import Verdict, bounds, is_within, losses, percent, saving
from probkv_vllm.tools.client import Json
from probkv_vllm.tools.quality.intervals import Estimate


@dataclass(frozen=True, kw_only=True)
class Kind:
    name: str
    share: float
    """Of the log's requests."""
    memory_share: float
    requests: int
    groups: int
    verdict: Verdict
    rerun: Outcome
    outcomes: list[Outcome]
    setting: str | None = None
    """What the config gives it. None is plain."""
    preset: str | None = None
    """The name that it must ask for, unless the default suits it."""

    def under(self, setting: str | None) -> Outcome:
        return next((each for each in self.outcomes if each.setting == setting), self.rerun)

    def losses(self, setting: str | None) -> dict[str, Estimate]:
        return losses(self.under(setting), self.rerun)


def choose_default(
    kinds: Sequence[Kind], overall: Sequence[Outcome], limit: float, unanswered: float
) -> str | None:
    """Whoever asks for no preset gets it, so it must be safe even if nobody does.

    Nothing is known of the `unanswered` share of the traffic, so all of that may change.
    """

    def is_safe(setting: str) -> bool:
        measured = (lost.value for kind in kinds for lost in kind.losses(setting).values())
        unrouted = [replace(kind, setting=setting) for kind in kinds]
        return max(bounds(changed(unrouted))[1] + unanswered, *measured) <= limit

    def is_shown(setting: str) -> bool:
        gaining = (kind for kind in kinds if kind.verdict.setting)
        return any(saving(k.under(setting)) > 0 and _bears(k, setting, limit) for k in gaining)

    paying = [each for each in overall if each.memory_saved.value > 0]
    safe = [each for each in paying if is_shown(each.setting) and is_safe(each.setting)]
    return max(safe, key=saving).setting if safe else None


def assigned(kind: Kind, default: str | None, tolerance: float) -> Kind:
    """It gets a preset only where the default is not shown to suit it, or saves less."""
    own = kind.verdict.setting
    if _bears(kind, default, tolerance) and saving(kind.under(default)) >= saving(kind.under(own)):
        return replace(kind, setting=default)
    return replace(kind, setting=own, preset=f"for_{kind.name}")


def changed(kinds: Sequence[Kind]) -> Estimate:
    """Of all answers, beyond a rerun's. Adding up the kinds' bounds errs on the wide side."""
    shares = [kind.losses(kind.setting)["answers"] for kind in kinds]
    columns = zip(*((each.value, *bounds(each)) for each in shares), strict=True)
    return Estimate(
        *(sum(k.share * x for k, x in zip(kinds, column, strict=True)) for column in columns)
    )


def recommend(
    kinds: Sequence[Kind], default: str | None, together: Outcome, tolerance: float
) -> Verdict:
    """If no kind gains, the one that has the most to gain speaks for the log."""
    if not any(kind.setting for kind in kinds):
        kind = max(kinds, key=lambda each: each.memory_share * max(map(saving, each.outcomes)))
        return replace(kind.verdict, explanation=f"For {kind.name}: {kind.verdict.explanation}")
    if together.memory_saved.value <= 0:
        explanation = "The kinds share prompts, which each would hold again. Try another --by."
        return Verdict.does_not_pay(explanation)
    routed = [kind.name for kind in kinds if kind.preset]
    parts = [default, f"a preset for {' and for '.join(routed)}" if routed else None]
    explanation = (
        f"That saves {percent(together.memory_saved)} of the memory, so "
        f"{percent(together.more_requests)} more requests fit at once, for "
        f"{percent(together.extra_prefill)} more prefill. Beyond what a rerun of plain does, it "
        f"changes {percent(changed(kinds))} of the answers; the tolerance is {tolerance * 100:g}%."
    )
    if routed:
        explanation += " A request gets its kind's preset by sending the model as MODEL:PRESET."
    if unfit := sum(k.under(k.setting).reasons.get(DOES_NOT_FIT, 0) for k in kinds if k.preset):
        explanation += f" A preset refuses what it cannot serve, which is {unfit} of the sample."
    headline = f"Switch on {', and '.join(filter(None, parts))}."
    return Verdict("recommended", headline, explanation, default, _config(kinds, default))


def _bears(kind: Kind, setting: str | None, tolerance: float) -> bool:
    outcome = kind.under(setting)
    if not outcome.same_if_compressed:  # It leaves them all alone.
        return True
    return kind.verdict.kind != "too_small" and is_within(outcome, kind.rerun, tolerance)


def _config(kinds: Sequence[Kind], setting: str | None) -> str:
    default = kinds[0].under(setting).default
    presets: Mapping[str, Json | bool] = {
        kind.preset: over(default or {}, own)
        if (own := kind.under(kind.setting).default)
        else False
        for kind in kinds
        if kind.preset
    }
    options = {name: value for name, value in (("default", default), ("presets", presets)) if value}
    config = {"attention-backend": "probkv", "additional-config": {"probkv": options}}
    return yaml.safe_dump(config, default_flow_style=None, sort_keys=False, allow_unicode=True)
