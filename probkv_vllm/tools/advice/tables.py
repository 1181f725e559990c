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
_FINDINGS = {"too_small": " (too few to tell)", "does_not_pay": " (nothing pays)"}


def settings(kind: Kind) -> Table:
    rows = [kind.rerun, *kind.outcomes]
    columns = _figures(rows, [name for name in _HEADINGS if name != "more_requests"])
    for name in ("memory_saved", "extra_prefill", "left_alone"):
        columns[_HEADINGS[name]][0] = ""
    title = f"{kind.name} (requests: {kind.requests}; chats and documents: {kind.groups})"
    return Table(title, {"setting": [row.setting for row in rows]} | columns)


def summary(advice: Advice) -> list[Table]:
    kinds, speeds = advice.kinds, advice.speeds
    gets = [(k.setting or "plain") + _FINDINGS.get(k.verdict.kind, "") for k in kinds]
    traffic = {
        "kind": [*(kind.name for kind in kinds), "together"],
        "requests, memory": [*(f"{k.share:.0%}, {k.memory_share:.0%}" for k in kinds), ""],
        "gets": [*gets, ""],
        "by preset": [*(kind.preset or "" for kind in kinds), ""],
    }
    outcomes = [*(kind.under(kind.setting) for kind in kinds), advice.together or advice.rerun]
    traffic = {heading: cells for heading, cells in traffic.items() if any(cells)}
    timed = {
        "clients": [str(each.clients) for each in speeds],
        "served": ["as advised" if each.advised else "plain" for each in speeds],
        "output tokens/s": [f"{each.output_tokens_per_second:,.1f}" for each in speeds],
        "median first token": [f"{each.first_token_seconds * 1000:,.0f} ms" for each in speeds],
    }
    by_kind = Table("What each kind of traffic gets", traffic | _figures(outcomes, _GAINS))
    return [by_kind, Table("Speed", timed)] if speeds else [by_kind]


def _figures(rows: Sequence[Outcome], names: Sequence[str]) -> dict[str, list[str]]:
    columns = {_HEADINGS[name]: [percent(getattr(row, name)) for row in rows] for name in names}
    return {heading: cells for heading, cells in columns.items() if any(cells)}
