"""From results to figures: scores, win scores and divergences, by task and across tasks."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

from probkv_vllm.tools.methods import Amount
from probkv_vllm.tools.quality import intervals
from probkv_vllm.tools.quality.intervals import Estimate, Observation
from probkv_vllm.tools.quality.results import FULL, Result
from probkv_vllm.tools.quality.scoring import Metric

ALL_TASKS = "all tasks"
_BASELINE = "topk_snapkv"
# Smaller divergences are rounding error, and one of zero would decide a geometric mean.
_LEAST_KL = 1e-6


@dataclass(frozen=True)
class Contest:
    """One prompt at one amount, with the result of every method."""

    task: str
    amount: Amount
    full: Result
    results: dict[str, Result]

    def score(self, method: str) -> float:
        return (self.full if method == FULL else self.results[method]).score or 0.0

    def kl(self, method: str) -> float:
        return max(self.results[method].kl or 0.0, _LEAST_KL)

    def wins(self, method: str) -> int:
        """The paper's rank: how many of the others this method beats or ties."""
        sign = 1 if self.full.metric.grades_text else -1
        others = self.results.keys() - {method}
        return sum(sign * self.score(method) >= sign * self.score(other) for other in others)


@dataclass(frozen=True)
class Row:
    method: str
    amount: Amount
    prompts: int
    ratio: float | None
    """None if no result has a report."""
    ratio_sd: float | None
    score: Estimate | None
    score_multiple: Estimate | None
    """Perplexity as a multiple of the full cache's, prompt by prompt."""
    win_score: Estimate | None
    kl: Estimate
    kl_multiple: Estimate | None
    mean_kl: Estimate
    """The arithmetic mean, in which the prompts that go wrong count most. `kl` is geometric."""
    memory_ratio: float | None
    """The reports' blocks after eviction, over their blocks before."""
    facts_kept: Estimate | None
    """Of the exact values that the full cache gets right, the share that the method does too."""
    facts: tuple[int, int] | None
    """The counts behind that share: kept, and of how many."""


@dataclass(frozen=True)
class Section:
    task: str
    metric: Metric | None
    """None if it differs between the tasks."""
    full_score: Estimate | None
    rows: list[Row]


@dataclass(frozen=True)
class Summary:
    model: str
    methods: list[str]
    baseline: str
    sections: list[Section]
    notes: list[str]
    format: str = "probkv-summary"
    version: int = 1


def summarize(model: str, results: Sequence[Result], methods: Sequence[str] = ()) -> Summary:
    """Methods are compared only on prompts for which all of them have a compressed result."""
    methods = list(methods) or sorted({result.method for result in results} - {FULL})
    baseline = _BASELINE if _BASELINE in methods or not methods else methods[0]
    contests, notes = _contests(results, methods)
    by_task: dict[str, list[Contest]] = defaultdict(list)
    for contest in contests:
        by_task[contest.task].append(contest)
    if len(by_task) > 1:
        by_task[ALL_TASKS] = contests
    sections = [_section(task, each, methods, baseline) for task, each in by_task.items()]
    return Summary(model, methods, baseline, sections, notes)


def _contests(results: Sequence[Result], methods: list[str]) -> tuple[list[Contest], list[str]]:
    full = {result.prompt: result for result in results if result.method == FULL}
    entrants: dict[Amount, set[str]] = defaultdict(set)
    grouped: dict[tuple, dict[str, Result]] = defaultdict(dict)
    reasons: dict[str, list[str]] = defaultdict(list)
    for result in results:
        if result.method not in methods or result.prompt not in full or not result.amount:
            continue
        if result.score is None:
            reasons[result.method].append((result.report or {}).get("reason", ""))
        else:
            entrants[result.amount].add(result.method)
            grouped[result.prompt, result.question, result.amount][result.method] = result
    notes = [
        f"{method} was not compressed, and so not scored, in {len(why)} requests. {why[0]}"
        for method, why in reasons.items()
    ]
    contests, incomplete = [], set()
    # Lines are saved as they arrive, which must not show in the figures.
    tasks = list(dict.fromkeys(result.task for result in results))
    for key in sorted(grouped, key=lambda key: (tasks.index(key[0][0]), key[1], key)):
        prompt, question, amount = key
        if grouped[key].keys() == entrants[amount]:
            title = _title(full[prompt], question)
            contests.append(Contest(title, amount, full[prompt], grouped[key]))
        else:
            incomplete.add((prompt, question))
    if incomplete:
        notes.append(f"{len(incomplete)} prompts are left out where some method has no score.")
    return contests, notes


