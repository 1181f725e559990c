"""When each token of a run arrived, and the figures that follow from that."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median

from probkv_vllm.tools.bench.scrape import Scrape
from probkv_vllm.tools.client import Json

LONGEST_PREFILL_STEPS = 32
"""A prompt is taken to need fewer chunks than this."""


@dataclass(frozen=True)
class Stream:
    """One answered request. Times are on the client's clock."""

    prompt_tokens: int
    sent: float
    arrivals: list[float]
    """One for each output token."""
    tokens: list[int]
    report: Json | None

    @property
    def first_token_seconds(self) -> float:
        return self.arrivals[0] - self.sent

    @property
    def seconds(self) -> float:
        return self.arrivals[-1] - self.sent

    @property
    def longest_pause(self) -> float:
        return max((later - earlier for earlier, later in pairwise(self.arrivals)), default=0)

    def tokens_by(self, time: float) -> int:
        return bisect_right(self.arrivals, time)


@dataclass(frozen=True)
class Timeline:
    streams: list[Stream]
    scrapes: list[Scrape]
    """The first precedes every request, and the last follows them all."""

    def growth(self, counter: str) -> float:
        return getattr(self.scrapes[-1], counter) - getattr(self.scrapes[0], counter)

    @property
    def output_tokens_per_second(self) -> float:
        start = min(stream.sent for stream in self.streams)
        end = max(stream.arrivals[-1] for stream in self.streams)
        return sum(len(stream.tokens) for stream in self.streams) / (end - start)

    @property
    def decode_tokens_per_second(self) -> float | None:
        """Tokens over time, both counted only where the server prefills nothing.

        vLLM begins a prefill as soon as it has a request and the room, which only an eviction or
        a finish can bring. So none begins between a first token and the next finish, and one that
        was under way would soon show itself by another first token. This assumes one engine.

        Dividing by the whole run would charge decoding for prefill, and adding up each request's
        own speed would charge most to the side that admits most requests.
        """
        firsts = [(stream.arrivals[0], "first") for stream in self.streams]
        finishes = [(stream.arrivals[-1], "finish") for stream in self.streams]
        tokens, seconds = 0, 0.0
        for (start, opening), (end, closing) in pairwise(sorted(firsts + finishes)):
            if (opening, closing) == ("first", "finish"):
                advances = [each.tokens_by(end) - each.tokens_by(start) for each in self.streams]
                if max(advances) >= LONGEST_PREFILL_STEPS:
                    tokens, seconds = tokens + sum(advances), seconds + end - start
        return tokens / seconds if seconds else None

    @property
    def first_token_seconds(self) -> float:
        return median(stream.first_token_seconds for stream in self.streams)

    @property
    def token_seconds(self) -> float | None:
        """As a user sees it, with the waits for other requests' prefills."""
        means = [
            (stream.arrivals[-1] - stream.arrivals[0]) / (len(stream.arrivals) - 1)
            for stream in self.streams
            if len(stream.arrivals) > 1
        ]
        return median(means) if means else None

    @property
    def longest_pause_seconds(self) -> float:
        return median(stream.longest_pause for stream in self.streams)

    @property
    def cached_share(self) -> float:
        return self.growth("cached_tokens") / sum(stream.prompt_tokens for stream in self.streams)

    @property
    def compression(self) -> dict[str, float | None]:
        """The share of the entries evicted, and the share of the blocks still held."""
        return {
            "achieved_ratio": self._reported("ratio"),
            "memory_ratio": self._reported("memory_ratio"),
        }

    def _reported(self, key: str) -> float | None:
        values = [stream.report[key] for stream in self.streams if stream.report]
        return fmean(values) if values else None

    def peak(self, gauge: str) -> float:
        return max(getattr(scrape, gauge) for scrape in self.scrapes)

    def mean(self, gauge: str) -> float:
        """Weighted by time, as a busy server answers its scrapes late."""
        area = sum(getattr(a, gauge) * (b.time - a.time) for a, b in pairwise(self.scrapes))
        return area / (self.scrapes[-1].time - self.scrapes[0].time)
