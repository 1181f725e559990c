"""Describes each step to the kernels, in buffers that a captured graph can read again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.utils.torch_utils import async_tensor_h2d
from vllm.v1.attention.backend import (
    AttentionCGSupport,
    AttentionMetadataBuilder,
    CommonAttentionMetadata,
)
from vllm.v1.kv_cache_interface import AttentionSpec

from probkv_vllm import kernels
from probkv_vllm.engine.config import capabilities_of, is_selected, kernel_family, over_the_pipeline
from probkv_vllm.engine.worker.group import LayerGroup
from probkv_vllm.engine.worker.images import image_spans
from probkv_vllm.kernels.layout import ArenaTables, Batch, Pool, Probing, ScoredDecode, Scoring
from probkv_vllm.kernels.rotary import Rotary
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.protocol.scratch import SCORED_DECODES

if TYPE_CHECKING:
    from probkv_vllm.kernels.gpu.decode_scoring import DecodeScorer


class Probes(NamedTuple):
    probing: Probing
    rotary_of: Callable[[int], Rotary | None] = lambda layer: None
    """By a layer's index. Without one, its probes are its queries."""


@dataclass(frozen=True)
class Rows:
    """What the worker knows of the coming step, in the batch's order."""

    states: np.ndarray
    scoring: Sequence[Scoring] = ()
    probes: Probes | None = None
    scored_decodes: Sequence[ScoredDecode] = ()
    any_quantised: bool = False


@dataclass(frozen=True)
class Metadata:
    kernels: kernels.Kernels
    pool: Pool
    layers: dict[str, int]
    batch: Batch
    slots: Tensor
    decode: Callable[..., None] | None = None
    prefill: Callable[..., None] | None = None
    keep_queries: Callable[[int, Tensor], None] | None = None
    scoring: Sequence[Scoring] = ()
    probes: Probes | None = None


def new_tables(config: VllmConfig, geometry: Geometry, device: torch.device) -> ArenaTables:
    whole = over_the_pipeline(config, geometry)
    segments = capabilities_of(config, whole).most_segments
    # Each arena of a chain rounds up to a block.
    blocks = whole.arena_blocks(config.model_config.max_model_len * whole.heads, None) + segments
    return ArenaTables.empty(
        config.scheduler_config.max_num_seqs + 1, blocks, geometry, device, segments
    )


def new_scorer(config: VllmConfig, geometry: Geometry, one_query: Tensor) -> "DecodeScorer":
    from probkv_vllm.kernels.gpu.decode_scoring import DecodeScorer

    capacity = min(config.scheduler_config.max_num_seqs, SCORED_DECODES)
    return DecodeScorer(capacity, geometry.layers, one_query)


def _when_called(prepare: Callable[[], Callable[..., None]]) -> Callable[..., None]:
    """A step that replays the decode graph calls no layer, and needs nothing prepared."""
    prepared = cache(prepare)
    return lambda *operands: prepared()(*operands)


class MetadataBuilder(AttentionMetadataBuilder):
    _cudagraph_support: ClassVar = AttentionCGSupport.UNIFORM_BATCH

    def __init__(
        self,
        kv_cache_spec: AttentionSpec,
        layer_names: list[str],
        vllm_config: VllmConfig,
        device: torch.device,
    ) -> None:
        super().__init__(kv_cache_spec, layer_names, vllm_config, device)
        group = self._group = LayerGroup(vllm_config, kv_cache_spec, layer_names)
        geometry = self.geometry = group.geometry
        self.layers = group.indices
        family = kernel_family(device)
        self.kernels = kernels.load(family)
        requests, dtype = vllm_config.scheduler_config.max_num_seqs, vllm_config.model_config.dtype
        compresses = self._compresses = is_selected(vllm_config) and group.is_compressible
        self._divider = self._scorer = None
        if family == "gpu":
            from probkv_vllm.kernels.gpu.divider import Divider

            query = torch.empty(1, *group.query_shape, dtype=dtype, device=device)
            # A drafter takes several steps on one build.
            if not group.drafts:
                self._divider = Divider(requests, query, group.logits)
            if compresses and group.has_one_scale:
                self._scorer = new_scorer(vllm_config, geometry, query[0])

        if compresses:
            self.tables = new_tables(vllm_config, geometry, device)
        else:
            self.tables = ArenaTables.empty(1, 1, geometry, device)
        self._states = torch.zeros(requests, dtype=torch.int32, device=device)
        self._most_queries = vllm_config.uniform_decode_query_len
        self.rows: Rows | None = None
        """Unset in vLLM's dummy runs, whose rows would otherwise alias live requests."""

    @property
    def pool(self) -> Pool:
        return self._group.pool

    @property
    def most_scored_decodes(self) -> int:
        return self._scorer.capacity if self._scorer else 0

    def score_decodes(self) -> None:
        """After the forward pass, for `Rows.scored_decodes`."""
        if self._scorer and self.rows and self.rows.scored_decodes:
            self._scorer.score(self.pool, self._batch, self._group.logits_of_all)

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
        rows, states = self.rows or Rows(np.zeros(0)), np.zeros(count, dtype=np.int32)
        states[: len(rows.states)] = rows.states
        if self._group.is_compressible:
            async_tensor_h2d(states, out=self._states[:count])
        spans = None if capturing else image_spans(common)

        # The model runner puts the rows with the most drafts first, or else those with one query.
        lengths = np.diff(common.query_start_loc_cpu.numpy())
        queries = int(lengths[0]) if spans is None and 0 < lengths[0] <= self._most_queries else 1
        others = np.flatnonzero((lengths != queries) & (lengths > 0))
        batch = self._batch = Batch(
            query_starts=common.query_start_loc,
            seq_lens=common.seq_lens,
            block_table=common.block_table_tensor[:count],
            states=self._states[:count],
            packed=self.tables,
            decodes=int(others[0]) if len(others) else count,
            max_query_len=common.max_query_len,
            spans=spans,
            decode_queries=queries,
            may_be_quantised=rows.any_quantised or (capturing and self._compresses),
        )
        # Whoever attends, a step of decodes is divided: it may replay a graph, which reads that.
        decode = self._decode(batch) if batch.decodes else None
        # FlashAttention serves rows with nothing packed, but a graph must serve any later step.
        native = None if capturing or spans is not None else self._group.native
        prefill: Callable[..., None] | None = None
        if native and not states.any():
            batch, decode = replace(batch, decodes=0), None
        if batch.decodes < count:
            if not native or states[batch.decodes :].any():
                prefill = self._prefill(batch)
            elif self._group.drafts:  # A drafter takes several steps on one build.
                prefill = partial(native.prefill, max_seq_len=common.max_seq_len)
            else:
                prefill = _when_called(
                    partial(native.for_step, self.pool, batch, common.max_seq_len)
                )

        keep_queries = None
        if self._scorer:
            self._scorer.begin(rows.scored_decodes)
            keep_queries = self._scorer.keep if capturing or rows.scored_decodes else None
        return Metadata(
            kernels=self.kernels,
            pool=self.pool,
            layers=self.layers,
            batch=batch,
            slots=common.slot_mapping[: common.num_actual_tokens],
            decode=decode,
            prefill=prefill,
            keep_queries=keep_queries,
            scoring=rows.scoring,
            probes=rows.probes,
        )

    def _decode(self, batch: Batch) -> Callable[..., None]:
        return self._divider.decode(self.pool, batch) if self._divider else self.kernels.decode

    def _prefill(self, batch: Batch) -> Callable[..., None]:
        return self._divider.prefill(self.pool, batch) if self._divider else self.kernels.prefill
