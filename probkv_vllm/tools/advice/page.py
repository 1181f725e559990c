"""The advice as one HTML page, which needs no other file and runs no script."""

import base64
import io
import re
from difflib import SequenceMatcher
from operator import attrgetter
from typing import NamedTuple

import jinja2
from matplotlib.ticker import PercentFormatter

from probkv_vllm.tools import figures
from probkv_vllm.tools.advice.advice import Advice, Comparison, table
from probkv_vllm.tools.advice.agreement import Pair
from probkv_vllm.tools.advice.answers import Answer
from probkv_vllm.tools.logs.request import Request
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
    """The recommended setting's cases come first."""
    settings = sorted(comparison.defaults, key=lambda name: name != advice.verdict.setting)
    return _TEMPLATES.get_template("page.html").render(
        advice=advice,
        table=table(advice),
        plot=base64.b64encode(_plot(advice)).decode(),
        worst={name: _worst(comparison, name, advice.overlap) for name in settings},
    )


def differences(one: str, other: str) -> tuple[list[Span], list[Span]]:
    """Both texts, whole, with the words marked that they do not share."""
    left, right = (re.findall(r"\w+|\s+|.", text) for text in (one, other))
    edits = SequenceMatcher(str.isspace, left, right, autojunk=False).get_opcodes()
    return (
        [Span("".join(left[i:j]), edit != "equal") for edit, i, j, _, _ in edits if j > i],
        [Span("".join(right[i:j]), edit != "equal") for edit, _, _, i, j in edits if j > i],
    )


def _worst(comparison: Comparison, setting: str, overlap: float) -> list[Case]:
    def case(pair: Pair) -> Case:
        position = pair.plain.request
        prompt = _excerpt(comparison.requests[position].request)
        answers = differences(_shown(pair.plain), _shown(pair.other))
        return Case(position + 1, pair.plain.prompt_tokens, prompt, *answers)

    compressed = (pair for pair in comparison.pairs[setting] if pair.other.compressed)
    changed = [pair for pair in compressed if not pair.is_same(overlap)]
    return list(map(case, sorted(changed, key=attrgetter("harm"), reverse=True)[:_WORST]))


def _excerpt(request: Request) -> str:
    text = request.messages[-1]["content"]
    if len(text) <= 2 * _PROMPT_ENDS:
        return text
    return f"{text[:_PROMPT_ENDS]} […] {text[-_PROMPT_ENDS:]}"


def _shown(answer: Answer) -> str:
    calls = (f"{call.name}({call.arguments})" for call in answer.calls)
    return "\n".join(filter(None, [answer.text, *calls]))


def _plot(advice: Advice) -> bytes:
    figure, (axes,) = figures.panels([""])
    figure.set_size_inches(8, 4.6)
    rerun = advice.rerun.same.value
    axes.axhline(rerun, color="black", linestyle=":", label="a rerun of plain")
    axes.axhspan(rerun - advice.tolerance, rerun, color="green", alpha=0.1, label="the tolerance")
    for index, outcome in enumerate(advice.outcomes):
        saved, same = outcome.memory_saved, outcome.same
        style = figures.line_style(index, outcome.setting)
        style.update(linestyle="", markersize=7)
        axes.errorbar(saved.value, same.value, _reach(same), _reach(saved), elinewidth=1, **style)
    axes.set(xlabel="memory saved", ylabel="answers the same")
    axes.set_xlim(min(axes.get_xlim()[0], 0), max(axes.get_xlim()[1], 0.2))
    axes.set_ylim(max(axes.get_ylim()[0], -0.02), 1.02)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.2)
    figures.finish(figure, "").savefig(image := io.BytesIO(), format="png", dpi=160)
    return image.getvalue()


def _reach(estimate: Estimate) -> list[list[float]]:
    return [[0 if bound is None else abs(bound - estimate.value)] for bound in estimate[1:]]
