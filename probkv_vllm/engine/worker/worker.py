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
from vllm.v1.kv_cache_interface import KVCacheConfig

from probkv_vllm import kernels, seams
from probkv_vllm.cache.rehearsal import rehearse
from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.engine import compat
from probkv_vllm.engine.config import geometry_of, kernel_family, note_pipeline
from probkv_vllm.engine.names import MANAGER_CLASS
from probkv_vllm.engine.support import FP8_TYPES, refuse
from probkv_vllm.engine.worker.backend import Attention
from probkv_vllm.engine.worker.layers import Layers, Part, drafts_in_long_blocks
from probkv_vllm.engine.worker.memory import set_aside
from probkv_vllm.engine.worker.metadata import MetadataBuilder, Rows
from probkv_vllm.engine.worker.pipeline import connect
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
        self._pipeline = connect(self.device)
        self._answers: dict[int, Answer] = {}
        self._evictions: dict[str, Evict] = {}
        self._vllms_layers = self.model_runner.get_kv_cache_layer_configs
        compat.on_layer_configs(self.model_runner, self._under_our_manager)
        compat.on_batch_order(self.model_runner, self._before_forward)
        if self.device.type != "cpu":
            compat.around_profile_run(self.model_runner, self._worst_case_memory)

    def _under_our_manager(self, layers: Layers) -> Layers:
        """Give the layers to our block manager, and tell it which probes the model allows."""
        packed = self._own_part.packed
        drafts = drafts_in_long_blocks(layers, list(packed))
        manager = resolve_obj_by_qualname(MANAGER_CLASS).config(
            no_echo=self._probes.no_echo,
            no_replay=self._probes.no_replay,
            no_bits=self._probes.no_bits,
            draft_layers=self._parts[-1].drafts,
            pipeline=tuple(part.names for part in self._parts),
        )
        ours = {name: replace(layers[name], manager_config=manager) for name in packed}
        return layers | drafts | ours

    def initialize_from_config(self, kv_cache_config: KVCacheConfig) -> None:
        super().initialize_from_config(kv_cache_config)
        runner = self.model_runner
        builders = [each[0].get_metadata_builder() if each else None for each in runner.attn_groups]
        assert builders[0]
        self._builder: MetadataBuilder = builders[0]
        self._store = ArenaStore(
            self._builder.tables, self._builder.kernels, self._shard(), self._in_triton
        )
        self._replayer = Replayer(
            runner, self._pipeline, builders, self._store, self._probes.last_position
        )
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
        if not (self._evictions or self._answers):
            return output
        answers = self._pipeline.join(self._evict)
        with gpu_sync_allowed():  # Only an output that has itself waited for the device waits here.
            return with_answers(output, answers) if answers else output

    def _evict(self) -> dict[int, Answer]:
        """Returns all of the step's answers."""
        orders, self._evictions = self._evictions, {}
        answers, self._answers = self._answers, {}
        indices = self._indices(orders)
        for request, order in orders.items():
            if order.replay:
                if self._pp_transport:  # As vLLM does before any pass, which may reuse buffers.
                    self._pp_transport.wait_sends()
                state = int(self._store.states(indices[request]))
                self._replayer.run(request, state, order, order.replay)
        evicted = self._store.evict_all(orders, indices, self._builder.pool, gpu_sync_allowed)
        return answers | {key: partial(_logging_failure, each) for key, each in evicted.items()}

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
    def _parts(self) -> list[Part]:
        """By rank in the pipeline."""
        parts = self._pipeline.from_all(lambda: Part.of(self.vllm_config, self._vllms_layers()))
        refuse({"layers of different shapes": len({part.spec for part in parts}) > 1})
        note_pipeline(self.vllm_config, tuple(len(part.packed) for part in parts))
        return parts

    @property
    def _own_part(self) -> Part:
        return self._parts[self._pipeline.rank]

    @property
    def _packed_layers(self) -> list[Attention]:
        """They form the first cache group."""
        modules = self.compilation_config.static_forward_context
        return [modules[name].impl for name in self._own_part.packed]

    @cached_property
    def _probes(self) -> ModelProbes:
        layers, recurrent = self._packed_layers, any(part.is_recurrent for part in self._parts)
        return try_probes(self.model_runner, self._pipeline, layers, self._shard(), recurrent)

    def _shard(self) -> Shard:
        layers, place = [len(part.packed) for part in self._parts], self._pipeline.rank
        group, own = get_tp_group(), self._own_part.packed
        spec = self._vllms_layers()[own[0]].spec
        return Shard(
            geometry_of(self.vllm_config, spec, len(own)),
            group.rank_in_group,
            group.world_size,
            partial(_gather_heads, group),
            earlier_layers=sum(layers[:place]),
            later_layers=sum(layers[place + 1 :]),
        )

    @contextmanager
    def _worst_case_memory(self) -> Iterator[None]:
        geometry, replays = self._shard().geometry, not self._probes.no_replay
        with set_aside(self.model_runner, geometry, self._one_query(), replays, self._rehearse):
            yield

    def _one_query(self) -> torch.Tensor:
        attention = self._packed_layers[0]
        size = (attention.num_heads, attention.head_size)
        return torch.zeros(size, dtype=self.model_config.dtype, device=self.device)

    @torch.inference_mode()
    def _rehearse(self, tokens: int, options: Options) -> None:
        attention = self._packed_layers[0]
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
