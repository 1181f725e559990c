"""The advice as one HTML page, which needs no other file and runs no script."""

import base64
import io
import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from heapq import nlargest
from typing import NamedTuple

import jinja2
from matplotlib.ticker import PercentFormatter

from probkv_vllm.tools import figures
from probkv_vllm.tools.advice import tables
from probkv_vllm.tools.advice.advice import Advice, Comparison
from probkv_vllm.tools.advice.agreement import Pair
from probkv_vllm.tools.advice.answers import RERUN, Answer
from probkv_vllm.tools.advice.policy import Kind
from probkv_vllm.tools.logs.request import Request
from probkv_vllm.tools.logs.sampling import Drawn, by_kind
from probkv_vllm.tools.quality.intervals import Estimate

_WORST = 5
_PROMPT_ENDS = 300
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, ""), autoescape=True, undefined=jinja2.StrictUndefined
)


class Span(NamedTuple):
    text: str
    differs: bool


class Case(NamedTuple):
    number: int
    prompt_tokens: int
    prompt: str
    plain: list[Span]
    other: list[Span]


def page(advice: Advice, comparison: Comparison) -> str:
    requests = by_kind(comparison.requests)

    def worst(kind: Kind) -> dict[str, list[Case]]:
        """The setting that it gets comes first."""
        names = sorted(comparison.defaults, key=lambda name: name != kind.setting)
        return {
            name: _worst(comparison, requests[kind.name], name, advice.overlap) for name in names
        }

    return _TEMPLATES.get_template("page.html").render(
        advice=advice, tables=tables, plot=base64.b64encode(_plot(advice)).decode(), worst=worst
    )


def differences(one: str, other: str) -> tuple[list[Span], list[Span]]:
    """Both texts, whole, with the words marked that they do not share."""
    left, right = (re.findall(r"\w+|\s+|.", text) for text in (one, other))
    edits = SequenceMatcher(str.isspace, left, right, autojunk=False).get_opcodes()
    return (
        [Span("".join(left[i:j]), edit != "equal") for edit, i, j, _, _ in edits if j > i],
        [Span("".join(right[i:j]), edit != "equal") for edit, _, _, i, j in edits if j > i],
    )


def _worst(
    comparison: Comparison, requests: Sequence[Drawn], setting: str, overlap: float
) -> list[Case]:
    def case(drawn: Drawn, pair: Pair) -> Case:
        answers = differences(_shown(pair.plain), _shown(pair.other))
        return Case(drawn.position + 1, pair.plain.prompt_tokens, _excerpt(drawn.request), *answers)

    changed = [
        (drawn, pair)
        for drawn in requests
        if (pair := comparison.pair(drawn, setting)).other.compressed
        and pair.is_worse_than(comparison.pair(drawn, RERUN), overlap)
    ]
    return [case(*each) for each in nlargest(_WORST, changed, key=lambda each: each[1].harm)]


def _excerpt(request: Request) -> str:
    text = request.messages[-1]["content"]
    if len(text) <= 2 * _PROMPT_ENDS:
        return text
    return f"{text[:_PROMPT_ENDS]} […] {text[-_PROMPT_ENDS:]}"


def _shown(answer: Answer) -> str:
    calls = (f"{call.name}({call.arguments})" for call in answer.calls)
    return "\n".join(filter(None, [answer.text, *calls]))


def _plot(advice: Advice) -> bytes:
    """A panel for each kind, in which a setting always has the same colour."""
    names = [kind.name for kind in advice.kinds]
    figure, panels = figures.panels(names, most_columns=2, sharex=True, sharey=True)
    for axes, kind in zip(panels, advice.kinds, strict=True):
        top = kind.rerun.same.value
        axes.axhline(top, color="black", linestyle=":", label="a rerun of plain")
        axes.axhspan(top - advice.tolerance, top, color="green", alpha=0.1, label="the tolerance")
        for index, setting in enumerate(each.setting for each in advice.outcomes):
            saved, same = kind.under(setting).memory_saved, kind.under(setting).same
            style = figures.line_style(index, setting)
            style.update(linestyle="", markersize=7, elinewidth=1)
            axes.errorbar(saved.value, same.value, _reach(same), _reach(saved), **style)
        axes.set(xlabel="memory saved", ylabel="answers the same")
        axes.tick_params(labelbottom=True, labelleft=True)
        axes.grid(alpha=0.2)
    axes.set_xlim(min(axes.get_xlim()[0], 0), max(axes.get_xlim()[1], 0.2))
    axes.set_ylim(max(axes.get_ylim()[0], -0.02), 1.02)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    figures.finish(figure, "").savefig(image := io.BytesIO(), format="png", dpi=160)
    return image.getvalue()


def _reach(estimate: Estimate) -> list[list[float]]:
    return [[0 if bound is None else abs(bound - estimate.value)] for bound in estimate[1:]]
