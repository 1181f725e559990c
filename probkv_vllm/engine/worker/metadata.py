"""Describes each step to the kernels, in buffers that a captured graph can read again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.model_executor.models.utils import extract_layer_index
from vllm.utils.torch_utils import async_tensor_h2d
from vllm.v1.attention.backend import (
    AttentionCGSupport,
    AttentionMetadataBuilder,
    CommonAttentionMetadata,
)
from vllm.v1.kv_cache_interface import AttentionSpec

from probkv_vllm import kernels
from probkv_vllm.engine.config import capabilities_of, geometry_of, kernel_family
from probkv_vllm.kernels.layout import ArenaTables, Batch, Pool, Probing, Scoring
from probkv_vllm.planning.geometry import Geometry


class Probes(NamedTuple):
    probing: Probing
    of: Callable[[int, Tensor], Tensor]
    """From a layer's index and its queries."""


@dataclass(frozen=True)
class Rows:
    """What the worker knows of the coming step, in the batch's order."""

    states: np.ndarray
    scoring: Sequence[Scoring] = ()
    probes: Probes | None = None


@dataclass(frozen=True)
class Metadata:
    kernels: kernels.Kernels
    pool: Pool
    layers: dict[str, int]
    batch: Batch
    slots: Tensor
    prefill: Callable[..., None] | None
    scoring: Sequence[Scoring] = ()
    probes: Probes | None = None


def new_tables(config: VllmConfig, geometry: Geometry, device: torch.device) -> ArenaTables:
    segments = capabilities_of(config, geometry).most_segments
    # Each arena of a chain rounds up to a block.
    blocks = geometry.packed_blocks(config.model_config.max_model_len * geometry.heads) + segments
    return ArenaTables.empty(
        config.scheduler_config.max_num_seqs + 1, blocks, geometry, device, segments
    )


class MetadataBuilder(AttentionMetadataBuilder):
    _cudagraph_support: ClassVar = AttentionCGSupport.UNIFORM_SINGLE_TOKEN_DECODE

    def __init__(
        self,
        kv_cache_spec: AttentionSpec,
        layer_names: list[str],
        vllm_config: VllmConfig,
        device: torch.device,
    ) -> None:
        super().__init__(kv_cache_spec, layer_names, vllm_config, device)
        geometry = self.geometry = geometry_of(vllm_config, kv_cache_spec, len(layer_names))
        family = kernel_family(device)
        self.kernels = kernels.load(family)
        self._native = None
        if family == "gpu":
            from probkv_vllm.engine.worker.native import native_prefill

            self._native = native_prefill(geometry, kv_cache_spec.dtype)

        requests = vllm_config.scheduler_config.max_num_seqs
        self.tables = new_tables(vllm_config, geometry, device)
        self._states = torch.zeros(requests, dtype=torch.int32, device=device)
        self.rows: Rows | None = None
        """Unset in vLLM's dummy runs, whose rows would otherwise alias live requests."""

        names = sorted(layer_names, key=extract_layer_index)
        self.layers = {name: index for index, name in enumerate(names)}
        context = vllm_config.compilation_config.static_forward_context
        self._modules = [context[name] for name in names]
        self._bound: tuple[Tensor, Pool] | None = None

    @property
    def pool(self) -> Pool:
        """vLLM binds the layers to their memory after building us, and again after warm-up."""
        first = self._modules[0].kv_cache
        if self._bound is None or self._bound[0] is not first:
            self._bound = (first, self._view_pool(first))
        return self._bound[1]

    def build(
        self,
        common_prefix_len: int,
        common_attn_metadata: CommonAttentionMetadata,
        fast_build: bool = False,
    ) -> Metadata:
        return self._build(common_attn_metadata, capturing=False)

    def build_for_cudagraph_capture(
        self, common_attn_metadata: CommonAttentionMetadata
    ) -> Metadata:
        return self._build(common_attn_metadata, capturing=True)

    def _build(self, common: CommonAttentionMetadata, capturing: bool) -> Metadata:
        count = common.num_reqs
        states = np.zeros(count, dtype=np.int32)
        if self.rows:
            states[: len(self.rows.states)] = self.rows.states
        async_tensor_h2d(states, out=self._states[:count])

        # The model runner puts the rows with one query first.
        longer = np.flatnonzero(np.diff(common.query_start_loc_cpu.numpy()) > 1)
        decodes = int(longer[0]) if len(longer) else count
        prefill: Callable[..., None] = self.kernels.prefill
        # vLLM's own kernel serves rows with nothing packed, but a graph must serve any later step.
        if self._native and not capturing and not states[decodes:].any():
            prefill = partial(self._native, max_seq_len=common.max_seq_len)
            decodes = decodes if states.any() else 0
        batch = Batch(
            query_starts=common.query_start_loc,
            seq_lens=common.seq_lens,
            block_table=common.block_table_tensor[:count],
            states=self._states[:count],
            packed=self.tables,
            decodes=decodes,
            max_query_len=common.max_query_len,
        )
        return Metadata(
            kernels=self.kernels,
            pool=self.pool,
            layers=self.layers,
            batch=batch,
            slots=common.slot_mapping[: common.num_actual_tokens],
            prefill=prefill if decodes < count else None,
            scoring=self.rows.scoring if self.rows else (),
            probes=self.rows.probes if self.rows else None,
        )

    def _view_pool(self, first: Tensor) -> Pool:
        geometry = self.geometry
        width = 2 * geometry.head_size
        page, block = geometry.block_size * width, geometry.slots_per_block * width
        found = [
            (module.kv_cache.storage_offset() - first.storage_offset(), module.kv_cache.stride())
            for module in self._modules
        ]
        expected = [
            (layer * geometry.kv_heads * page, (block, page, width, 1))
            for layer in range(geometry.layers)
        ]
        if found != expected:
            raise RuntimeError(
                f"probkv needs one pool in the layout BLHNC for {geometry}, but the layers have "
                f"these offsets and strides: {found}"
            )
        entries = first.as_strided((len(first), geometry.slots_per_block, width), (block, width, 1))
        return Pool.over(entries, geometry)
