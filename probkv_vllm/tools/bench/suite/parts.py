"""The suite's workloads, and the check that each was compressed as much as it asked."""

from dataclasses import dataclass, replace
from random import Random

from probkv_vllm.options.reasons import ReasonCode
from probkv_vllm.options.schema import (
    AUTO_TAIL,
    LEAST_CAP,
    LEAST_EVICTED,
    QUESTION,
    QUESTION_TOKENS,
)
from probkv_vllm.tools.bench.driver import Driver, Side
from probkv_vllm.tools.bench.timeline import Stream, Timeline
from probkv_vllm.tools.bench.workload import Figures
from probkv_vllm.tools.client import Json
from probkv_vllm.tools.methods import DefaultRatios, trials

POOL_TOKENS = 274_640
MAX_MODEL_LEN = 36_864
RATIO_TOLERANCE = 0.01
# `balanced` leaves a shorter prompt alone, and at most this much of a longer one's end.
_SHORTEST_PROMPT = 2 * QUESTION_TOKENS
# `compact` does not count the first block, which it leaves whole.
_FIRST_BLOCK = 64
# A rehearsal's answers would not reach the end of the server's own segment.
_SHORT_SEGMENT, _SHORTEST_GROWTH = 128, _FIRST_BLOCK + LEAST_EVICTED + QUESTION_TOKENS


@dataclass(frozen=True)
class Part:
    requests: int
    prompt_tokens: int
    """After the document, if there is one."""
    output_tokens: int
    clients: int
    ratios: tuple[float, ...] = ()
    max_entries: int = 0
    documents: int = 0
    document_tokens: int = 0
    evict_generated: bool = False
    segment: int = 0
    """For answers, in place of the server's."""

    def __str__(self) -> str:
        sizes = f"{self.requests} × {self.prompt_tokens:,} / {self.output_tokens:,}, {self.clients}"
        documents = f", on {self.documents} × {self.document_tokens:,}" if self.documents else ""
        return sizes + documents

    @property
    def tokens(self) -> int:
        return self.document_tokens + self.prompt_tokens + self.output_tokens

    def scaled(self, scale: float) -> "Part":
        """Fewer and shorter requests, but none too short to be evicted."""

        def shrunk(size: int, least: int) -> int:
            return max(round(size * scale), min(size, least))

        cap = shrunk(self.max_entries, LEAST_CAP)
        segment = _SHORT_SEGMENT if self.evict_generated and scale < 1 else 0
        return replace(
            self,
            requests=shrunk(self.requests, 2),
            prompt_tokens=shrunk(self.prompt_tokens, _SHORTEST_PROMPT + _FIRST_BLOCK),
            output_tokens=shrunk(self.output_tokens, max(cap, 2, segment and _SHORTEST_GROWTH)),
            clients=shrunk(self.clients, 2),
            max_entries=cap,
            documents=shrunk(self.documents, 2),
            document_tokens=shrunk(self.document_tokens, _SHORTEST_PROMPT),
            segment=segment,
        )

    def compressed_sides(self, methods: list[str]) -> list[Side]:
        chosen = trials(methods, DefaultRatios(map(str, self.ratios))) if self.ratios else []
        if self.max_entries:
            chosen += trials([f"{method},max_entries={self.max_entries}" for method in methods], [])
        sides = [Side(str(trial), trial.options) for trial in chosen]
        if self.evict_generated:
            segment = {"segment": self.segment} if self.segment else {}
            return [side.evicting_answers(**segment) for side in sides]
        return [
            side.evicting_at(self.document_tokens) if self.documents else side for side in sides
        ]

    def warm_up(self, driver: Driver, side: Side) -> None:
        """One request that is long enough to be evicted."""
        tokens = self.document_tokens + self.prompt_tokens + self.max_entries
        tokens += _SHORTEST_GROWTH if self.evict_generated else 0
        driver.run(side.cold(), [driver.text(tokens, "warm-up")], min(self.output_tokens, 2))

    def run(self, driver: Driver, side: Side) -> Timeline:
        prompts = [driver.text(self.prompt_tokens, f"prompt {i}") for i in range(self.requests)]
        side = side.cold()  # The parts' prompts begin alike.
        if self.documents:
            texts = [driver.text(self.document_tokens, f"text {i}") for i in range(self.documents)]
            first = driver.text(self.prompt_tokens, "first question")
            driver.run(side, [text + first for text in texts], output_tokens=1)
            prompts = [texts[i % len(texts)] + prompt for i, prompt in enumerate(prompts)]
            Random(0).shuffle(prompts)
        return driver.run(side, prompts, self.output_tokens, self.clients)


