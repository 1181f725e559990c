"""The attention that a request's entries have drawn, from its window or from its probes."""

from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from probkv_vllm.cache.arena import upload
from probkv_vllm.estimator import checked
from probkv_vllm.kernels.layout import Probing, Scoring
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.scratch import LANE_COLUMNS
from probkv_vllm.proposals import ProposalError, Reads, installed
from probkv_vllm.protocol.orders import Evict, Score


@dataclass(frozen=True)
class ScoredRow:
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

    def _side_by_side(self, widths: dict[str, int]) -> tuple[Tensor, list[int]]:
        """What one kernel call adds to, and each request's first column in it."""
        *lefts, total = accumulate(widths.values(), initial=0)
        if len(widths) == 1:  # A request that is alone needs no second copy.
            (request,) = widths
            if request not in self._held:
                self._held[request] = torch.zeros(*self._heads, total, device=self._device)
            return self._held[request], lefts
        sums = torch.zeros(*self._heads, total, device=self._device)
        self._this_step |= zip(widths, sums.split(list(widths.values()), -1), strict=True)
        return sums, lefts


class WindowSums(_Sums):
    def begin(self, rows: list[ScoredRow], runs: Mapping[str, int], tokens: int) -> list[Scoring]:
        """A few kernel calls a layer for all rows. `runs` has the longest that each one covers."""
        calls = defaultdict(list)
        for row in rows:
            eviction = row.order.eviction
            is_long = eviction.columns(runs[row.request]) > LANE_COLUMNS
            calls[eviction.chained, row.request if is_long else None].append(row)
        return [self._call(together, runs, tokens) for together in calls.values()]

    def _call(self, rows: list[ScoredRow], runs: Mapping[str, int], tokens: int) -> Scoring:
        widths = {row.request: row.order.eviction.columns(runs[row.request]) for row in rows}
        sums, lefts = self._side_by_side(widths)
        tasks, weights, most_queries = [], torch.zeros(tokens), 0
        for row, left in zip(rows, lefts, strict=True):
            eviction, end = row.order.eviction, row.order.end
            queries = min(len(row.tokens), end - eviction.scored_from)
            first = row.tokens.stop - queries
            ages = eviction.point - torch.arange(end - queries, end)
            weights[first : row.tokens.stop] = _prior(row.order.options.proposal, ages)
            tasks.append((row.row, first, eviction.tail_start, left + runs[row.request]))
            most_queries = max(most_queries, queries)
        on_device = upload(tasks, self._device), upload(weights, self._device)
        packed_columns = not rows[0].order.eviction.chained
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
        maximum = Reads.MAXIMUM in rows[0].order.options.reads and bool(rows[0].order.replay)
        return Probing(upload(tasks, self._device), sums, *most, maximum)


def _prior(proposal: str, ages: Tensor) -> Tensor | float:
    try:
        return checked.prior(installed()[proposal], ages.float())
    except ProposalError:
        return torch.nan  # It reaches the proposal's scores, and the eviction reports that.
