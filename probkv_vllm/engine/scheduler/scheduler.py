"""The scheduler: ends a chunk at each eviction point, and orders the scoring and the packing."""

from typing import TYPE_CHECKING, Any

from vllm.v1.core.kv_cache_manager import KVCacheBlocks
from vllm.v1.core.sched import async_scheduler, scheduler
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.engine import EngineCoreOutputs
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.request import Request, RequestStatus

from probkv_vllm.engine.config import tokens_in_a_step
from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.budget import StepBudget
from probkv_vllm.engine.scheduler.reports import ReportTracker
from probkv_vllm.engine.scheduler.request import CompressedRequest
from probkv_vllm.engine.scheduler.startup import announce
from probkv_vllm.options import Ask
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.plan import plan
from probkv_vllm.proposals import Reads
from probkv_vllm.protocol import frontend
from probkv_vllm.protocol.orders import Attach, Evict, Orders, Replay, Score
from probkv_vllm.protocol.step import answers_of, send_orders

if TYPE_CHECKING:
    from vllm.v1.core.sched.scheduler import Scheduler as _Base
else:
    _Base = object


class EvictingScheduler(_Base):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        managers = self.kv_cache_manager.coordinator.single_type_managers
        (self.blocks,) = (each for each in managers if isinstance(each, ArenaManager))
        group = self.kv_cache_config.kv_cache_groups[self.blocks.kv_cache_group_id]
        self.geometry = announce(self.vllm_config, group, self.kv_cache_config.num_blocks)
        self._budget = StepBudget(tokens_in_a_step(self.vllm_config))
        self._reports = ReportTracker()

    def add_request(self, request: Request) -> None:
        extra_args = request.sampling_params and request.sampling_params.extra_args
        # Streaming input sends its later parts, and its end, under the id of the first.
        if extra_args and frontend.ASK in extra_args and request.request_id not in self.requests:
            # The frontend has admitted this very plan, so neither call can refuse it.
            ask = Ask.model_validate_json(extra_args[frontend.ASK])
            planned = plan(ask, request.num_prompt_tokens, request.max_tokens, self.geometry)
            self._reports.add(request.request_id, ask, planned)
            if planned.evictions:
                self.blocks.add_request(request, planned)
        super().add_request(request)

    def schedule(self, *args: Any, **kwargs: Any) -> SchedulerOutput:
        self._budget.begin_step()
        return super().schedule(*args, **kwargs)

    def _next_waiting_queue(self, *args: Any) -> Any:
        return super()._next_waiting_queue(*args) if self._budget.admitting else None

    def _get_local_prefix_cache_hit(
        self, request: Request, max_cache_hit_length: int | None = None
    ) -> tuple[KVCacheBlocks, int, int, bool]:
        state = self.blocks.compressed.get(request.request_id)
        if state is None:
            return super()._get_local_prefix_cache_hit(request, max_cache_hit_length)
        most = request.get_max_cache_hit_length(max_cache_hit_length)
        ordinary = super()._get_local_prefix_cache_hit(
            request, min(most, state.plan.computed_from(state.plan.evictions[0]))
        )
        groups, ours = list(ordinary[0].blocks), self.blocks.kv_cache_group_id
        if (packed := self.blocks.find_packed(state, groups[ours], most)) is None:
            return ordinary
        groups[ours], tokens = packed
        return KVCacheBlocks(tuple(groups)), tokens, 0, False

    def _reserve_prefill_lookahead(
        self, request: Request, num_computed_tokens: int, num_new_tokens: int
    ) -> int:
        """Clip the chunk, but take no blocks: a preemption may yet undo this step's scheduling."""
        tokens = super()._reserve_prefill_lookahead(request, num_computed_tokens, num_new_tokens)
        tokens = min(tokens, self._budget.room(request))
        if state := self.blocks.compressed.get(request.request_id):
            chunk = range(num_computed_tokens, num_computed_tokens + tokens)
            tokens = len(self._clip(state, chunk))
        self._budget.take(tokens)
        return tokens

    def _clip(self, state: CompressedRequest, chunk: range) -> range:
        request, eviction, reads = state.request, state.upcoming, state.plan.options.reads
        must_wait = self._should_follow(state) or not self._may_attach(state)
        if eviction is None or must_wait:
            self.blocks.scoring.leave_line(request.request_id)
            return range(0) if must_wait else chunk
        chunk, columns = chunk[: eviction.point - chunk.start], state.columns(eviction)
        if Reads.ECHO in reads:
            chunk = self._all_or_none_of_segment(request, eviction, chunk)
        else:
            chunk = self.blocks.scoring.clip(request, eviction, columns, chunk)
        replayed = columns if Reads.REPLAY in reads else 0
        if chunk.stop < eviction.point or self._budget.may_evict(request, columns, replayed):
            return chunk
        return range(
            chunk.start, eviction.tail_start if Reads.ECHO in reads else eviction.point - 1
        )

    def _all_or_none_of_segment(self, request: Request, eviction: Eviction, chunk: range) -> range:
        """Echo's probes need all of a segment's keys, and its queries are too large to hold."""
        if chunk.stop == eviction.point:
            return chunk
        if chunk.start < eviction.tail_start:
            return chunk[: eviction.tail_start - chunk.start]
        segment = range(chunk.start, eviction.point)
        return segment if self._budget.fits_whole(request, len(segment)) else range(0)

    def _may_attach(self, state: CompressedRequest) -> bool:
        """Listing a hit's entries for the report costs about as much as evicting as many."""
        if not state.hit or not state.plan.lists_entries(state.plan.evictions[state.done - 1]):
            return True
        listed = sum(len(arena.blocks) for arena in state.hit) * self.geometry.block_size
        return self._budget.may_evict(state.request, listed, 0)

    def _should_follow(self, state: CompressedRequest) -> bool:
        """Whether to wait for another request's arenas, instead of computing the same ones."""
        if state.request.status == RequestStatus.RUNNING:
            return False
        return any(map(self.blocks.arenas.is_coming, state.attachable[state.done :]))

    def _update_after_schedule(self, scheduler_output: SchedulerOutput) -> None:
        """The step is final here, so blocks can change hands."""
        super()._update_after_schedule(scheduler_output)
        compressed, orders = self.blocks.compressed, Orders()
        for new in scheduler_output.scheduled_new_reqs:
            if (state := compressed.get(new.req_id)) and state.arenas:
                orders.attach[new.req_id] = self._attach(state)
        for request_id in scheduler_output.num_scheduled_tokens:
            if (state := compressed.get(request_id)) and (eviction := state.upcoming):
                end = state.request.num_computed_tokens
                if end > eviction.scored_from:
                    orders.score[request_id] = Score(state.plan.options, eviction, end)
                if end == eviction.point:
                    orders.evict[request_id] = self._evict(state, eviction)
        send_orders(scheduler_output, orders)

    def _attach(self, state: CompressedRequest) -> Attach:
        eviction = state.plan.evictions[state.done - 1]
        return Attach(
            eviction,
            [(arena.block_ids, arena.summary) for arena in state.arenas if arena.summary],
            self._reports.ticket(state.request.request_id, eviction, state.arenas, attached=True),
            state.plan.lists_entries(eviction),
        )

    def _evict(self, state: CompressedRequest, eviction: Eviction) -> Evict:
        request, planned, replay = state.request, state.plan, None
        tail = self.blocks.evict(state, eviction)
        if planned.segments and Reads.REPLAY in planned.options.reads:
            before = self.blocks.req_to_blocks[request.request_id]
            before = before[: eviction.tail_start // self.geometry.block_size]
            tokens = planned.segments.replay(request.all_token_ids, eviction.first, eviction.point)
            replay = Replay(tokens, [block.block_id for block in before] + tail)
        return Evict(
            planned.options_of(eviction),
            eviction,
            tail,
            state.arenas[-1].block_ids,
            self._reports.ticket(request.request_id, eviction, state.arenas, attached=False),
            planned.lists_entries(eviction),
            planned.protected_in(eviction),
            replay,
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

    def make_stats(self, *args: Any, **kwargs: Any) -> Any:
        if stats := super().make_stats(*args, **kwargs):
            engine, saved = (
                self.parallel_config.data_parallel_index,
                self.blocks.arenas.saved_blocks,
            )
            gauges = frontend.Gauges(engine=engine, blocks_saved=saved)
            stats.kv_connector_stats = {frontend.GAUGES: gauges}
        return stats

    def finish_requests(self, *args: Any, **kwargs: Any) -> list[Request]:
        aborted = super().finish_requests(*args, **kwargs)
        for request in aborted:
            self._reports.remove(request.request_id)
            self._budget.forget(request.request_id)
        return aborted


class Scheduler(EvictingScheduler, scheduler.Scheduler):
    pass


class AsyncScheduler(EvictingScheduler, async_scheduler.AsyncScheduler):
    pass
