"""Turns the workers' answers into reports, and holds each until its request has an output."""

from dataclasses import dataclass, replace
from itertools import count

from vllm.v1.engine import EngineCoreOutput

from probkv_vllm.engine.scheduler.sharing import ArenaBlocks
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.plan import Plan
from probkv_vllm.protocol import frontend, report


@dataclass
class _Progress:
    plan: Plan
    update: frontend.Update | None
    reused: bool = False
    counted: int = 0
    """Evictions in the metrics so far. A preempted request replays them."""
    kept: int = 0


@dataclass(frozen=True)
class _Ticket:
    progress: _Progress
    eviction: Eviction
    arena: ArenaBlocks
    attached: bool


class ReportTracker:
    def __init__(self) -> None:
        self._requests: dict[str, _Progress] = {}
        self._awaited: dict[int, _Ticket] = {}
        self._tickets = count()

    def add(self, request_id: str, plan: Plan) -> None:
        reason = plan.reason or "The request ended before it reached max_entries."
        update = frontend.Update(report=report.not_applied(plan.options, reason), evictions=[])
        self._requests[request_id] = _Progress(plan, update)

    def remove(self, request_id: str) -> None:
        self._requests.pop(request_id, None)

    def ticket(
        self, request_id: str, eviction: Eviction, arena: ArenaBlocks, attached: bool
    ) -> int:
        ticket = next(self._tickets)
        self._awaited[ticket] = _Ticket(self._requests[request_id], eviction, arena, attached)
        return ticket

    def answer(self, ticket: int, packed: report.ArenaSummary) -> None:
        awaited = self._awaited.pop(ticket)
        progress, eviction = awaited.progress, awaited.eviction
        # The arena may serve others, even if this request has gone.
        awaited.arena.packed = replace(packed, entries=None)
        evictions = progress.update["evictions"] if progress.update else []
        if eviction.number >= progress.counted:
            if awaited.attached:
                progress.reused = True
            else:
                evictions.append(_stats(progress, eviction, packed))
            progress.counted, progress.kept = eviction.number + 1, packed.kept
        latest = report.applied(progress.plan, eviction, packed, progress.reused)
        progress.update = frontend.Update(report=latest, evictions=evictions)

    def deliver(self, output: EngineCoreOutput) -> None:
        progress = self._requests.get(output.request_id)
        if progress and progress.update:
            output.kv_transfer_params = {frontend.UPDATE: progress.update}
            progress.update = None


def _stats(
    progress: _Progress, eviction: Eviction, packed: report.ArenaSummary
) -> frontend.EvictionStats:
    geometry, size = progress.plan.geometry, progress.plan.geometry.block_size
    tail = (eviction.point - eviction.tail_start) * geometry.layers * geometry.model_kv_heads
    old_arena = progress.plan.evictions[eviction.number - 1].blocks if eviction.number else 0
    released = old_arena + eviction.point // size - eviction.tail_start // size
    return frontend.EvictionStats(
        entries_evicted=progress.kept + tail - packed.kept,
        entries_kept=packed.kept,
        blocks_freed=max(released - eviction.blocks, 0),
        seconds=packed.seconds,
    )
