"""Chooses the plan that a request runs under: its stage's, or else none.

That happens when it is admitted, which it is again after a preemption, and as each stage ends.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from vllm.v1.request import Request, RequestStatus

from probkv_vllm.engine.scheduler.prefixes import (
    Prompt,
    common_blocks,
    costs_memory,
    shares_too_much,
)
from probkv_vllm.engine.scheduler.pressure import Pressure, expected_growth
from probkv_vllm.options.reasons import Reason, ReasonCode
from probkv_vllm.options.schema import NEEDED
from probkv_vllm.planning.geometry import ceil_div
from probkv_vllm.planning.plan import Plan
from probkv_vllm.planning.stages import Stages

_ROOM = Reason(ReasonCode.ENOUGH_MEMORY, "The server had memory to spare.")
_SHARED = Reason(
    ReasonCode.SHARED_PREFIX, "Sharing the prompt's start takes less memory than evicting it."
)
# The waiting requests that count when sharing is weighed.
_NEXT_IN_LINE = 64


@dataclass(eq=False)
class Course:
    """Of a request that asked for compression, or fell under the default."""

    request: Request
    stages: Stages
    plan: Plan
    """Its stage's."""
    stage_ends: int
    excused: Reason | None = field(default=None, init=False)
    """Why it runs plain all the same."""
    limit: int = field(init=False)
    """It computes no position from this one on until its plan has been chosen again. That is at
    the end of its stage, or at once if another request has come to hold its prefix."""
    is_handed_off: bool = field(default=False, init=False)
    """Between a prefiller and a decoder, which must choose alike. So it is never excused."""

    def __post_init__(self) -> None:
        self.limit = self.stage_ends - 1

    @property
    def may_share(self) -> bool:
        """Only the default gives way, and never a cap. Prompt logprobs can use no cached block."""
        is_free = self.stages.ask.by_default and self.request.prefix_cache_hit_limit is None
        is_free &= not self.is_handed_off
        return is_free and bool(self.plan.evictions) and not self.plan.rolls


class Courses(dict[str, Course]):
    """By request."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler, self._blocks = scheduler, scheduler.blocks
        self._pressure, self._weighed_in = Pressure(scheduler.blocks, scheduler.others), -1
        self._prefilling: list[Request] = []
        self._verdicts: dict[Hashable, bool] = {}

    def add(self, request: Request, stages: Stages) -> None:
        if self._pressure.is_short:  # The load may have fallen since it was last weighed.
            self._weigh()
        ends = stages.change_after(stages.prompt_tokens)
        self[request.request_id] = Course(request, stages, stages.first, ends)

    def choose(self, course: Course) -> Plan:
        if (length := course.request.num_tokens) >= course.stage_ends:
            stages = course.stages
            later, course.stage_ends = stages.at(length), stages.change_after(length)
            course.plan = course.plan if later.evictions == course.plan.evictions else later
        course.excused = self._excuse(course) if course.plan.evictions else None
        course.limit = course.stage_ends - 1
        return course.plan.skipped_for(course.excused) if course.excused else course.plan

    def due(self) -> Iterator[Course]:
        """Those that are running, and have come to rest at their limit."""
        for request in self._scheduler.running if self else ():
            course = None if request.num_in_flight_tokens else self.get(request.request_id)
            if course and request.num_tokens > course.limit:
                yield course

    def watch(self, plain: Request) -> None:
        """Once this request has its blocks, others may do better to share them than to evict."""
        if plain.block_hashes and self._blocks.compressed:
            self._prefilling.append(plain)

    def begin_step(self) -> None:
        self._verdicts.clear()
        running = [each for each in self._prefilling if each.status == RequestStatus.RUNNING]
        self._prefilling = [each for each in running if each.is_prefill_chunk]
        for request in running:
            if not request.is_prefill_chunk:
                self._doubt_those_sharing(request)

    def _doubt_those_sharing(self, plain: Request) -> None:
        for state in self._blocks.compressed.values():
            if state.request.status != RequestStatus.RUNNING:
                continue
            course = self[state.request.request_id]
            may_go_back = course.stages.engine.resends_media or not course.stages.ask.media
            may_yield = course.may_share and may_go_back
            if may_yield and shares_too_much(self._prompt(course), plain.block_hashes):
                course.limit = 0

    def headroom(self, newcomer: Request) -> int:
        """The blocks that answers are expected to take, unless it would run alone."""

        def blocks(request: Request) -> int:
            course, tokens = self.get(request.request_id), expected_growth(request)
            if course and course.plan.rolls and not course.excused:
                return 0
            before_evicting = course.stage_ends - request.num_tokens if course else tokens
            return ceil_div(min(tokens, before_evicting), self._blocks.block_size)

        running = self._scheduler.running
        return sum(map(blocks, (*running, newcomer))) if running else 0

    def _excuse(self, course: Course) -> Reason | None:
        request, stages = course.request, course.stages
        if stages.engine.plain_blocks(request.num_tokens) >= self._blocks.block_pool.num_gpu_blocks:
            return None
        if stages.ask.options.when == NEEDED and not (
            course.is_handed_off or self._is_needed(request)
        ):
            return _ROOM
        return _SHARED if course.may_share and self._costs_memory(course) else None

    def _is_needed(self, request: Request) -> bool:
        runs = request.status == RequestStatus.RUNNING
        if request.num_preemptions or (runs and request.request_id in self._blocks.compressed):
            return True
        if self._weighed_in != self._scheduler.current_step:
            self._weighed_in = self._scheduler.current_step
            self._weigh()
        return self._pressure.is_short

    def _weigh(self) -> None:
        """Those that wait for a place in the batch are not waiting for memory."""
        scheduler = self._scheduler
        places = max(scheduler.max_num_running_reqs - len(scheduler.running), 0)
        self._pressure.weigh(scheduler.running, [*islice(scheduler.waiting, places)])

    def _costs_memory(self, course: Course) -> bool:
        """A step may come upon thousands that share a prefix, so they share one verdict."""
        own = self._prompt(course)
        kind = own.plan.point, *own.hashes[own.break_even :][:1]
        if kind not in self._verdicts:
            self._verdicts[kind] = self._weigh_sharing(course, own)
        return self._verdicts[kind]

    def _weigh_sharing(self, course: Course, own: Prompt) -> bool:
        running, hashes = self._scheduler.running, self._blocks.plain_hashes
        oldest = islice(self._scheduler.requests.values(), len(running) + _NEXT_IN_LINE)
        near = [
            request
            for request in dict.fromkeys((*running, *oldest))
            if request is not course.request and shares_too_much(own, hashes(request))
        ]
        if not near:
            return False
        courses = (self.get(request.request_id) for request in near)
        others = [self._prompt(each) for each in courses if each and each.may_share]
        return costs_memory(own, max(self._held_whole(course), default=0), others)

    def _held_whole(self, course: Course) -> Iterator[int]:
        """For each other running request: how many of this one's blocks it holds for good."""
        own = self._blocks.plain_hashes(course.request)
        for request in self._scheduler.running:
            if request is not course.request:
                common = common_blocks(own, self._blocks.plain_hashes(request))
                state = self._blocks.compressed.get(request.request_id)
                yield min(common, state.plan.start // self._blocks.block_size) if state else common

    def _prompt(self, course: Course) -> Prompt:
        return Prompt(self._blocks.plain_hashes(course.request), course.plan)
