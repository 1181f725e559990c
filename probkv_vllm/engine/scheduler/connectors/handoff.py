"""Hands a compressed prompt from a prefiller to a decoder, through vLLM's NIXL connector.

NIXL copies one list of blocks to another. Here they are the head, the arenas and the tail, less
what the decoder has already. A hand-off that does not suit the decoder's own plan is let go, and
the prompt is computed again.
"""

from array import array
from collections import deque
from dataclasses import astuple, dataclass
from operator import ge
from typing import Any

from cachetools import LRUCache
from pydantic import ValidationError
from vllm.logger import init_logger
from vllm.utils.hashing import sha256_cbor
from vllm.v1.core.kv_cache_manager import KVCacheBlocks
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.request import Request

from probkv_vllm.engine.scheduler.connectors.adapter import Adapter, Finished
from probkv_vllm.engine.scheduler.keys import Digests
from probkv_vllm.engine.scheduler.request import CompressedRequest, Load
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.geometry import Geometry, ceil_div
from probkv_vllm.planning.plan import Plan
from probkv_vllm.protocol.handoff import PACKED, Packed, PackedArena, TransferParams

logger = init_logger("vllm.probkv")

_BLOCKS = "remote_block_ids"
_REMEMBERED = 4096


@dataclass(kw_only=True)
class _RemoteLoad(Load):
    table: list[int]
    """The prefiller's block table."""
    sources: list[int]
    """Its blocks of the arenas that are to be loaded."""


