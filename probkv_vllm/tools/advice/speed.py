"""Times the log's own requests, plain and as advised, on the same server."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from uuid import uuid4

from probkv_vllm.options import FIELD
from probkv_vllm.tools.advice.agreement import Pair
from probkv_vllm.tools.bench.driver import Call, Driver
from probkv_vllm.tools.client import Json

FULL_LOAD = 256
"""Clients. Compression gains only where plain's requests would fill the pool."""


@dataclass(frozen=True)
class Speed:
    clients: int
    advised: bool
    output_tokens_per_second: float
    first_token_seconds: float
    """The median."""


def speeds(
    driver: Driver, requests: Sequence[tuple[str, Json, Pair]], concurrency: int
) -> Iterator[Speed]:
    """Each request is a route, a body and its answers. Plain comes first at each load."""
    for clients in sorted({min(load, len(requests)) for load in (concurrency, FULL_LOAD)}):
        for advised in (False, True):
            salt = uuid4().hex  # Or it would find what earlier passes have cached.
            run = driver.send([_call(*each, advised, salt) for each in requests], clients)
            yield Speed(clients, advised, run.output_tokens_per_second, run.first_token_seconds)


def _call(route: str, body: Json, pair: Pair, advised: bool, salt: str) -> Call:
    """An answer that runs on for longer than plain's must not count as throughput."""
    report = pair.other.report if advised and pair.other.compressed else None
    fields = {
        FIELD: report["options"] if report else False,
        "max_tokens": pair.plain.answer_tokens,
        "cache_salt": f"{salt}{body.get('cache_salt', '')}",
    }
    return Call("a request", route, body | fields, pair.plain.prompt_tokens)
