"""The workloads that time one request at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from probkv_vllm.planning.geometry import ceil_div
from probkv_vllm.tools.bench.driver import Driver, Side
from probkv_vllm.tools.bench.timeline import Timeline
from probkv_vllm.tools.bench.workload import QUESTION_TOKENS, Figures, Workload
from probkv_vllm.tools.errors import CommandError


@dataclass(frozen=True)
class Reuse(Workload):
    """Questions about one document: one after another, then as many new ones at once."""

    question_tokens = QUESTION_TOKENS

    prompt_tokens: int = 2000
    output_tokens: int = 16
    requests: int = 10

    def __post_init__(self) -> None:
        if self.requests < 2:
            raise CommandError("reuse needs at least 2 --requests: a miss and a hit.")

    def measure(self, driver: Driver, sides: Sequence[Side]) -> Iterator[Figures]:
        document, count = driver.text(self.prompt_tokens, "document"), self.requests
        prompts = [document + driver.text(QUESTION_TOKENS, f"ask {i}") for i in range(2 * count)]
        for side in sides:
            side = side.evicting_at(self.prompt_tokens)
            miss = driver.run(side, prompts[:1], self.output_tokens)
            hits = driver.run(side, prompts[1:count], self.output_tokens)
            # This run is short and is not timed, so it can be watched closely.
            burst = driver.run(side, prompts[count:], self.output_tokens, count, scrape_every=0.01)
            yield {
                "miss_seconds": miss.first_token_seconds,
                "hit_seconds": hits.first_token_seconds,
                "hit_over_miss": hits.first_token_seconds / miss.first_token_seconds,
                "prompt_tokens_per_second": len(prompts[0]) / hits.first_token_seconds,
                "cached_share": hits.cached_share,
                **blocks_held(burst, self.prompt_tokens),
                **hits.compression,
            }


def blocks_held(burst: Timeline, document_tokens: int) -> Figures:
    """At the fullest scrape, if any caught the requests running."""
    fullest = max(burst.scrapes, key=lambda scrape: scrape.usage)
    if not fullest.running:
        return {}
    size, blocks = fullest.pool.block_size, round(fullest.usage * fullest.pool.blocks)
    tails = sum(
        ceil_div(stream.prompt_tokens + stream.tokens_by(fullest.time), size)
        - document_tokens // size
        for stream in burst.streams
        if stream.arrivals[0] <= fullest.time < stream.arrivals[-1]
    )
    figures: Figures = {
        "peak_running": fullest.running,
        "peak_blocks": blocks,
        "tail_blocks": tails,
    }
    if report := burst.streams[0].report:
        # The report also counts the block in which the tail begins, if the document ends in it.
        copy = report["blocks_after"] - bool(document_tokens % size)
        figures["packed_copies"] = (blocks - tails - report["start"] // size) / copy
    return figures


@dataclass(frozen=True)
class Chat(Workload):
    """A conversation whose prompt grows evenly, to `prompt_tokens` in its last turn."""

    prompt_tokens: int = 4000
    output_tokens: int = 64
    requests: int = 10

    def __post_init__(self) -> None:
        if self.prompt_tokens // self.requests <= self.output_tokens:
            raise CommandError(
                f"a turn adds {self.prompt_tokens // self.requests} tokens, so --output-tokens "
                f"must be fewer to leave room for the user; got {self.output_tokens}."
            )

    def measure(self, driver: Driver, sides: Sequence[Side]) -> Iterator[Figures]:
        """The first side, which is plain, writes the replies for all.

        Replies from a script would deny it what it has in a real chat: its own reply, cached.
        """
        prompts: list[list[int]] = []
        history: list[int] = []
        for turn in range(1, self.requests + 1):
            length = self.prompt_tokens * turn // self.requests
            prompts.append(history + driver.text(length - len(history), f"turn {turn}"))
            run = driver.run(sides[0], prompts[-1:], self.output_tokens)
            history = prompts[-1] + run.streams[0].tokens
        yield self._figures(run)
        for side in sides[1:]:
            driver.run(side, prompts[:-1], self.output_tokens)
            yield self._figures(driver.run(side, prompts[-1:], self.output_tokens))

    def _figures(self, last_turn: Timeline) -> Figures:
        return {
            "last_turn_seconds": last_turn.first_token_seconds,
            "prompt_tokens_per_second": self.prompt_tokens / last_turn.first_token_seconds,
            "token_seconds": last_turn.token_seconds,
            "cached_share": last_turn.cached_share,
            **last_turn.compression,
        }


@dataclass(frozen=True)
class Overhead(Workload):
    """One prompt, never cached. The sides take turns, so that drift falls on all alike."""

    methods = ("balanced", "paper")

    prompt_tokens: int = 4096
    output_tokens: int = 4
    requests: int = 6

    def __post_init__(self) -> None:
        if self.requests < 2:
            raise CommandError("overhead needs at least 2 --requests: a first and a second.")

    def warm_up(self, driver: Driver, sides: Sequence[Side]) -> None:
        """None: the first requests are among what it measures."""

    def measure(self, driver: Driver, sides: Sequence[Side]) -> Iterator[Figures]:
        prompt = driver.text(self.prompt_tokens, "prompt")
        rounds = [
            [driver.run(side.cold(), [prompt], self.output_tokens) for side in sides]
            for _ in range(self.requests)
        ]
        for side, (first, *later) in zip(sides, zip(*rounds, strict=True), strict=True):
            prefill = median(run.first_token_seconds for run in later)
            evicting = median(run.growth("eviction_seconds") for run in later)
            yield {
                "prefill_seconds": prefill,
                "prompt_tokens_per_second": self.prompt_tokens / prefill,
                "eviction_share": evicting / prefill if side.options else None,
                "first_request_seconds": first.streams[0].seconds,
                "second_request_seconds": later[0].streams[0].seconds,
                "first_over_second": first.streams[0].seconds / later[0].streams[0].seconds,
                **first.compression,
            }