class HandOff(Adapter):
    def __init__(self, connector: Any, scheduler: Any) -> None:
        super().__init__(connector, scheduler)
        self._incoming: dict[str, TransferParams] = {}
        self._seen: LRUCache[object, None] = LRUCache(_REMEMBERED)
        self._fence = 0
        """The last step in which a compressed request ran."""
        self._held_back: deque[tuple[int, dict[str, Any]]] = deque()

    def on_new_request(self, request: Request) -> None:
        try:
            params = TransferParams.model_validate(request.kv_transfer_params or {})
        except ValidationError:
            # The frontend has refused it, and sends it here only to have its remote blocks freed.
            params, request.kv_transfer_params = TransferParams(), None
        if course := self._scheduler.courses.get(request.request_id):
            course.is_handed_off = bool(params.do_remote_prefill or params.do_remote_decode)
        if params.do_remote_prefill and course and course.plan.evictions and self._is_spent(params):
            request.kv_transfer_params = None
        elif params.do_remote_prefill:
            self._incoming[request.request_id] = params
        self._connector.on_new_request(request)

    def _is_spent(self, params: TransferParams) -> bool:
        """A request's choices all come with one hand-off, and the prefiller frees its blocks when
        the first has read them. So the others wait for that one's arenas instead."""
        name = params.remote_engine_id, params.remote_request_id
        was_seen, self._seen[name] = name in self._seen, None
        return was_seen

    def request_finished_all_groups(
        self, request: Request, block_ids: tuple[list[int], ...]
    ) -> Finished:
        self._incoming.pop(request.request_id, None)
        is_needed, params = super().request_finished_all_groups(request, block_ids)
        state = self._blocks.compressed.get(request.request_id)
        if params and state and state.done:
            table, *others = params[_BLOCKS]
            params |= {_BLOCKS: [[], *others], PACKED: self._packed(state, table).model_dump()}
        return is_needed, params

    def _packed(self, state: CompressedRequest, table: list[int]) -> Packed:
        request, plan, size = state.request, state.plan, self._blocks.block_size
        reused, reused_tokens = self._scheduler.reports.reuse(request.request_id)
        packed = Packed(
            evictions=state.done,
            head=table[: plan.start // size],
            arenas=[
                PackedArena(blocks=arena.block_ids, **vars(arena.summary))
                for arena in state.arenas
                if arena.summary
            ],
            tail=table[plan.evictions[state.done - 1].point // size :],
            reused=reused,
            reused_tokens=reused_tokens,
        )
        seal = self._seal(state, packed, request.num_computed_tokens)
        return packed.model_copy(update={"seal": seal})

    def _seal(self, state: CompressedRequest, packed: Packed, tokens: int) -> str:
        """Block hashes would not do, as each process may start them from a seed of its own."""
        request, lora = state.request, state.request.lora_request
        fields = {
            "packed": packed.model_dump(exclude={"seal"}),
            "evictions": Digests(state.plan)[packed.evictions - 1],
            "geometry": astuple(state.plan.geometry),
            "ranks": self._scheduler.parallel_config.tensor_parallel_size,
            "tokens": array("q", request.all_token_ids[:tokens]).tobytes(),
            "media": [each.identifier for each in request.mm_features],
            "salt": request.cache_salt,
            "adapter": lora and lora.lora_name,
        }
        return sha256_cbor(fields).hex()

    def offer(self, state: CompressedRequest, reached: int) -> Load | None:
        if not (params := self._usable(state.request)):
            return None
        packed = params.probkv
        done = packed.evictions if packed else 0
        tokens = _resumes_at(state.plan, done, self._sent(state.request))
        if tokens <= reached:
            return None
        missing = packed.arenas[len(self._blocks.in_pool(state, done)) :] if packed else []
        return _RemoteLoad(
            source=self,
            done=done,
            tokens=tokens,
            summaries=[arena.summary for arena in missing],
            reuse=(packed.reused, packed.reused_tokens) if packed else None,
            table=_table(params, state.plan),
            sources=[block for arena in missing for block in arena.blocks],
        )

    def _usable(self, request: Request) -> TransferParams | None:
        params = self._incoming.get(request.request_id)
        if params and (fault := self._fault(request, params)):
            del self._incoming[request.request_id]
            logger.warning(
                "probkv computes the prompt of %s again, as the prefiller's hand-off %s. Give both "
                "servers the same default, presets, segment, block size and tensor-parallel size.",
                request.request_id,
                fault,
            )
        return self._incoming.get(request.request_id)

    def _fault(self, request: Request, params: TransferParams) -> str | None:
        state, packed = self._blocks.compressed.get(request.request_id), params.probkv
        sent, size = self._sent(request), self._blocks.block_size
        if packed and not (state and self._suits(state, packed, sent)):
            return "was made under another plan, or has been altered"
        if state:
            tokens = _resumes_at(state.plan, packed.evictions if packed else 0, sent)
            # Windows and states come only as they are at the end.
            if tokens < sent and (self._others.exist or tokens <= state.plan.start):
                return "lacks an eviction that this server's plan has"
        own, *others = params.remote_block_ids or [[]]
        given = [len(_table(params, state.plan) if state else own), *map(len, others)]
        needed = [ceil_div(sent, size), *self._others.counts_at(sent)]
        is_whole = len(given) == len(needed) and all(map(ge, given, needed))
        return None if is_whole else "has too few blocks"

    def _sent(self, request: Request) -> int:
        """The prompt's tokens, less any that a prefiller leaves to its decoder."""
        return self._connector.get_num_new_matched_tokens(request, 0)[0]

    def _suits(self, state: CompressedRequest, packed: Packed, sent: int) -> bool:
        plan, done = state.plan, packed.evictions
        if done > plan.evictions.up_to(min(sent, state.request.num_tokens - 1)):
            return False
        held = plan.held_after(done)
        return (
            packed.seal == self._seal(state, packed, sent)
            and len(packed.head) == plan.start // self._blocks.block_size
            and len(packed.arenas) == len(held)
            and all(_fits(plan, *pair) for pair in zip(packed.arenas, held, strict=True))
        )

    def get_num_new_matched_tokens(self, request: Request, local: int) -> tuple[int, bool]:
        if load := self._own_load(request):
            return load.tokens - local, True
        if request.request_id in self._blocks.compressed or not self._usable(request):
            return 0, False
        return self._connector.get_num_new_matched_tokens(request, local)

    def update_state_after_alloc(self, request: Request, blocks: KVCacheBlocks, new: int) -> None:
        """With nothing new, NIXL only tells the prefiller to free its blocks."""
        self._incoming.pop(request.request_id, None)
        if isinstance(load := self._own_load(request), _RemoteLoad):
            (table, *others), params = blocks.blocks, request.kv_transfer_params
            targets = [table[index] for index in load.places]
            targets += [block for arena in load.arenas for block in arena.blocks]
            sources = [load.table[index] for index in load.places] + load.sources
            blocks, params[_BLOCKS] = (
                KVCacheBlocks((targets, *others)),
                [sources, *params[_BLOCKS][1:]],
            )
        self._connector.update_state_after_alloc(request, blocks, new)

    def build_connector_meta(self, step: SchedulerOutput) -> Any:
        """An eviction frees blocks when it is ordered, as later steps run after it. But NIXL writes
        beside the steps, so a load waits for those in flight that may still use its blocks."""
        meta, scheduler = self._connector.build_connector_meta(step), self._scheduler
        if meta.reqs_to_recv:
            self._held_back.append((self._fence, meta.reqs_to_recv))
            meta.reqs_to_recv = {}
        while self._held_back and self._held_back[0][0] <= scheduler.processed_step_seq:
            meta.reqs_to_recv |= self._held_back.popleft()[1]
        compressed = self._blocks.compressed.keys()
        if scheduler.defer_block_free and not compressed.isdisjoint(step.num_scheduled_tokens):
            self._fence = scheduler.sched_step_seq + 1
        return meta

    def has_pending_push_work(self) -> bool:
        return bool(self._held_back) or self._connector.has_pending_push_work()


def _resumes_at(plan: Plan, done: int, sent: int) -> int:
    """Scoring needs the queries of the tokens that it reads, so the decoder computes those."""
    upcoming = plan.evictions.get(done)
    return min(sent, upcoming.computed_from) if upcoming else sent


def _table(params: TransferParams, plan: Plan) -> list[int]:
    """The prefiller's, with the null block where arenas stand."""
    if not (packed := params.probkv):
        return (params.remote_block_ids or [[]])[0]
    hole = plan.evictions[packed.evictions - 1].point // plan.geometry.block_size - len(packed.head)
    return [*packed.head, *[0] * hole, *packed.tail]


def _fits(plan: Plan, arena: PackedArena, eviction: Eviction) -> bool:
    """Whether the kernels would stay inside it, and the next eviction inside its memory."""
    geometry, kept = plan.geometry, arena.kept_per_head
    if [*map(len, kept)] != [geometry.model_kv_heads] * geometry.layers:
        return False
    later = plan.evictions.get(eviction.number + 1)
    longest = (later and plan.longest_run(later)) or eviction.point - eviction.first
    return (
        len(arena.blocks) == eviction.blocks
        and arena.summary.longest_run <= longest
        and max(_per_rank(geometry, kept)) <= eviction.capacity
    )


def _per_rank(geometry: Geometry, kept: list[list[int]]) -> list[int]:
    firsts = range(0, geometry.model_kv_heads, geometry.kv_heads)
    return [sum(sum(layer[at : at + geometry.kv_heads]) for layer in kept) for at in firsts]
