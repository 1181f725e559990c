"""The scheduler: ends a chunk at each eviction point, and orders the scoring and the packing."""

from functools import lru_cache, partial
from itertools import chain
from typing import TYPE_CHECKING, Any

from vllm.v1.core.kv_cache_manager import KVCacheBlocks
from vllm.v1.core.sched import async_scheduler, scheduler
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.engine import EngineCoreOutputs
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.request import Request, RequestStatus

from probkv_vllm import seams
from probkv_vllm.engine.config import tokens_in_a_step
from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.budget import StepBudget
from probkv_vllm.engine.scheduler.chunks import Chunks
from probkv_vllm.engine.scheduler.connectors.adapting import adapt
from probkv_vllm.engine.scheduler.courses import Course, Courses
from probkv_vllm.engine.scheduler.events import Announcer
from probkv_vllm.engine.scheduler.others import OtherGroups
from probkv_vllm.engine.scheduler.reports import ReportTracker
from probkv_vllm.engine.scheduler.request import CompressedRequest
from probkv_vllm.engine.scheduler.rewinds import Rewinds
from probkv_vllm.engine.scheduler.seams import SEAMS
from probkv_vllm.engine.scheduler.startup import announce
from probkv_vllm.options import Ask
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.plan import Plan
from probkv_vllm.planning.stages import NEVER, Stages
from probkv_vllm.proposals import Reads
from probkv_vllm.protocol import frontend
from probkv_vllm.protocol.orders import Attach, Evict, Orders, Replay, Score
from probkv_vllm.protocol.step import answers_of, send_orders

if TYPE_CHECKING:
    from vllm.v1.core.sched.scheduler import Scheduler as _Base
else:
    _Base = object

Hit = tuple[KVCacheBlocks, int, int, bool]
"""As vLLM describes one: its blocks, its tokens, and two things that concern recurrent layers."""


