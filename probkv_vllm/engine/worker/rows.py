"""Turns a step's orders into what its layers score and probe."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.cache.sums import ProbedRow, ScoredRow
from probkv_vllm.engine.worker.echo import Echo
from probkv_vllm.engine.worker.metadata import Probes, Rows
from probkv_vllm.proposals import Reads
from probkv_vllm.protocol.orders import Orders


def scoring_rows(
    store: ArenaStore,
    echo: Echo | None,
    orders: Orders,
    requests: Sequence[str],
    tokens: Sequence[int],
    states: np.ndarray,
    most_decodes: int,
) -> Rows:
    """`requests`, their `tokens` and their `states` are in the batch's order. Up to `most_decodes`
    rows of one query are scored after the forward pass."""
    starts = list(accumulate(tokens, initial=0))
    decodes: list[ScoredRow] = []
    scored: list[ScoredRow] = []
    echoed, probes = [], None
    for row, (request, (first, end)) in enumerate(zip(requests, pairwise(starts), strict=True)):
        if score := orders.score.get(request):
            later = end - first == 1 and len(decodes) < most_decodes
            (decodes if later else scored).append(ScoredRow(request, score, row, range(first, end)))
        if (evict := orders.evict.get(request)) and Reads.ECHO in evict.eviction.spec.reads:
            segment = range(end - evict.eviction.columns(0), end)
            echoed.append(ProbedRow(request, evict, row, segment))
    if echoed and echo:
        probing = store.begin_probing(echoed)
        probes = Probes(probing, echo.rotaries(echoed, starts[-1], probing.sums.device))
    scoring = store.begin_scoring(scored, starts[-1])
    return Rows(states, scoring, probes, store.begin_decodes(decodes))
