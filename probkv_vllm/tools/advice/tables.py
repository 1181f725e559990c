"""The advice's figures as tables, for the terminal and the page."""

from collections.abc import Sequence

from probkv_vllm.tools.advice.advice import Advice
from probkv_vllm.tools.advice.outcomes import Outcome
from probkv_vllm.tools.advice.policy import Kind
from probkv_vllm.tools.advice.verdict import percent
from probkv_vllm.tools.tables import Table

_HEADINGS = {
    "memory_saved": "memory saved",
    "more_requests": "more requests fit",
    "extra_prefill": "extra prefill",
    "same": "answers the same",
    "calls_kept": "tool calls kept",
    "identifiers_kept": "numbers and IDs kept",
    "left_alone": "left alone",
}
_GAINS = ("memory_saved", "more_requests", "extra_prefill", "same")
_FINDINGS = {"too_small": "too few to tell", "does_not_pay": "nothing pays"}


def settings(kind: Kind) -> Table:
    rows = [kind.rerun, *kind.outcomes]
    columns = _figures(rows, [name for name in _HEADINGS if name != "more_requests"])
    for name in ("memory_saved", "extra_prefill", "left_alone"):
        columns[_HEADINGS[name]][0] = ""
    title = f"{kind.name} (requests: {kind.requests}; chats and documents: {kind.groups})"
    return Table(title, {"setting": [row.setting for row in rows]} | columns)


def summary(advice: Advice) -> list[Table]:
    kinds, speeds = advice.kinds, advice.speeds
    given = {
        "kind": [kind.name for kind in kinds],
        "of requests": [f"{kind.share:.0%}" for kind in kinds],
        "of memory": [f"{kind.memory_share:.0%}" for kind in kinds],
        "gets": [kind.setting or f"plain ({_FINDINGS[kind.verdict.kind]})" for kind in kinds],
        "by preset": [kind.preset or "–" for kind in kinds],
    }
    outcomes = [*(kind.under(kind.setting) for kind in kinds), advice.together or advice.rerun]
    gains = {"kind": [*given["kind"], "together"]} | _figures(outcomes, _GAINS)
    reruns = [*(kind.rerun for kind in kinds), advice.rerun]
    gains["in a rerun"] = [f"{rerun.same.value:.0%}" for rerun in reruns]
    timed = {
        "clients": [str(each.clients) for each in speeds],
        "served": ["as advised" if each.advised else "plain" for each in speeds],
        "output tokens/s": [f"{each.output_tokens_per_second:,.1f}" for each in speeds],
        "median first token": [f"{each.first_token_seconds * 1000:,.0f} ms" for each in speeds],
    }
    titled = {"What each kind of traffic gets": given, "What that buys": gains, "Speed": timed}
    return [table for each in titled.items() if (table := Table(*each)).rows]


def _figures(rows: Sequence[Outcome], names: Sequence[str]) -> dict[str, list[str]]:
    columns = {_HEADINGS[name]: [percent(getattr(row, name)) for row in rows] for name in names}
    return {heading: cells for heading, cells in columns.items() if any(cells)}
