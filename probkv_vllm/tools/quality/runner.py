"""Measures one prompt under every method, in the order that lets the server reuse the most.

The full cache goes first, and leaves the prompt in vLLM's prefix cache, so that a method computes
only the queries that it scores. The methods then run at once and decode as one batch. Each asks
twice with the same eviction point, for its answer and then for its divergence, and the second
request finds the first one's packed cache.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from multiprocessing.pool import ThreadPool

from probkv_vllm.tools.client import Json, Refusal, require_report
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.journal import Journal
from probkv_vllm.tools.methods import Trial
from probkv_vllm.tools.quality.cases import Case, Placement
from probkv_vllm.tools.quality.divergence import Row, Teacher, kl_divergence, perplexity
from probkv_vllm.tools.quality.results import FULL, Result
from probkv_vllm.tools.quality.scoring import GRADERS, Metric

_MOST_AT_ONCE = 64

Job = tuple[Placement, Trial]


@dataclass(frozen=True)
class Runner:
    teacher: Teacher
    trials: Sequence[Trial]
    journal: Journal[Result]

    def jobs(self, case: Case) -> list[Job]:
        return list(product(case.eviction_points, self.trials))

    def pending(self, case: Case) -> list[Job]:
        saved = self.journal.results
        return [job for job in self.jobs(case) if _result(case, *job).key not in saved]

    def results(self, cases: Sequence[Case]) -> list[Result]:
        """Those that this run asks for. The journal may also hold earlier runs'."""
        full = {_result(case).key for case in cases}
        asked = full | {_result(case, *job).key for case in cases for job in self.jobs(case)}
        return [result for key, result in self.journal.results.items() if key in asked]

    def run(self, case: Case) -> Iterator[Result]:
        """Save and yield each measurement that the journal lacks."""
        if not (jobs := self.pending(case)):
            return
        measure = partial(self._measure, case, *self._reference(case))
        # Unlike an executor's, these threads do not hold up the exit after Ctrl-C.
        with ThreadPool(min(len(jobs), _MOST_AT_ONCE)) as pool:
            for result in pool.imap_unordered(measure, jobs):
                self.journal.add(result)
                yield result

    def _reference(self, case: Case) -> tuple[list[int], list[Row]]:
        """The continuation that every method is led along, and the full cache's view of it."""
        saved = self.journal.results.get(_result(case).key)
        # A saved answer is reused, so that methods added later are compared on the same tokens.
        full = saved or _result(case)
        if not saved and case.continuation is None:
            answer = self.teacher.client.generate(case.prompt, False, case.max_tokens, case.stop)
            full.answer, full.answer_tokens = answer.text, answer.tokens
        continuation = case.continuation or full.answer_tokens or []
        rows = self.teacher.force(case.prompt, continuation)
        if not saved:
            full.kl = 0.0
            full.score = _score(case, full, rows)
            self.journal.add(full)
        return continuation, rows

    def _measure(self, case: Case, continuation: list[int], full: list[Row], job: Job) -> Result:
        result, options = _result(case, *job), _options(case, *job)
        # vLLM's token route carries no report, so a task that needs no answer asks for one token.
        max_tokens = case.max_tokens if case.metric.grades_text else 1
        try:
            answer = self.teacher.client.generate(case.prompt, options, max_tokens, case.stop)
            result.report = require_report(answer.report)
            if not result.report["applied"]:
                return result
            rows = self.teacher.force(case.prompt, continuation, options, like=full)
        except Refusal as error:
            raise CommandError(f"{job[1]}, on {case.task}: {error}") from None
        result.answer = answer.text if case.metric.grades_text else None
        result.kl = kl_divergence(full, rows)
        result.score = _score(case, result, rows)
        return result


def _options(case: Case, placement: Placement, trial: Trial) -> Json:
    options = trial.options | {"evict_at": case.eviction_points[placement]}
    # The server cannot see messages in token ids, so it is told where the system's end.
    if case.system_tokens and options.get("keep_system", True):
        whole = max(case.system_tokens, options.get("evict_from", 0))
        options["evict_from"] = min(whole, options["evict_at"] - 1)
    return options


def _score(case: Case, result: Result, rows: list[Row]) -> float | None:
    if case.metric == Metric.KL:
        return result.kl
    if case.metric == Metric.PERPLEXITY:
        return perplexity(rows, case.continuation or [])
    return GRADERS[case.metric](result.answer or "", case.expected)


def _result(case: Case, placement: Placement | None = None, trial: Trial | None = None) -> Result:
    """A result with nothing measured yet. Without a trial, it is the full cache's."""
    return Result(
        task=case.task,
        sample=case.sample,
        item=case.item,
        document=case.document,
        digest=case.digest,
        prompt_tokens=len(case.prompt),
        metric=case.metric,
        metric_version=case.metric.version,
        method=trial.method if trial else FULL,
        question=placement,
        amount=trial.amount if trial else None,
    )
