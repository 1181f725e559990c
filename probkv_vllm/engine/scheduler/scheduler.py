"""The scheduler: ends a chunk at each eviction point, and orders the scoring and the packing."""

from typing import TYPE_CHECKING, Any

from vllm.v1.core.kv_cache_manager import KVCacheBlocks
from vllm.v1.core.sched import async_scheduler, scheduler
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.engine import EngineCoreOutputs
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.request import Request, RequestStatus

from probkv_vllm.engine.config import geometry_of
from probkv_vllm.engine.scheduler.blocks import ArenaManager, CompressedRequest
from probkv_vllm.engine.scheduler.reports import ReportTracker
from probkv_vllm.options import Ask
from probkv_vllm.planning.plan import plan
from probkv_vllm.protocol import frontend
from probkv_vllm.protocol.orders import Attach, Evict, Orders, Score
from probkv_vllm.protocol.step import answers_of, send_orders

if TYPE_CHECKING:
    from vllm.v1.core.sched.scheduler import Scheduler as _Base
else:
    _Base = object


class EvictingScheduler(_Base):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.blocks: ArenaManager = self.kv_cache_manager.coordinator.single_type_managers[0]
        self._geometry = geometry_of(self.vllm_config, self.blocks.block_size)
        self._reports = ReportTracker()

    def add_request(self, request: Request) -> None:
        extra_args = request.sampling_params and request.sampling_params.extra_args
        # Streaming input sends its later parts, and its end, under the id of the first.
        if extra_args and frontend.ASK in extra_args and request.request_id not in self.requests:
            # The frontend has admitted this very plan, so neither call can refuse it.
            ask = Ask.model_validate_json(extra_args[frontend.ASK])
            planned = plan(ask, request.num_prompt_tokens, request.max_tokens, self._geometry)
            self._reports.add(request.request_id, planned)
            if planned.evictions:
                self.blocks.add_request(request, planned)
        super().add_request(request)

    def _get_local_prefix_cache_hit(
        self, request: Request, max_cache_hit_length: int | None = None
    ) -> tuple[KVCacheBlocks, int, int, bool]:
        state = self.blocks.compressed.get(request.request_id)
        if state is None:
            return super()._get_local_prefix_cache_hit(request, max_cache_hit_length)
        # A cached token has no query to score, and an eviction needs a step that ends at its point.
        first = state.plan.evictions[0]
        bound = request.get_max_cache_hit_length(max_cache_hit_length)
        ordinary = super()._get_local_prefix_cache_hit(
            request, min(bound, first.scored_from, first.point - 1)
        )
        packed = self.blocks.find_packed(state, head=ordinary[0].blocks[0])
        if packed is None:
            return ordinary
        return KVCacheBlocks((packed,)), state.plan.evictions[state.done - 1].point, 0, False

    def _reserve_prefill_lookahead(
        self, request: Request, num_computed_tokens: int, num_new_tokens: int
    ) -> int:
        """Clip the chunk, but take nothing: a preemption may yet undo this step's scheduling."""
        tokens = super()._reserve_prefill_lookahead(request, num_computed_tokens, num_new_tokens)
        state = self.blocks.compressed.get(request.request_id)
        if state is None or (eviction := state.upcoming) is None:
            return tokens
        if self._should_follow(state):
            return 0
        end = min(num_computed_tokens + tokens, eviction.point)
        return len(self.blocks.scoring.clip(request, eviction, range(num_computed_tokens, end)))

    def _should_follow(self, state: CompressedRequest) -> bool:
        """Whether to wait for another request's arena, instead of computing the same one."""
        if state.request.status == RequestStatus.RUNNING or state.hit or not state.may_share:
            return False
        return self.blocks.arenas.is_coming(state.key)

    def _update_after_schedule(self, scheduler_output: SchedulerOutput) -> None:
        """The step is final here, so blocks can change hands."""
        super()._update_after_schedule(scheduler_output)
        compressed, orders = self.blocks.compressed, Orders()
        for new in scheduler_output.scheduled_new_reqs:
            if state := compressed.get(new.req_id):
                self._order_attach(state, orders)
        for request_id in scheduler_output.num_scheduled_tokens:
            if state := compressed.get(request_id):
                self._order_eviction(state, orders)
        send_orders(scheduler_output, orders)

    def _order_attach(self, state: CompressedRequest, orders: Orders) -> None:
        arena, request_id = state.arena, state.request.request_id
        if arena and arena.packed:
            eviction = state.plan.evictions[state.done - 1]
            ticket = self._reports.ticket(request_id, eviction, arena, attached=True)
            orders.attach[request_id] = Attach(
                eviction, arena.block_ids, arena.packed, ticket, state.plan.lists_entries(eviction)
            )

    def _order_eviction(self, state: CompressedRequest, orders: Orders) -> None:
        eviction, options = state.upcoming, state.plan.options
        request_id, end = state.request.request_id, state.request.num_computed_tokens
        if eviction and end > eviction.scored_from:
            orders.score[request_id] = Score(options, eviction, end)
        if eviction and end == eviction.point:
            tail, arena = self.blocks.evict(state, eviction)
            ticket = self._reports.ticket(request_id, eviction, arena, attached=False)
            orders.evict[request_id] = Evict(
                options,
                eviction,
                tail,
                arena.block_ids,
                ticket,
                state.plan.lists_entries(eviction),
            )

    def update_from_output(
        self, scheduler_output: SchedulerOutput, model_runner_output: ModelRunnerOutput
    ) -> dict[int, EngineCoreOutputs]:
        for ticket, packed in answers_of(model_runner_output).items():
            self._reports.answer(ticket, packed)
        clients = super().update_from_output(scheduler_output, model_runner_output)
        for outputs in clients.values():
            for output in outputs.outputs:
                self._reports.deliver(output)
                if output.finished:
                    self._reports.remove(output.request_id)
        return clients

    def finish_requests(self, *args: Any, **kwargs: Any) -> list[Request]:
        aborted = super().finish_requests(*args, **kwargs)
        for request in aborted:
            self._reports.remove(request.request_id)
        return aborted


class Scheduler(EvictingScheduler, scheduler.Scheduler):
    pass


class AsyncScheduler(EvictingScheduler, async_scheduler.AsyncScheduler):
    pass