def _title(full: Result, question: str) -> str:
    return full.task if full.metric == Metric.PERPLEXITY else f"{full.task} (question {question})"


def _section(task: str, contests: list[Contest], methods: list[str], baseline: str) -> Section:
    metrics = {contest.full.metric for contest in contests}
    # Recall and F1 share a scale, so they can be averaged.
    comparable = len(metrics) == 1 or all(metric.grades_text for metric in metrics)
    rows = []
    for amount in sorted({contest.amount for contest in contests}):
        group = [contest for contest in contests if contest.amount == amount]
        entrants = (method for method in methods if method in group[0].results)
        rows += [_row(method, group, baseline, comparable) for method in entrants]
    once_each = list({(each.task, each.full.prompt): each for each in contests}.values())
    full_score = _score(FULL, once_each) if comparable else None
    return Section(task, metrics.pop() if len(metrics) == 1 else None, full_score, rows)


def _row(method: str, contests: list[Contest], baseline: str, comparable: bool) -> Row:
    def multiple(of: Callable[[Contest, str], float], other: str) -> Estimate:
        return intervals.geometric_mean(_observe(contests, lambda c: of(c, method) / of(c, other)))

    entrants = contests[0].results
    reports = [contest.results[method].report or {} for contest in contests]
    before = sum(report.get("blocks_before", 0) for report in reports)
    after = sum(report.get("blocks_after", 0) for report in reports)
    facts = _facts(method, contests)
    ratios = [report["ratio"] for report in reports if "ratio" in report]
    wins = _observe(contests, lambda contest: contest.wins(method))
    divergences = _observe(contests, lambda contest: contest.kl(method))
    is_perplexity = all(contest.full.metric == Metric.PERPLEXITY for contest in contests)
    has_baseline = baseline in entrants and method != baseline
    return Row(
        method,
        contests[0].amount,
        prompts=len(contests),
        ratio=fmean(ratios) if ratios else None,
        ratio_sd=stdev(ratios) if len(ratios) > 1 else None,
        score=_score(method, contests) if comparable else None,
        score_multiple=multiple(Contest.score, FULL) if is_perplexity else None,
        win_score=intervals.mean(wins, (0, len(entrants) - 1)) if len(entrants) > 1 else None,
        kl=intervals.geometric_mean(divergences),
        kl_multiple=multiple(Contest.kl, baseline) if has_baseline else None,
        mean_kl=intervals.mean(divergences, (0, math.inf)),
        memory_ratio=after / before if before else None,
        facts_kept=intervals.share(facts) if facts else None,
        facts=(sum(fact.value == 1 for fact in facts), len(facts)) if facts else None,
    )


def _facts(method: str, contests: list[Contest]) -> list[Observation]:
    """Unweighted, so that the share is the quotient of the counts shown beside it."""
    return [
        Observation(each.score(method), (each.full.task, each.full.document))
        for each in contests
        if each.full.metric == Metric.EXACT and each.score(FULL) == 1
    ]


def _score(method: str, contests: list[Contest]) -> Estimate | None:
    metric = contests[0].full.metric
    if metric == Metric.KL:
        return None  # It has its own column.
    average = intervals.proportion if metric.grades_text else intervals.geometric_mean
    return average(_observe(contests, lambda contest: contest.score(method)))


def _observe(contests: list[Contest], value: Callable[[Contest], float]) -> list[Observation]:
    """Weighted so that every task counts equally."""
    sizes = Counter(contest.task for contest in contests)
    return [
        Observation(value(each), (each.full.task, each.full.document), 1 / sizes[each.task])
        for each in contests
    ]
