"""Sends streamed requests from many clients at once, and watches the server meanwhile."""

import asyncio
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from random import Random
from time import perf_counter
from typing import NamedTuple
from uuid import uuid4

import aiohttp

from probkv_vllm.options import FIELD
from probkv_vllm.options.reasons import ReasonCode
from probkv_vllm.tools.bench.scrape import Scrape
from probkv_vllm.tools.bench.timeline import Stream, Timeline
from probkv_vllm.tools.client import GREEDY, Client, Json, require_report
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.vocabulary import ADJECTIVES, NOUNS

_WORDS = ADJECTIVES + NOUNS
_FEWEST_DISTINCT = 16  # A tokenizer of single letters gives more.
_FEWEST_IDS = 256  # in any model's vocabulary


@dataclass(frozen=True)
class Side:
    """One way of serving. Its salt keeps it from what other sides and earlier runs have cached."""

    name: str
    options: Json | None = None
    salt: str = field(default_factory=lambda: uuid4().hex)
    stock: bool = False
    """Its requests have no field of ours, as for a server without probkv."""

    def cold(self) -> "Side":
        return replace(self, salt=uuid4().hex)

    def evicting_at(self, point: int | str) -> "Side":
        return replace(self, options=self.options and self.options | {"evict_at": point})

    def evicting_answers(self, **options: int) -> "Side":
        """A cap does so already, and a method may say otherwise."""
        if not self.options or "max_entries" in self.options:
            return self
        return replace(self, options={"evict_generated": True, **options, **self.options})

    def check(self, report: Json | None) -> None:
        if self.options:
            said = require_report(report)
            if not said["applied"] and said["reason_code"] != ReasonCode.ENOUGH_MEMORY:
                problem = f"{self.name} evicted nothing, so there is no result."
                raise CommandError(f"{problem} {said['reason']}")


class Call(NamedTuple):
    name: str
    """For an error."""
    route: str
    body: Json
    prompt_tokens: int
    delay: float = 0


class Driver:
    def __init__(self, client: Client) -> None:
        self._client, self.model = client, client.model

    def text(self, tokens: int, name: str) -> list[int]:
        """Exactly that many tokens of words, which are the same whenever the name is."""
        if not self._knows_words:
            return Random(name).choices(range(_FEWEST_IDS), k=tokens)
        words = Random(name).choices(_WORDS, k=tokens)
        return self._client.encode(" ".join(words))[:tokens]

    @cached_property
    def _knows_words(self) -> bool:
        """To a made-up tokenizer every word may be unknown, and so every prompt the same."""
        tokens = self._client.encode(" ".join(_WORDS))
        return len(tokens) >= len(_WORDS) and len(set(tokens)) >= _FEWEST_DISTINCT

    def scrape(self) -> Scrape:
        return self.run(Side("idle"), [], output_tokens=0).scrapes[-1]

    def run(
        self,
        side: Side,
        prompts: Sequence[list[int]],
        output_tokens: int,
        clients: int = 1,
        scrape_every: float | None = None,
        delays: Sequence[float] = (),
    ) -> Timeline:
        """Each client takes the next prompt as soon as its last one is answered, and sends it
        after that prompt's delay, if it has one."""
        body = {"cache_salt": side.salt, "max_tokens": output_tokens, "ignore_eos": True, **GREEDY}
        body |= {} if side.stock else {FIELD: side.options or False}
        calls = [
            Call(side.name, "/v1/completions", body | {"prompt": prompt}, len(prompt), delay)
            for prompt, delay in zip(prompts, delays or repeat(0.0), strict=False)
        ]
        timeline = self.send(calls, clients, scrape_every)
        for stream in timeline.streams:
            if len(stream.tokens) != output_tokens:
                raise CommandError(
                    f"{side.name} got {len(stream.tokens)} of {output_tokens} tokens."
                )
            side.check(stream.report)
        return timeline

    def send(
        self, calls: Sequence[Call], clients: int, scrape_every: float | None = None
    ) -> Timeline:
        try:
            return asyncio.run(self._send(iter(calls), clients, scrape_every))
        except* aiohttp.ClientError as errors:
            kind = type(errors.exceptions[0]).__name__
            raise CommandError(f"no answer from {self._client.url} ({kind}).") from None
        except* CommandError as errors:
            raise errors.exceptions[0] from None

    async def _send(
        self, unsent: Iterator[Call], clients: int, scrape_every: float | None
    ) -> Timeline:
        timeline = Timeline([], [])

        async def send() -> None:
            for call in unsent:
                await asyncio.sleep(call.delay)
                timeline.streams.append(await self._stream(http, call))

        async with aiohttp.ClientSession(
            headers=self._client.headers,
            connector=aiohttp.TCPConnector(limit=0, force_close=True),
            timeout=aiohttp.ClientTimeout(sock_connect=30),
        ) as http:
            timeline.scrapes.append(await self._scrape(http))
            async with asyncio.TaskGroup() as tasks:
                senders = {tasks.create_task(send()) for _ in range(clients)}
                while senders := (await asyncio.wait(senders, timeout=scrape_every))[1]:
                    timeline.scrapes.append(await self._scrape(http))
            timeline.scrapes.append(await self._scrape(http))
        return timeline

    async def _scrape(self, http: aiohttp.ClientSession) -> Scrape:
        async with http.get(f"{self._client.url}/metrics", raise_for_status=True) as response:
            return Scrape.parse(await response.text(), perf_counter())

    async def _stream(self, http: aiohttp.ClientSession, call: Call) -> Stream:
        body = call.body | {"model": self.model, "stream": True, "return_token_ids": True}
        arrivals: list[float] = []
        tokens: list[int] = []
        sent, report = perf_counter(), None
        # The first chunk echoes the prompt's ids, and must fit the buffer as one line.
        url, buffer = self._client.url + call.route, 2**16 + 8 * call.prompt_tokens
        async with http.post(url, json=body, read_bufsize=buffer) as response:
            async for line in response.content:
                now, event = perf_counter(), line.removeprefix(b"data: ")
                chunk = json.loads(event) if event.startswith(b"{") else {}
                if "error" in chunk:
                    raise CommandError(f"{call.name} failed: {chunk['error']['message']}")
                for choice in chunk.get("choices", []):
                    tokens += choice.get("token_ids") or []  # A chat's first chunk has none.
                    arrivals += [now] * (len(tokens) - len(arrivals))
                    report = choice.get(FIELD)
        if not tokens:
            raise CommandError(f"{call.name} got no tokens (HTTP {response.status}).")
        return Stream(call.prompt_tokens, sent, arrivals, tokens, report)
