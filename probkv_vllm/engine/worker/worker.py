"""Carries out the scheduler's orders around each forward pass, on any platform's worker."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import torch
from vllm.distributed import get_tp_group
from vllm.logger import init_logger
from vllm.utils.gpu_sync_debug import gpu_sync_allowed, with_gpu_sync_check
from vllm.utils.import_utils import resolve_obj_by_qualname
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.kv_cache_interface import KVCacheConfig, KVCacheLayerConfig

from probkv_vllm import kernels, seams
from probkv_vllm.cache.rehearsal import rehearse
from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.engine import compat
from probkv_vllm.engine.config import geometry_of, kernel_family
from probkv_vllm.engine.names import MANAGER_CLASS
from probkv_vllm.engine.support import FP8_TYPES
from probkv_vllm.engine.worker.layers import drafts_in_long_blocks, is_recurrent, packed_modules
from probkv_vllm.engine.worker.memory import set_aside
from probkv_vllm.engine.worker.metadata import MetadataBuilder, Rows
from probkv_vllm.engine.worker.probes import ModelProbes, try_probes
from probkv_vllm.engine.worker.replay import Replayer
from probkv_vllm.engine.worker.rows import scoring_rows
from probkv_vllm.engine.worker.seams import RUNNER, SEAMS, WORKER
from probkv_vllm.engine.worker.selfcheck import check_kernels
from probkv_vllm.options import Options
from probkv_vllm.protocol.answers import Answer, ArenaSummary
from probkv_vllm.protocol.orders import Evict
from probkv_vllm.protocol.step import orders_of, with_answers

if TYPE_CHECKING:
    from vllm.v1.worker.gpu_worker import Worker
else:
    Worker = object

logger = init_logger("vllm.probkv")


def __getattr__(name: str) -> type:
    """`compat` names a worker here after the platform's own, with colons for dots."""
    if ":" not in name:
        raise AttributeError(name)
    base = resolve_obj_by_qualname(name.replace(":", "."))
    seams.check({base: WORKER, **SEAMS})
    return type(f"Evicting{base.__name__}", (EvictingWorker, base), {})