PARTS = {
    "single": Part(4, 128, 256, clients=1),
    "chat": Part(384, 1024, 128, clients=128, ratios=(0.75,)),
    "long": Part(64, 8192, 1024, clients=64, ratios=(0.75, 0.9)),
    "reasoning": Part(128, 256, 2048, clients=128, max_entries=512),
    "answers": Part(128, 256, 8192, clients=128, ratios=(0.75,), evict_generated=True),
    "documents": Part(256, 32, 64, clients=64, ratios=(0.75,), documents=8, document_tokens=16_384),
    "first-token-1k": Part(5, 1024, 1, clients=1, ratios=(0.75,)),
    "first-token-8k": Part(5, 8192, 1, clients=1, ratios=(0.75,)),
    "first-token-32k": Part(5, 32_768, 1, clients=1, ratios=(0.75,)),
}


def server_sizes(scale: float) -> tuple[int, int]:
    """The longest request and the pool, in tokens. Neither depends on which parts are chosen."""
    longest = max(round(MAX_MODEL_LEN * scale), *(p.scaled(scale).tokens for p in PARTS.values()))
    # Both the requests' number and their length shrink.
    return longest, max(round(POOL_TOKENS * scale**2), 2 * longest)


def figures_of(run: Timeline) -> Figures:
    return {
        "output_tokens_per_second": run.output_tokens_per_second,
        "first_token_seconds": run.first_token_seconds,
        "token_seconds": run.token_seconds,
        "longest_pause_seconds": run.longest_pause_seconds,
        "cached_share": run.cached_share,
        "preemptions": run.growth("preemptions"),
        **run.compression,
    }


def shortfall(stream: Stream, options: Json) -> str | None:
    """How a request was compressed otherwise than asked, if it was.

    A report's own ratio is of the tokens that were covered, which may be only some of them.
    """
    report = stream.report or {}
    if report.get("reason_code") == ReasonCode.ENOUGH_MEMORY:
        return None
    evicted = report["ratio"] * (report["tokens"] - report["start"])
    # With `bits`, the first block stays whole, and is no part of a ratio or a cap.
    spared = report["options"]["bits"] and not report["options"]["evict_from"]
    whole = report["start"] if spared else 0
    if cap := options.get("max_entries"):
        # The last token of an answer is never cached.
        held = round(stream.prompt_tokens + len(stream.tokens) - 1 - whole - evicted)
        return f"a head ended with {held} entries" if held > cap else None
    point = options.get("evict_at", stream.prompt_tokens - 1)
    if report["options"]["evict_at"] == QUESTION:
        point = max(report["tokens"], point - _SHORTEST_PROMPT)
    if report["options"].get("evict_generated"):
        segment, ends = report["options"]["segment"], (0, len(stream.tokens) - 1)
        first, last = ((stream.prompt_tokens + n - AUTO_TAIL) // segment * segment for n in ends)
        point = max(point, last) if last > first else point
    point -= whole
    # A short last segment keeps all that is protected in it.
    protected = report["options"]["keep_last"] if report.get("evictions", 1) > 1 else 0
    if abs(evicted - options["ratio"] * point) > max(RATIO_TOLERANCE * point, protected, 1):
        return f"{evicted / point:.3f} of a prompt was evicted"
    return None
