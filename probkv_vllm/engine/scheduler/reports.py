"""Turns the workers' answers into reports, and holds each until its request has an output."""

from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

from vllm.v1.engine import EngineCoreOutput

from probkv_vllm.engine.scheduler.sharing import ArenaBlocks
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.plan import Plan
from probkv_vllm.protocol import frontend, report
from probkv_vllm.protocol.answers import ArenaSummary


@dataclass
class _Progress:
    preset: str
    plan: Plan
    unsent: dict[str, Any] | None
    evictions: list[frontend.EvictionStats] = field(default_factory=list)
    counted: Eviction | None = None
    """The last one in the metrics so far. A preempted request goes through them again."""
    kept: int = 0
    evicted_itself: bool = False
    reused: bool = False
    reused_tokens: int = 0

    def count(self, eviction: Eviction, packed: ArenaSummary, attached: bool) -> None:
        if self.counted and eviction.number <= self.counted.number:
            return
        if attached:
            known = self.counted.point if self.counted else eviction.start
            self.reused_tokens += max(min(eviction.point, self.plan.prompt_tokens) - known, 0)
            wanted = self.plan.at_point or eviction
            self.reused |= eviction.number >= wanted.number and not self.evicted_itself
        else:
            self.evictions.append(self._stats(eviction, packed))
            self.evicted_itself = True
        self.counted, self.kept = eviction, packed.kept

    def _stats(self, eviction: Eviction, packed: ArenaSummary) -> frontend.EvictionStats:
        geometry, size = self.plan.geometry, self.plan.geometry.block_size
        entries = (eviction.point - eviction.tail_start) * geometry.layers * geometry.model_kv_heads
        blocks = eviction.point // size - eviction.tail_start // size
        if self.counted and not eviction.chained:
            entries, blocks = entries + self.kept, blocks + self.counted.blocks
        return frontend.EvictionStats(
            entries_evicted=entries - packed.kept,
            entries_kept=packed.kept,
            blocks_freed=max(blocks - eviction.blocks, 0),
            seconds=packed.seconds,
        )


@dataclass(frozen=True)
class _Ticket:
    progress: _Progress
    eviction: Eviction
    arenas: list[ArenaBlocks]
    attached: bool


class ReportTracker:
    def __init__(self) -> None:
        self._requests: dict[str, _Progress] = {}
        self._awaited: dict[int, _Ticket] = {}
        self._tickets = count()

    def add(self, request_id: str, preset: str, plan: Plan) -> None:
        first = plan.skipped and report.not_applied(plan.options, plan.skipped, *plan.notes)
        self._requests[request_id] = _Progress(preset, plan, first)

    def remove(self, request_id: str) -> None:
        self._requests.pop(request_id, None)

    def ticket(
        self, request_id: str, eviction: Eviction, arenas: list[ArenaBlocks], attached: bool
    ) -> int:
        """`arenas` are all that the request holds after `eviction`."""
        ticket = next(self._tickets)
        self._awaited[ticket] = _Ticket(self._requests[request_id], eviction, [*arenas], attached)
        return ticket

    def answer(self, ticket: int, packed: ArenaSummary) -> None:
        awaited = self._awaited.pop(ticket)
        progress, eviction = awaited.progress, awaited.eviction
        # The arena may serve others, even if this request has gone.
        awaited.arenas[-1].summary = replace(packed, entries=None)
        progress.count(eviction, packed, awaited.attached)
        if eviction.number in progress.plan.reportable:
            summaries = [arena.summary for arena in awaited.arenas if arena.summary]
            progress.unsent = report.applied(
                progress.plan,
                eviction,
                ArenaSummary.of_chain(summaries, packed.entries),
                progress.reused,
                progress.reused_tokens,
            )

    def deliver(self, output: EngineCoreOutput) -> None:
        progress = self._requests.get(output.request_id)
        if progress and progress.unsent:
            update = frontend.Update(
                report=progress.unsent, preset=progress.preset, evictions=progress.evictions
            )
            output.kv_transfer_params = {frontend.UPDATE: update}
            progress.unsent, progress.evictions = None, []