class EvictingScheduler(_Base):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        seams.check(SEAMS)
        super().__init__(*args, **kwargs)
        coordinator = self.kv_cache_manager.coordinator
        self.blocks: ArenaManager = coordinator.single_type_managers[0]
        self.others = OtherGroups(self.vllm_config, coordinator, self.blocks.params.draft_layers)
        self.geometry, self._capabilities = announce(self)
        # A request's choices come one after another, and share their plans.
        self._staged = lru_cache(1)(self._stages)
        self.courses = Courses(self)
        self._budget = StepBudget(tokens_in_a_step(self.vllm_config))
        self._chunks = Chunks(self.blocks, self._budget, self.others.alignment, self._limit)
        self._rewinds = Rewinds(self, self._chunks)
        self.reports = ReportTracker()
        self._adapters = adapt(self)
        self._microbatch_cap: Any = self.pp_microbatch_cap
        announces = self.enable_kv_cache_events and self.blocks.enable_caching
        self.announcer = Announcer(self) if announces else None

    def add_request(self, request: Request) -> None:
        extra_args = request.sampling_params and request.sampling_params.extra_args
        # Streaming input sends its later parts, and its end, under the id of the first.
        if extra_args and frontend.ASK in extra_args and request.request_id not in self.requests:
            sizes = request.num_prompt_tokens, request.max_tokens
            stages = self._staged(extra_args[frontend.ASK], *sizes)
            self.reports.add(request.request_id, stages.ask.preset, stages.first)
            self.courses.add(request, stages)
        super().add_request(request)

    def _stages(self, stamp: str, prompt_tokens: int, max_tokens: int) -> Stages:
        """The frontend has admitted these very plans, so nothing here can refuse them."""
        ask = Ask.model_validate_json(stamp)
        return Stages(ask, prompt_tokens, max_tokens, self.geometry, self._capabilities)

    def schedule(self, *args: Any, **kwargs: Any) -> SchedulerOutput:
        # To fill a pipeline vLLM would shorten the step, but echo needs a whole segment in one.
        self.pp_microbatch_cap = None if self.courses else self._microbatch_cap
        self._budget.begin_step()
        self.courses.begin_step()
        self._rewinds.begin_step()
        for course in self.courses.due():
            self._rewinds.change_plan(course.request, self._choose(course))
        return super().schedule(*args, **kwargs)

    def _choose(self, course: Course) -> Plan:
        planned = self.courses.choose(course)
        self.reports.change_plan(course.request.request_id, planned)
        return planned

    def _limit(self, request: Request) -> int:
        if not (course := self.courses.get(request.request_id)):
            return NEVER
        return 0 if request in self._rewinds.awaited else course.limit

    def _next_waiting_queue(self, *args: Any) -> Any:
        return super()._next_waiting_queue(*args) if self._budget.admitting else None

    def _get_local_prefix_cache_hit(
        self, request: Request, max_cache_hit_length: int | None = None
    ) -> Hit:
        """vLLM is about to admit the request, if it fits."""
        if state := self.blocks.compressed.get(request.request_id):
            state.load = None
            if state.follows is not None and self._chunks.follows(state, state.follows):
                return super()._get_local_prefix_cache_hit(request, 0)
        course = self.courses.get(request.request_id)
        if not (course and (state := self.blocks.put_under(request, self._choose(course)))):
            return super()._get_local_prefix_cache_hit(request, max_cache_hit_length)
        self.blocks.headroom = self.courses.headroom(request)
        hit = self.look_up(request, max_cache_hit_length)
        return self._before_a_load(state, hit[1]) or hit

    def _before_a_load(self, state: CompressedRequest, reached: int) -> Hit | None:
        """Asks the connectors for more than the pool has. If they have other arenas than the pool's
        hit, returns what is left of that."""
        may_load = self._adapters and not state.request.skip_reading_external_kv
        if not may_load or self._chunks.follows(state, state.done):
            return None
        state.load = next(
            filter(None, (each.offer(state, reached) for each in self._adapters)), None
        )
        if not state.load or (state.load.done == state.done and not state.load.summaries):
            return None
        table = self.blocks.expect(state, state.load)
        _, *nothing = self.kv_cache_manager.empty_kv_cache_blocks.blocks
        tokens = 0 if self.others.exist else len(table) * self.geometry.block_size
        return KVCacheBlocks((table, *nothing)), tokens, 0, False

    def _request_remaining_blocks(self, request: Request) -> int:
        """What a further load must leave free. vLLM counts nothing for a window that has moved on,
        so loads could fill the pool, and none of them ever run."""
        tokens = request.num_tokens + self.num_spec_tokens + self.num_lookahead_tokens
        return super()._request_remaining_blocks(request) + self.others.window_growth(
            request, tokens
        )

    def _update_waiting_for_remote_kv(self, request: Request) -> None:
        """Its load has ended. If that failed, vLLM frees the blocks of a request that has none."""
        state = self.blocks.compressed.get(request.request_id)
        if state and request.request_id in self.failed_recving_kv_req_ids:
            request.num_computed_tokens, request.has_failed_kv_load = 0, True
        elif state and state.load:
            if state.load.reuse:
                last = state.plan.evictions[state.done - 1]
                self.reports.take_over(request.request_id, last, state.load.reuse)
            self.blocks.end_load(state, has_arrived=True)
        super()._update_waiting_for_remote_kv(request)

    def _handle_blocked_waiting_request(self, request: Request) -> bool:
        """One whose load has failed goes back among those that hold nothing. Where it is, it could
        wait for the blocks of the requests behind it."""
        was_loading = request.status == RequestStatus.WAITING_FOR_REMOTE_KVS
        is_ready = super()._handle_blocked_waiting_request(request)
        return is_ready and not (was_loading and not request.num_computed_tokens)

    def _handle_failed_recving(self, failed_req_ids: set[str]) -> set[str]:
        states = filter(None, map(self.blocks.compressed.get, failed_req_ids))
        optional = [each.request for each in states if each.load and each.load.is_optional]
        self.failed_recving_kv_req_ids |= {r.request_id for r in optional if not r.is_finished()}
        return super()._handle_failed_recving(failed_req_ids - {r.request_id for r in optional})

    def look_up(self, request: Request, most_tokens: int | None = None) -> Hit:
        """The longest hit under the request's plan that all groups have."""
        state = self.blocks.compressed.get(request.request_id)
        if state is None:
            return self._paged_hit(request, most_tokens)
        most = reach = request.get_max_cache_hit_length(most_tokens)
        while packed := self.blocks.find_packed(state, reach):
            blocks, tokens = packed
            others, reach = self.others.find(request, tokens)
            if reach == tokens:
                return KVCacheBlocks((blocks, *others)), tokens, 0, False
        return self._paged_hit(request, min(most, state.plan.evictions[0].computed_from))

    def _paged_hit(self, request: Request, most_tokens: int | None) -> Hit:
        """Beside a connector, vLLM's own look-up counts on it for the states that are missing."""
        blocks, tokens, junction = self.kv_cache_manager.get_computed_blocks(request, most_tokens)
        return blocks, tokens, junction, False

    def _clip_prefill_chunk_end(
        self, request: Request, num_computed_tokens: int, num_new_tokens: int
    ) -> int:
        """vLLM's last word on a chunk's length."""
        tokens = super()._clip_prefill_chunk_end(request, num_computed_tokens, num_new_tokens)
        if not request.has_encoder_inputs:
            tokens = self._chunks.clip(request, num_computed_tokens, tokens)
        self._budget.take(tokens)
        return tokens

    def _try_schedule_encoder_inputs(
        self, request: Request, num_computed_tokens: int, num_new_tokens: int, *args: Any, **kw: Any
    ) -> tuple[Any, ...]:
        """A chunk with media is clipped first, so that only those inside it are encoded."""
        start = num_computed_tokens
        attempt = partial(super()._try_schedule_encoder_inputs, request, start)
        tokens = self._chunks.clip(request, start, num_new_tokens)
        state = self.blocks.compressed.get(request.request_id)
        if state and not tokens:
            # Those that it is waiting for may need the encoder's room.
            self.encoder_cache_manager.free(request)
        scheduled = attempt(tokens, *args, **kw)
        if state and state.upcoming and Reads.ECHO in state.upcoming.spec.reads:
            segment = state.plan.echo_step(state.upcoming)
            if segment.start <= start + scheduled[1] < segment.stop:
                # The encoder had no room. Requests that held on to images could block each other.
                self.encoder_cache_manager.free(request)
                return attempt(max(segment.start - start, 0), *args, **kw)
        return scheduled

    def _request_blocks_can_be_freed(self, request: Request) -> bool:
        """A step in flight holds a recurrent state that vLLM's smallest pool has no room for. A
        lone request waits for that step, since it could preempt itself at one place for ever."""
        is_alone = self.running == [request] and not request.is_finished()
        if is_alone and request.num_in_flight_tokens:
            return False
        return super()._request_blocks_can_be_freed(request)

    def _preempt_request(self, request: Request, *args: Any, **kwargs: Any) -> None:
        """vLLM hashes a chunk's blocks as it allocates them. By priority it may then preempt that
        request in the same step, and a later prompt would hit blocks that nobody has written."""
        pool, groups = self.blocks.block_pool, self.kv_cache_manager.get_blocks(request.request_id)
        held = chain.from_iterable(groups.blocks)
        pool.evict_blocks({block.block_id for block in held if pool.is_block_unmaterialized(block)})
        self._rewinds.forget(request)
        super()._preempt_request(request, *args, **kwargs)

    def _make_cached_request_data(self, running_reqs: list[Request], *args: Any, **kw: Any) -> Any:
        return super()._make_cached_request_data(self._rewinds.without(running_reqs), *args, **kw)

    def _update_after_schedule(self, scheduler_output: SchedulerOutput) -> None:
        """The step is final here, so blocks can change hands."""
        self._drop_padding(scheduler_output)
        self._rewinds.send_anew(scheduler_output)
        super()._update_after_schedule(scheduler_output)
        compressed, orders = self.blocks.compressed, Orders()
        for new in scheduler_output.scheduled_new_reqs:
            if self.announcer:
                self.announcer.follow(self.requests[new.req_id])
            if not (state := compressed.get(new.req_id)):
                self.courses.watch(self.requests[new.req_id])
            elif state.arenas:
                orders.attach[new.req_id] = self._attach(state)
        for request_id in scheduler_output.num_scheduled_tokens if compressed else ():
            if (state := compressed.get(request_id)) and (eviction := state.upcoming):
                end = state.request.num_computed_tokens
                if end > eviction.scored_from:
                    orders.score[request_id] = Score(eviction, end)
                if end == eviction.point:
                    orders.evict[request_id] = self._evict(state, eviction)
        send_orders(scheduler_output, orders)

    def _drop_padding(self, step: SchedulerOutput) -> None:
        """A newcomer's empty drafts let its step replay a graph, but they must not be scored."""
        for new in step.scheduled_new_reqs:
            if (state := self.blocks.compressed.get(new.req_id)) and state.upcoming:
                padding = len(step.scheduled_spec_decode_tokens.pop(new.req_id, ()))
                step.num_scheduled_tokens[new.req_id] -= padding
                step.total_num_scheduled_tokens -= padding

    def _attach(self, state: CompressedRequest) -> Attach:
        eviction = state.plan.evictions[state.done - 1]
        self._keep_checkpoint(state, eviction.point)
        return Attach(
            eviction,
            [(arena.block_ids, arena.summary) for arena in state.arenas if arena.summary],
            self.reports.ticket(state.request.request_id, eviction, state.arenas, attached=True),
            state.plan.lists_entries(eviction),
        )

    def _evict(self, state: CompressedRequest, eviction: Eviction) -> Evict:
        request, planned, replay = state.request, state.plan, None
        scratch = [block.block_id for block in state.reserved[eviction.blocks :]]
        tail = self.blocks.evict(state, eviction)
        self.others.cache_at(request, eviction.point)
        self._keep_checkpoint(state, eviction.point)
        if Reads.REPLAY in eviction.spec.reads:
            before = self.blocks.req_to_blocks[request.request_id]
            before = before[: eviction.tail_start // self.geometry.block_size]
            quoted = request.all_token_ids[eviction.replayed_from : eviction.point]
            windows = self.others.replay_tables(request, eviction.point, scratch)
            replay = Replay(
                [*eviction.instruction, *quoted],
                [[block.block_id for block in before] + tail + scratch, *windows],
            )
        return Evict(
            eviction,
            tail,
            state.arenas[-1].block_ids,
            self.reports.ticket(request.request_id, eviction, state.arenas, attached=False),
            planned.lists_entries(eviction),
            replay,
        )

    def _keep_checkpoint(self, state: CompressedRequest, point: int) -> None:
        """Were it only cached, a full pool would often make the next stage start from nothing."""
        goes_back = self.courses[state.request.request_id].stage_ends != NEVER
        is_border = goes_back and not point % state.plan.options.segment
        if is_border and (blocks := self.others.checkpoint(state.request, point)):
            self.blocks.keep_checkpoint(state, blocks)

    def update_from_output(
        self, scheduler_output: SchedulerOutput, model_runner_output: ModelRunnerOutput
    ) -> dict[int, EngineCoreOutputs]:
        for ticket, packed in answers_of(model_runner_output).items():
            answered = self.reports.answer(ticket, packed)
            state = self.blocks.compressed.get(answered.request_id)
            if state and state.plan is answered.plan:
                for adapter in self._adapters:
                    adapter.keep(state, answered.eviction, answered.arenas)
        clients = super().update_from_output(scheduler_output, model_runner_output)
        for outputs in clients.values() if self.courses else ():
            self.reports.deliver(outputs.outputs)
            for output in outputs.outputs:
                if output.finish_reason is not None:
                    self.reports.remove(output.request_id)
                    self.courses.pop(output.request_id, None)
        return clients

    def make_stats(self, *args: Any, **kwargs: Any) -> Any:
        if stats := super().make_stats(*args, **kwargs):
            engine, saved = (
                self.parallel_config.data_parallel_index,
                self.blocks.arenas.saved_blocks,
            )
            gauges = frontend.Gauges(engine=engine, blocks_saved=saved)
            stats.kv_connector_stats = (stats.kv_connector_stats or {}) | {frontend.GAUGES: gauges}
        return stats

    def finish_requests(self, *args: Any, **kwargs: Any) -> list[Request]:
        aborted = super().finish_requests(*args, **kwargs)
        for request in aborted:
            self.reports.remove(request.request_id)
            self._budget.forget(request.request_id)
            self._rewinds.forget(request)
            self.courses.pop(request.request_id, None)
        return aborted


class Scheduler(EvictingScheduler, scheduler.Scheduler):
    pass


class AsyncScheduler(EvictingScheduler, async_scheduler.AsyncScheduler):
    pass
