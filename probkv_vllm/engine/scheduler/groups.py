"""Divides a model's layers into cache groups, with all that are compressed in the first."""

from collections.abc import Collection, Iterable, Iterator

from vllm.config import VllmConfig
from vllm.v1.core import kv_cache_planning as planning
from vllm.v1.kv_cache_interface import KVCacheGroup, KVCacheLayerConfig

from probkv_vllm import seams
from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.seams import SEAMS
from probkv_vllm.planning.geometry import ceil_div

Layers = dict[str, KVCacheLayerConfig]


class CacheGroups(planning.DefaultKVCacheConfigBuilder):
    """Every block is as wide as the widest group. vLLM's own division could make that another one,
    and so leave part of each arena unused, or could split the compressed layers."""

    def get_kv_cache_groups(self, vllm_config: VllmConfig, layers: Layers) -> list[KVCacheGroup]:
        seams.check(SEAMS)  # The process comes here before it makes its scheduler.
        packed = {name: each for name, each in layers.items() if each.manager_cls is ArenaManager}
        groups = [KVCacheGroup.from_layers(packed)]
        ranks = groups[0].manager_config.params.pipeline or (tuple(layers),)
        for draft in (False, True):
            rest = {
                n: each for n, each in layers.items() if n not in packed and each.is_draft == draft
            }
            if vllm_config.scheduler_config.disable_hybrid_kv_cache_manager:
                planning.unify_hybrid_kv_cache_specs(rest)
            for alike in planning._bucket_layers(rest):
                groups += _no_wider_than(groups[0], alike, ranks)
        return groups


def _no_wider_than(
    packed: KVCacheGroup, layers: Layers, ranks: Iterable[Collection[str]]
) -> Iterator[KVCacheGroup]:
    """On any rank of a pipeline. A rank's layers are adjacent, so they are dealt out evenly."""
    page_bytes = max(layer.spec.page_size_bytes for layer in layers.values())
    count = max(
        ceil_div(
            len(layers.keys() & own), max(packed.for_layers(own).page_size_bytes // page_bytes, 1)
        )
        for own in ranks
    )
    for index in range(count):
        yield KVCacheGroup.from_layers(dict(list(layers.items())[index::count]))
