"""Carries out the scheduler's orders around each forward pass, on any platform's worker."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from vllm.distributed import get_tp_group
from vllm.utils.gpu_sync_debug import gpu_sync_allowed
from vllm.utils.import_utils import resolve_obj_by_qualname
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager
from vllm.v1.kv_cache_interface import KVCacheConfig, KVCacheLayerConfig

from probkv_vllm import kernels
from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore, ScoredRow
from probkv_vllm.cache.warmup import Widths, warm_up
from probkv_vllm.engine import compat
from probkv_vllm.engine.config import geometry_of, kernel_family, server_options
from probkv_vllm.engine.names import MANAGER_CLASS
from probkv_vllm.engine.support import refuse
from probkv_vllm.engine.worker.backend import Attention
from probkv_vllm.engine.worker.metadata import MetadataBuilder, Rows
from probkv_vllm.planning.scratch import most_columns
from probkv_vllm.protocol.report import ArenaSummary
from probkv_vllm.protocol.step import orders_of, with_answers

if TYPE_CHECKING:
    from vllm.v1.worker.gpu_worker import Worker
else:
    Worker = object

_SHORT_WARM_UP = 128


def __getattr__(name: str) -> type:
    """`compat` names a worker here after the platform's own, with colons for dots."""
    if ":" not in name:
        raise AttributeError(name)
    base = resolve_obj_by_qualname(name.replace(":", "."))
    return type(f"Evicting{base.__name__}", (EvictingWorker, base), {})


class EvictingWorker(Worker):
    def init_device(self) -> None:
        super().init_device()
        self._answers: dict[int, ArenaSummary] = {}
        compat.on_batch_order(self.model_runner, self._before_forward)
        if self.device.type != "cpu":
            compat.around_profile_run(self.model_runner, self._worst_case_memory)

    def get_kv_cache_layer_configs(self) -> dict[str, KVCacheLayerConfig]:
        layers = super().get_kv_cache_layer_configs()
        modules = self.vllm_config.compilation_config.static_forward_context
        implementations = [getattr(modules[name], "impl", None) for name in layers]
        refuse(
            {
                "layers without full attention": len(layers) != self._shard().geometry.layers
                or any(layer.manager_cls is not FullAttentionManager for layer in layers.values())
                or any(not isinstance(each, Attention) for each in implementations)
            }
        )
        shapes = {(layers[name].spec, modules[name].num_heads) for name in layers}
        refuse({"layers of different shapes": len(shapes) > 1})
        return {
            name: replace(layer, manager_config=resolve_obj_by_qualname(MANAGER_CLASS).config())
            for name, layer in layers.items()
        }

    def initialize_from_config(self, kv_cache_config: KVCacheConfig) -> None:
        super().initialize_from_config(kv_cache_config)
        ((group,),) = self.model_runner.attn_groups
        self._builder: MetadataBuilder = group.get_metadata_builder()
        self._store = ArenaStore(self._builder.tables, self._builder.kernels, self._shard())
        (block_table,) = self.model_runner.block_tables.input_block_tables
        widths = Widths(block_table.stride(0), self._builder.tables.arenas.stride(0))
        self._warm_up(_SHORT_WARM_UP, "layer", widths)

    @torch.inference_mode()
    def execute_model(self, scheduler_output: SchedulerOutput) -> Any:
        for request in (
            *scheduler_output.finished_req_ids,
            *(scheduler_output.preempted_req_ids or ()),
        ):
            self._store.forget(request)
        try:
            output = super().execute_model(scheduler_output)
        finally:
            self._builder.rows = None
        # The scheduler may give the released blocks away in the next step, so the packing has to
        # be queued in this one, on the same stream.
        evictions = orders_of(scheduler_output).evict
        self._store.end_scoring(evictions)
        for request, order in evictions.items():
            with gpu_sync_allowed():
                packed = self._store.evict(request, self._index(request), order, self._builder.pool)
            self._answers[order.ticket] = packed
        return output

    def sample_tokens(self, grammar_output: Any) -> Any:
        output = super().sample_tokens(grammar_output)
        answers, self._answers = self._answers, {}
        return with_answers(output, answers) if answers else output

    def _before_forward(self, step: SchedulerOutput, batch: Any) -> bool:
        """Returns whether the step scores. A one-token chunk would otherwise replay the decode
        graph, and skip that."""
        orders = orders_of(step)
        for request, order in orders.attach.items():
            with gpu_sync_allowed():
                packed = self._store.attach(
                    request, self._index(request), order, self._builder.pool
                )
            self._answers[order.ticket] = packed
        scoring = None
        if orders.score:
            starts = [0, *np.cumsum(batch.num_scheduled_tokens).tolist()]
            rows = [
                ScoredRow(request, orders.score[request], row, range(starts[row], starts[row + 1]))
                for row, request in enumerate(batch.req_ids)
                if request in orders.score
            ]
            scoring = self._store.begin_scoring(rows, starts[-1])
        self._builder.rows = Rows(self._store.states(batch.idx_mapping_np), scoring)
        return scoring is not None

    def _index(self, request: str) -> int:
        return self.model_runner.req_states.req_id_to_index[request]

    def _shard(self) -> Shard:
        group = get_tp_group()
        gather = partial(_gather_heads, group)
        return Shard(geometry_of(self.vllm_config), group.rank_in_group, group.world_size, gather)

    @contextmanager
    def _worst_case_memory(self) -> Iterator[None]:
        """The attention sums that can be held at once, and beside them the largest evictions."""
        heads, longest = self._shard().geometry.heads, self.model_config.max_model_len
        sums = torch.empty(heads, most_columns(longest), device=self.device)
        yield
        most_global = min(longest, server_options(self.vllm_config).max_global_entries // heads)
        for scope, tokens in (("layer", longest), ("global", most_global)):
            self._warm_up(max(tokens, _SHORT_WARM_UP), scope)
        del sums

    @torch.inference_mode()
    def _warm_up(self, tokens: int, scope: str, widths: Widths | None = None) -> None:
        modules = self.vllm_config.compilation_config.static_forward_context
        attention = modules[next(iter(self.get_kv_cache_layer_configs()))].impl
        size = (attention.num_heads, attention.head_size)
        query = torch.zeros(size, dtype=self.model_config.dtype, device=self.device)
        family = kernels.load(kernel_family(self.device))
        warm_up(family, self._shard(), query, attention.logits, tokens, scope, widths)


def _gather_heads(group: Any, tensor: torch.Tensor) -> torch.Tensor:
    return group.all_gather(tensor.contiguous(), dim=1)