class EvictingWorker(Worker):
    def init_device(self) -> None:
        super().init_device()
        seams.check({type(self.model_runner): RUNNER})
        self._answers: dict[int, Answer] = {}
        self._evictions: dict[str, Evict] = {}
        compat.on_batch_order(self.model_runner, self._before_forward)
        if self.device.type != "cpu":
            compat.around_profile_run(self.model_runner, self._worst_case_memory)

    def get_kv_cache_layer_configs(self) -> dict[str, KVCacheLayerConfig]:
        """Give the layers to our block manager, and tell it which probes the model allows."""
        layers, packed = super().get_kv_cache_layer_configs(), self._packed_layers
        drafts = drafts_in_long_blocks(layers, list(packed))
        manager = resolve_obj_by_qualname(MANAGER_CLASS).config(
            no_echo=self._probes.no_echo,
            no_replay=self._probes.no_replay,
            no_bits=self._probes.no_bits,
            draft_layers=tuple(drafts),
        )
        ours = {name: replace(layers[name], manager_config=manager) for name in packed}
        return layers | drafts | ours

    def initialize_from_config(self, kv_cache_config: KVCacheConfig) -> None:
        super().initialize_from_config(kv_cache_config)
        runner = self.model_runner
        builders = [group.get_metadata_builder() for (group, *_) in runner.attn_groups]
        self._builder: MetadataBuilder = builders[0]
        self._store = ArenaStore(
            self._builder.tables, self._builder.kernels, self._shard(), self._in_triton
        )
        self._replayer = Replayer(runner, builders, self._store, self._probes.last_position)
        check_kernels(self.vllm_config, kv_cache_config, self._probes.echo, self.device)

    @torch.inference_mode()
    @with_gpu_sync_check
    def execute_model(self, scheduler_output: SchedulerOutput) -> Any:
        for request in (
            *scheduler_output.finished_req_ids,
            *(scheduler_output.preempted_req_ids or ()),
        ):
            self._store.forget(request)
        self._evictions = orders_of(scheduler_output).evict
        try:
            output = super().execute_model(scheduler_output)
            self._builder.score_decodes()
            return output
        finally:
            self._builder.rows = None
            self._store.end_step(self._evictions)

    @torch.inference_mode()
    @with_gpu_sync_check
    def sample_tokens(self, grammar_output: Any) -> Any:
        """Evicts once the runner is done with the step, as a replay disturbs its LoRA mapping.

        The scheduler may give the released blocks away in the next step, so the packing has to be
        queued in this one, on the same stream.
        """
        output = super().sample_tokens(grammar_output)
        orders, self._evictions = self._evictions, {}
        indices = self._indices(orders)
        for request, order in orders.items():
            if order.replay:
                state = int(self._store.states(indices[request]))
                self._replayer.run(request, state, order, order.replay)
        evicted = self._store.evict_all(orders, indices, self._builder.pool, gpu_sync_allowed)
        answers, self._answers = self._answers, {}
        answers |= {ticket: partial(_logging_failure, each) for ticket, each in evicted.items()}
        with gpu_sync_allowed():  # Only an output that has itself waited for the device waits here.
            return with_answers(output, answers) if answers else output

    def _before_forward(self, step: SchedulerOutput, batch: Any) -> bool:
        """Returns whether the layers score, which they cannot in the decode graph."""
        orders, pool = orders_of(step), self._builder.pool
        self._answers |= self._store.attach_all(orders.attach, self._indices(orders.attach), pool)
        rows = Rows(self._store.states(batch.idx_mapping_np))
        if orders.score or orders.evict:
            order = batch.req_ids, batch.num_scheduled_tokens.tolist(), rows.states
            most_decodes = self._builder.most_scored_decodes
            rows = scoring_rows(self._store, self._probes.echo, orders, *order, most_decodes)
        self._builder.rows = replace(rows, any_quantised=self._store.any_quantised)
        return bool(rows.scoring or rows.probes)

    def _indices(self, requests: Iterable[str]) -> dict[str, int]:
        return {each: self.model_runner.req_states.req_id_to_index[each] for each in requests}

    @property
    def _in_triton(self) -> bool:
        return kernel_family(self.device) == "gpu"

    @cached_property
    def _packed_layers(self) -> dict[str, Any]:
        """They form the first cache group."""
        return packed_modules(self.vllm_config, super().get_kv_cache_layer_configs())

    @cached_property
    def _probes(self) -> ModelProbes:
        layers = [module.impl for module in self._packed_layers.values()]
        recurrent = is_recurrent(super().get_kv_cache_layer_configs())
        return try_probes(self.model_runner, layers, self._shard(), recurrent)

    def _shard(self) -> Shard:
        spec = super().get_kv_cache_layer_configs()[next(iter(self._packed_layers))].spec
        geometry, group = (
            geometry_of(self.vllm_config, spec, len(self._packed_layers)),
            get_tp_group(),
        )
        return Shard(geometry, group.rank_in_group, group.world_size, partial(_gather_heads, group))

    @contextmanager
    def _worst_case_memory(self) -> Iterator[None]:
        geometry, replays = self._shard().geometry, not self._probes.no_replay
        with set_aside(self.model_runner, geometry, self._one_query(), replays, self._rehearse):
            yield

    def _one_query(self) -> torch.Tensor:
        attention = next(iter(self._packed_layers.values())).impl
        size = (attention.num_heads, attention.head_size)
        return torch.zeros(size, dtype=self.model_config.dtype, device=self.device)

    @torch.inference_mode()
    def _rehearse(self, tokens: int, options: Options) -> None:
        attention = next(iter(self._packed_layers.values())).impl
        rehearse(
            kernels.load(kernel_family(self.device)),
            self._shard(),
            self._one_query(),
            attention.logits,
            tokens,
            options,
            FP8_TYPES.get(attention.kv_cache_dtype),
        )


def _logging_failure(answer: Answer) -> ArenaSummary:
    summary = answer()
    if summary.failure:
        logger.warning_once("probkv: %s", summary.failure)
    return summary


def _gather_heads(group: Any, tensor: torch.Tensor) -> torch.Tensor:
    return group.all_gather(tensor.contiguous(), dim=1)
