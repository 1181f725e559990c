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
    prompt_tokens: int
    unsent: dict[str, Any] | None = None
    applied: dict[str, Any] | None = None
    """The last report of an eviction."""
    evictions: list[frontend.EvictionStats] = field(default_factory=list)
    counted: Eviction | None = None
    """The last one in the metrics so far. A preempted request goes through them again."""
    kept: int = 0
    evicted_itself: bool = False
    reused: bool = False
    reused_tokens: int = 0
    reached: int = 0
    """The furthest point that it has passed, under any plan."""

    def count(self, eviction: Eviction, packed: ArenaSummary, attached: bool) -> None:
        if self.counted and eviction.number <= self.counted.number:
            return
        if attached:
            known = self.reached or eviction.start
            self.reused_tokens += max(min(eviction.point, self.prompt_tokens) - known, 0)
            wanted = self.plan.at_point or eviction
            self.reused |= eviction.number >= wanted.number and not self.evicted_itself
        else:
            self.evictions.append(self._stats(eviction, packed))
            self.evicted_itself = True
        self.counted, self.kept = eviction, packed.kept
        self.reached = max(self.reached, eviction.point)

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
class Ticket:
    request_id: str
    progress: _Progress
    plan: Plan
    eviction: Eviction
    arenas: list[ArenaBlocks]
    attached: bool


def _at_first(plan: Plan) -> dict[str, Any] | None:
    return plan.skipped and report.not_applied(plan.options, plan.skipped, *plan.notes)


class ReportTracker:
    def __init__(self) -> None:
        self._requests: dict[str, _Progress] = {}
        self._awaited: dict[int, Ticket] = {}
        self._tickets = count()

    def add(self, request_id: str, preset: str, plan: Plan) -> None:
        self._requests[request_id] = _Progress(preset, plan, plan.prompt_tokens, _at_first(plan))

    def change_plan(self, request_id: str, plan: Plan) -> None:
        progress = self._requests[request_id]
        if plan is progress.plan:
            return
        if counted := progress.counted:
            shared = min(progress.plan.shared_with(plan), counted.number + 1)
            progress.counted = plan.evictions.get(shared - 1)
        progress.plan = plan
        if not progress.applied:
            progress.unsent = _at_first(plan)
        elif plan.skipped and not plan.evictions:  # Some of its answer may have come from arenas.
            progress.unsent = report.undone(progress.applied, plan.skipped)

    def remove(self, request_id: str) -> None:
        self._requests.pop(request_id, None)

    def ticket(
        self, request_id: str, eviction: Eviction, arenas: list[ArenaBlocks], attached: bool
    ) -> int:
        """`arenas` are all that the request holds after `eviction`."""
        ticket = next(self._tickets)
        progress = self._requests[request_id]
        self._awaited[ticket] = Ticket(
            request_id, progress, progress.plan, eviction, [*arenas], attached
        )
        return ticket

    def answer(self, ticket: int, packed: ArenaSummary) -> Ticket:
        awaited = self._awaited.pop(ticket)
        progress, eviction = awaited.progress, awaited.eviction
        # The arena may serve others, even if this request has gone.
        awaited.arenas[-1].summary = replace(packed, entries=None)
        if awaited.plan is not progress.plan:
            return awaited
        progress.count(eviction, packed, awaited.attached)
        if eviction.number in progress.plan.reportable:
            summaries = [arena.summary for arena in awaited.arenas if arena.summary]
            progress.unsent = progress.applied = report.applied(
                progress.plan,
                eviction,
                ArenaSummary.of_chain(summaries, packed.entries),
                progress.reused,
                progress.reused_tokens,
            )
        return awaited

    def reuse(self, request_id: str) -> tuple[bool, int]:
        progress = self._requests[request_id]
        return progress.reused, progress.reused_tokens

    def take_over(self, request_id: str, eviction: Eviction, reuse: tuple[bool, int]) -> None:
        """A prefiller has done the evictions up to this one, and counted them in its metrics."""
        progress = self._requests[request_id]
        progress.reused, progress.reused_tokens = reuse
        progress.evicted_itself, progress.reached = not progress.reused, eviction.point

    def deliver(self, outputs: list[EngineCoreOutput]) -> None:
        for output in outputs:
            progress = self._requests.get(output.request_id)
            if not (progress and progress.unsent):
                continue
            update = frontend.Update(
                report=progress.unsent, preset=progress.preset, evictions=progress.evictions
            )
            output.kv_transfer_params = (output.kv_transfer_params or {}) | {
                frontend.UPDATE: update
            }
            progress.unsent, progress.evictions = None, []
