"""Turns the workers' answers into reports, and holds each until its request has an output."""

from dataclasses import dataclass, replace
from itertools import count

from vllm.v1.engine import EngineCoreOutput

from probkv_vllm import report
from probkv_vllm.engine import wire
from probkv_vllm.engine.sharing import ArenaBlocks
from probkv_vllm.evictions import Eviction
from probkv_vllm.plan import Plan


@dataclass
class _Account:
    plan: Plan
    update: wire.Update | None
    reused: bool = False
    counted: int = 0
    """Evictions in the metrics so far. A preempted request replays them."""
    kept: int = 0


@dataclass(frozen=True)
class _Awaited:
    account: _Account
    eviction: Eviction
    arena: ArenaBlocks
    attached: bool


class Ledger:
    def __init__(self) -> None:
        self._accounts: dict[str, _Account] = {}
        self._awaited: dict[int, _Awaited] = {}
        self._tickets = count()

    def open(self, request_id: str, plan: Plan) -> None:
        reason = plan.reason or "The request ended before it reached max_entries."
        update = wire.Update(report=report.not_applied(plan.options, reason), evictions=[])
        self._accounts[request_id] = _Account(plan, update)

    def close(self, request_id: str) -> None:
        self._accounts.pop(request_id, None)

    def ticket(
        self, request_id: str, eviction: Eviction, arena: ArenaBlocks, attached: bool
    ) -> int:
        ticket = next(self._tickets)
        self._awaited[ticket] = _Awaited(self._accounts[request_id], eviction, arena, attached)
        return ticket

    def settle(self, ticket: int, packed: report.Packed) -> None:
        awaited = self._awaited.pop(ticket)
        account, eviction = awaited.account, awaited.eviction
        # The arena may serve others, even if this request has gone.
        awaited.arena.packed = replace(packed, entries=None)
        evictions = account.update["evictions"] if account.update else []
        if eviction.number >= account.counted:
            if awaited.attached:
                account.reused = True
            else:
                evictions.append(_stats(account, eviction, packed))
            account.counted, account.kept = eviction.number + 1, packed.kept
        latest = report.applied(account.plan, eviction, packed, account.reused)
        account.update = wire.Update(report=latest, evictions=evictions)

    def deliver(self, output: EngineCoreOutput) -> None:
        account = self._accounts.get(output.request_id)
        if account and account.update:
            output.kv_transfer_params = {wire.UPDATE: account.update}
            account.update = None


def _stats(account: _Account, eviction: Eviction, packed: report.Packed) -> wire.EvictionStats:
    geometry, size = account.plan.geometry, account.plan.geometry.block_size
    tail = (eviction.point - eviction.tail_start) * geometry.layers * geometry.model_kv_heads
    old_arena = account.plan.evictions[eviction.number - 1].blocks if eviction.number else 0
    released = old_arena + eviction.point // size - eviction.tail_start // size
    return wire.EvictionStats(
        entries_evicted=account.kept + tail - packed.kept,
        entries_kept=packed.kept,
        blocks_freed=max(released - eviction.blocks, 0),
        seconds=packed.seconds,
    )
