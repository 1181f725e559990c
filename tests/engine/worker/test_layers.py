"""The cache groups of a model whose layers are divided among the ranks of a pipeline."""

from types import SimpleNamespace

import pytest
import torch
from vllm.v1.core.single_type_kv_cache_manager import MambaManager, SlidingWindowManager
from vllm.v1.kv_cache_interface import AttentionSpec, MambaSpec

from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.groups import CacheGroups
from probkv_vllm.engine.worker.layers import Part

SPEC = AttentionSpec(block_size=16, num_kv_heads=2, head_size=32, dtype=torch.float32)
CONFIG = SimpleNamespace(
    scheduler_config=SimpleNamespace(disable_hybrid_kv_cache_manager=False),
    parallel_config=SimpleNamespace(pipeline_parallel_size=2),
    compilation_config=SimpleNamespace(static_forward_context={}),
)


@pytest.mark.parametrize(
    ("pattern", "groups"),
    [("WWWF FFF", 4), ("WF WF", 2), ("WWWWWFWW WWWFWWWWWF", 8), ("FW F F", 2)],
)
def test_no_group_is_wider_than_the_full_layers_on_any_rank(pattern, groups):
    """A letter is a full layer or a window, and a word is a rank."""
    ranks = tuple(
        tuple(f"{rank}.{index}.{kind}" for index, kind in enumerate(word))
        for rank, word in enumerate(pattern.split())
    )
    kinds = {
        "F": ArenaManager.layer_config(SPEC, pipeline=ranks),
        "W": SlidingWindowManager.layer_config(SPEC, sliding_window=64),
    }
    layers = {name: kinds[name[-1]] for own in ranks for name in own}
    found = CacheGroups().get_kv_cache_groups(CONFIG, layers)
    assert len(found) == groups
    for own in ranks:
        packed, *others = (len(group.for_layers(own).layer_names) for group in found)
        assert max(others) <= packed


def test_a_rank_with_nothing_to_compress_is_refused_by_name():
    state = MambaSpec(16, shapes=((2048,),), dtypes=(torch.float32,))
    layers = {"layers.0": MambaManager.layer_config(state, enable_prefix_caching=True)}
    with pytest.raises(ValueError, match="not support a pipeline stage with no full-attention"):
        Part.of(CONFIG, layers)
