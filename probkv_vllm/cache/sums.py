"""The attention that a request's entries have drawn, from its window or from its probes."""

from collections import defaultdict
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from probkv_vllm.cache.arena import upload
from probkv_vllm.estimator import checked
from probkv_vllm.kernels.layout import Probing, ScoredDecode, Scoring
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.proposals import ProposalError, Reads, installed
from probkv_vllm.protocol.orders import Evict, Score
from probkv_vllm.protocol.scratch import LANE_COLUMNS


class ScoredRow(NamedTuple):
    """A request whose queries are scored in this step."""

    request: str
    order: Score
    row: int
    tokens: range  # its place among the step's tokens


@dataclass(frozen=True)
class ProbedRow:
    request: str
    order: Evict
    row: int
    tokens: range  # the place of its probes among the step's tokens


class _Sums:
    """A float32 for each entry that a request's next eviction covers: [layers, heads, columns]."""

    def __init__(self, geometry: Geometry, device: torch.device) -> None:
        self._heads, self._device = (geometry.layers, geometry.kv_heads), device
        self._held: dict[str, Tensor] = {}
        self._this_step: dict[str, Tensor] = {}

    def pop(self, request: str) -> Tensor | None:
        return self._held.pop(request, None)

    def end_step(self, evicting: Container[str]) -> None:
        for request, sums in self._this_step.items():
            if request in self._held:
                self._held[request] += sums
            else:
                # A view would keep the other requests' columns alive.
                self._held[request] = sums if request in evicting else sums.clone()
        self._this_step = {}

    def _own(self, request: str, width: int) -> Tensor:
        if request not in self._held:
            self._held[request] = torch.zeros(*self._heads, width, device=self._device)
        return self._held[request]

    def _side_by_side(self, widths: dict[str, int]) -> tuple[Tensor, list[int]]:
        """What one kernel call adds to, and each request's first column in it."""
        *lefts, total = accumulate(widths.values(), initial=0)
        if len(widths) == 1:  # A request that is alone needs no second copy.
            return self._own(next(iter(widths)), total), lefts
        sums = torch.zeros(*self._heads, total, device=self._device)
        self._this_step |= zip(widths, sums.split(list(widths.values()), -1), strict=True)
        return sums, lefts


class WindowSums(_Sums):
    def begin(
        self, rows: list[ScoredRow], longest_run: Callable[[ScoredRow], int], tokens: int
    ) -> list[Scoring]:
        """A few kernel calls a layer for all rows. `longest_run` bounds those that a row covers."""
        calls: dict[object, list[tuple[ScoredRow, int]]] = defaultdict(list)
        for row in rows:
            width = self._width(row, longest_run)
            alone = row.request if width > LANE_COLUMNS else None
            calls[row.order.eviction.chained, alone].append((row, width))
        return [self._call(together, tokens) for together in calls.values()]

    def begin_decode(self, row: ScoredRow, longest_run: Callable[[ScoredRow], int]) -> ScoredDecode:
        """For a row of one query."""
        request, (eviction, _), index, tokens = row
        if (sums := self._held.get(request)) is None:
            sums = self._own(request, self._width(row, longest_run))
        weight = _priors(row).item()
        column, packed = sums.shape[-1] - eviction.columns(0), not eviction.chained
        return ScoredDecode(index, tokens.start, weight, eviction.tail_start, column, packed, sums)

    def _width(self, row: ScoredRow, longest_run: Callable[[ScoredRow], int]) -> int:
        held = self._held.get(row.request)
        return row.order.eviction.columns(longest_run(row)) if held is None else held.shape[-1]

    def _call(self, rows: list[tuple[ScoredRow, int]], tokens: int) -> Scoring:
        widths = {row.request: width for row, width in rows}
        sums, lefts = self._side_by_side(widths)
        tasks, weights, most_queries = [], np.zeros(tokens, np.float32), 0
        for (row, width), left in zip(rows, lefts, strict=True):
            eviction, priors = row.order.eviction, _priors(row)
            first = row.tokens.stop - len(priors)
            weights[first : row.tokens.stop] = priors
            tasks.append((row.row, first, eviction.tail_start, left + width - eviction.columns(0)))
            most_queries = max(most_queries, len(priors))
        on_device = upload(np.array(tasks), self._device), upload(weights, self._device)
        packed_columns = not rows[0][0].order.eviction.chained
        return Scoring(*on_device, sums, most_queries, max(widths.values()), packed_columns)


class ProbeSums(_Sums):
    def begin(self, rows: list[ProbedRow]) -> Probing:
        """For a step's echoes, or for one chunk of one replay."""
        widths = {row.request: row.order.eviction.columns(0) for row in rows}
        sums, lefts = self._side_by_side(widths)
        tasks = []
        for row, left in zip(rows, lefts, strict=True):
            first, point = row.order.eviction.first, row.order.eviction.point
            copy_start = point if row.order.replay else first
            tasks.append((row.row, row.tokens.start, first, point, copy_start, left))
        most = max(len(row.tokens) for row in rows), max(widths.values())
        maximum = Reads.MAXIMUM in rows[0].order.eviction.spec.reads and bool(rows[0].order.replay)
        return Probing(upload(tasks, self._device), sums, *most, maximum)


def _priors(row: ScoredRow) -> np.ndarray:
    """The weights of the row's scored queries, which are its last."""
    eviction, end = row.order.eviction, row.order.end
    queries = min(len(row.tokens), end - eviction.scored_from)
    weigh = _remembered_priors if queries == 1 else _priors_down_to
    return weigh(eviction.spec.proposal, eviction.point - end + 1, queries)


def _priors_down_to(proposal: str, last_age: int, queries: int) -> np.ndarray:
    ages = torch.arange(last_age + queries - 1, last_age - 1, -1).float()
    try:
        return checked.prior(installed()[proposal], ages).numpy()
    except ProposalError:
        # It reaches the proposal's scores, and the eviction reports that.
        return np.full(queries, np.nan, np.float32)


# Decodes ask for the same few ages in every window.
_remembered_priors = lru_cache(4096)(_priors_down_to)
