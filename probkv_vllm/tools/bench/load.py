"""The workloads in which many clients compete for a small pool."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from random import Random

from probkv_vllm.options.schema import AUTO
from probkv_vllm.tools.bench.driver import Driver, Side
from probkv_vllm.tools.bench.timeline import Timeline
from probkv_vllm.tools.bench.workload import QUESTION_TOKENS, Figures, Workload

_SCRAPE_SECONDS = 0.5


@dataclass(frozen=True)
class Throughput(Workload):
    """Long prompts that share nothing."""

    ratios = ("0.5", "0.75", "0.9")

    prompt_tokens: int = 4096
    output_tokens: int = 256
    requests: int = 24
    clients: int = 24

    def measure(self, driver: Driver, sides: Sequence[Side]) -> Iterator[Figures]:
        prompts = [driver.text(self.prompt_tokens, f"prompt {i}") for i in range(self.requests)]
        for side in sides:
            run = driver.run(side, prompts, self.output_tokens, self.clients, _SCRAPE_SECONDS)
            evicting = run.growth("eviction_seconds") / run.growth("prefill_seconds")
            yield {
                "decode_tokens_per_second": run.decode_tokens_per_second,
                **_under_load(run),
                "eviction_share": evicting if side.options else None,
            }


@dataclass(frozen=True)
class Answers(Workload):
    """Short prompts and long answers, which are evicted as they grow."""

    prompt_tokens: int = 64
    output_tokens: int = 4096
    requests: int = 16
    clients: int = 16

    def adapted(self, side: Side) -> Side:
        is_capped = "max_entries" in (side.options or ())
        return side.evicting_at(-1 if is_capped else AUTO).evicting_answers()

    def warm_up(self, driver: Driver, sides: Sequence[Side]) -> None:
        """A prompt is evicted as an answer of its length is, and far sooner."""
        for side in sides:
            driver.run(side.cold(), [driver.text(self.tokens - 2, "warm-up")], output_tokens=2)

    def measure(self, driver: Driver, sides: Sequence[Side]) -> Iterator[Figures]:
        prompts = [driver.text(self.prompt_tokens, f"prompt {i}") for i in range(self.requests)]
        for side in sides:
            run = driver.run(side, prompts, self.output_tokens, self.clients, _SCRAPE_SECONDS)
            yield {**_under_load(run), "longest_pause_seconds": run.longest_pause_seconds}


@dataclass(frozen=True)
class Documents(Workload):
    """Questions about shared documents, in mixed order."""

    ratios = ("0.9",)
    question_tokens = QUESTION_TOKENS

    prompt_tokens: int = 2000
    output_tokens: int = 16
    requests: int = 256
    clients: int = 24
    documents: int = 16

    def measure(self, driver: Driver, sides: Sequence[Side]) -> Iterator[Figures]:
        texts = [driver.text(self.prompt_tokens, f"document {i}") for i in range(self.documents)]
        prompts = [
            texts[i % self.documents] + driver.text(QUESTION_TOKENS, f"question {i}")
            for i in range(self.requests)
        ]
        Random(0).shuffle(prompts)
        for side in sides:
            side = side.evicting_at(self.prompt_tokens)
            run = driver.run(side, prompts, self.output_tokens, self.clients, _SCRAPE_SECONDS)
            yield {**_under_load(run), "cached_share": run.cached_share}


def _under_load(run: Timeline) -> Figures:
    return {
        "output_tokens_per_second": run.output_tokens_per_second,
        "first_token_seconds": run.first_token_seconds,
        "token_seconds": run.token_seconds,
        "peak_running": run.peak("running"),
        "mean_running": run.mean("running"),
        "peak_usage": run.peak("usage"),
        "mean_usage": run.mean("usage"),
        "preemptions": run.growth("preemptions"),
        **run.compression,
    }
