"""Takes a running request back to where its new plan parts from its old one.

It stays among the running, so it keeps its place, and vLLM counts no preemption. To the workers
it is a request that has been preempted and has come back, with the arenas that it has kept.
"""

from typing import Any, NamedTuple

from vllm.v1.core.kv_cache_utils import KVCacheBlock
from vllm.v1.core.sched.output import NewRequestData, SchedulerOutput
from vllm.v1.request import Request

from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.chunks import Chunks
from probkv_vllm.engine.scheduler.sharing import ArenaBlocks
from probkv_vllm.planning.plan import Plan


class _Kept(NamedTuple):
    """What a request holds that its new plan has too."""

    arenas: list[ArenaBlocks]
    blocks: list[KVCacheBlock]
    tokens: int


class Rewinds:
    def __init__(self, scheduler: Any, chunks: Chunks) -> None:
        self._scheduler, self._chunks = scheduler, chunks
        self._blocks: ArenaManager = scheduler.blocks
        self._unsent: set[Request] = set()
        self.awaited: dict[Request, int] = {}
        """The number of an arena that it need not pack, as another request is doing so."""

    def forget(self, request: Request) -> None:
        self._unsent.discard(request)
        self.awaited.pop(request, None)

    def begin_step(self) -> None:
        for request, number in list(self.awaited.items()):
            state = self._blocks.compressed[request.request_id]
            if self._chunks.next_coming(state, number) is None:
                self._rewind(request, state.plan)

    def change_plan(self, request: Request, plan: Plan) -> None:
        """No step of the request's may be in flight."""
        state = self._blocks.compressed.get(request.request_id)
        if state.plan is not plan if state else plan.evictions:
            self._rewind(request, plan)

    def without(self, requests: list[Request]) -> list[Request]:
        """Those of these that the workers know."""
        return [each for each in requests if each not in self._unsent] if self._unsent else requests

    def send_anew(self, step: SchedulerOutput) -> None:
        scheduler = self._scheduler
        for request in [r for r in self._unsent if r.request_id in step.num_scheduled_tokens]:
            self._unsent.remove(request)
            blocks = scheduler.kv_cache_manager.get_block_ids(request.request_id)
            tokens, mrope = request.prefill_token_ids, scheduler.model_uses_mrope
            step.scheduled_new_reqs.append(
                NewRequestData.from_request(request, blocks, tokens, mrope)
            )

    def _rewind(self, request: Request, plan: Plan) -> None:
        """A freed block keeps its contents until it is allocated, and none is in here."""
        scheduler, name = self._scheduler, request.request_id
        manager, kept = scheduler.kv_cache_manager, self._kept(request, plan)
        answer = self._blocks.req_to_blocks[name][request.num_prompt_tokens // self._size :]
        manager.free(request)
        scheduler.encoder_cache_manager.free(request)
        state = self._blocks.put_under(request, plan)

        hit, tokens, request.shared_prefix_boundary, _ = scheduler.look_up(request)
        groups = hit.blocks
        # Other groups can go on only from what they have cached.
        if state and kept.tokens > tokens and not scheduler.others.exist:
            state.hit, state.done = kept.arenas, len(kept.arenas)
            groups, tokens = (kept.blocks,), kept.tokens
        if tokens:
            manager.coordinator.allocate_new_computed_blocks(name, groups, tokens, 0, tokens)
        self._blocks.block_pool.deprioritize_blocks(
            block for block in reversed(answer) if block.block_hash
        )

        request.num_computed_tokens, request.is_prefill_chunk = tokens, True
        request.spec_token_ids = []
        scheduler.reset_preempted_req_ids.add(name)
        self._unsent.add(request)
        self.awaited.pop(request, None)
        if state and (coming := self._chunks.next_coming(state, state.done)) is not None:
            self.awaited[request] = coming
        elif state:
            self._blocks.lead(state)

    def _kept(self, request: Request, plan: Plan) -> _Kept:
        old, valid = self._blocks.compressed.get(request.request_id), request.num_computed_tokens
        arenas = old.arenas[: old.plan.shared_with(plan)] if old else []
        if old and old.done > len(arenas):
            valid = old.plan.evictions[len(arenas)].first
        last, upcoming = plan.evictions.get(len(arenas) - 1), plan.evictions.get(len(arenas))
        end = min(valid, upcoming.computed_from if upcoming else request.num_tokens - 1)
        blocks = self._blocks.req_to_blocks[request.request_id][: end // self._size]
        return _Kept(arenas, blocks, max(len(blocks) * self._size, last.point if last else 0))

    @property
    def _size(self) -> int:
        return self._blocks.block_size
