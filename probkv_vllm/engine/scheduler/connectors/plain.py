"""Shows a connector the plain requests, and no other.

A store names a block by its tokens, and may copy it long after the step that wrote it. A compressed
request's block may by then be another's, and after an eviction it is not what its tokens would be.
"""

from copy import copy
from dataclasses import fields, replace
from itertools import compress
from typing import Any

from vllm.v1.core.kv_cache_manager import KVCacheBlocks
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.request import Request, RequestStatus
from wrapt import ObjectProxy

from probkv_vllm.engine.scheduler.connectors.adapter import Adapter, Finished


def blank(request: Request) -> Request:
    """A copy that has computed nothing, and so has nothing to store."""
    other = copy(request)
    other.num_computed_tokens, other.num_in_flight_tokens, other.block_hashes = 0, 0, []
    return other


class PlainOnly(Adapter):
    """To the connector, a request is aborted at the moment when it comes to be compressed."""

    def __init__(self, connector: Any, scheduler: Any) -> None:
        super().__init__(connector, scheduler)
        self._shown: dict[str, Request] = {}
        self._ended: set[str] = set()
        """Since the last step, and for the connector alone."""

    def on_new_request(self, request: Request) -> None:
        may_change = request.request_id in self._scheduler.courses
        shown = self._shown[request.request_id] = ObjectProxy(request) if may_change else request
        self._connector.on_new_request(shown)

    def get_num_new_matched_tokens(self, request: Request, local: int) -> tuple[int | None, bool]:
        if not self._is_shown(request.request_id):
            return 0, False
        return self._connector.get_num_new_matched_tokens(request, local)

    def update_state_after_alloc(self, request: Request, blocks: KVCacheBlocks, new: int) -> None:
        if self._is_shown(request.request_id):
            self._connector.update_state_after_alloc(request, blocks, new)

    def build_connector_meta(self, step: SchedulerOutput) -> Any:
        return self._connector.build_connector_meta(self._visible(step))

    def request_finished_all_groups(
        self, request: Request, block_ids: tuple[list[int], ...]
    ) -> Finished:
        if not self._is_shown(request.request_id):
            return False, None
        del self._shown[request.request_id]
        return super().request_finished_all_groups(request, block_ids)

    def _is_shown(self, request_id: str) -> bool:
        if request_id in self._blocks.compressed and (shown := self._shown.pop(request_id, None)):
            shown.__wrapped__ = blank(shown.__wrapped__)
            self._end(shown)
        return request_id in self._shown

    def _end(self, stand_in: Request) -> None:
        stand_in.status = RequestStatus.FINISHED_ABORTED
        super().request_finished_all_groups(stand_in, ())
        self._ended.add(stand_in.request_id)

    def _visible(self, step: SchedulerOutput) -> SchedulerOutput:
        tokens = {name: n for name, n in step.num_scheduled_tokens.items() if self._is_shown(name)}
        preempted = set(filter(self._is_shown, step.preempted_req_ids or ()))
        ended, self._ended = self._ended, set()
        old, tables = step.scheduled_cached_reqs, step.kv_connector_block_state
        if len(tokens) < len(step.num_scheduled_tokens):
            rows = [name in tokens for name in old.req_ids]
            columns = (compress(getattr(old, column.name), rows) for column in fields(old))
            old = type(old)(*map(list, columns))
        states = {k: v for k, v in tables.boundary_state_offloads.items() if k in self._shown}
        return replace(
            step,
            scheduled_new_reqs=[new for new in step.scheduled_new_reqs if new.req_id in tokens],
            scheduled_cached_reqs=old,
            num_scheduled_tokens=tokens,
            total_num_scheduled_tokens=sum(tokens.values()),
            preempted_req_ids=preempted,
            finished_req_ids=step.finished_req_ids | ended,
            kv_connector_block_state=replace(
                tables, req_ids={*tokens, *states}, boundary_state_offloads=states
            ),
        )
