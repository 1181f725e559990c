"""Evictions keep out of images whose tokens all see each other."""

from itertools import accumulate, pairwise

from hypothesis import given
from hypothesis import strategies as st

from probkv_vllm.options import ServerOptions
from probkv_vllm.options.capabilities import Capabilities
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.planners import plan

GEOMETRY = Geometry(layers=2, kv_heads=2, head_size=32, block_size=16, itemsize=4, model_kv_heads=2)
OPTIONS = [
    {"ratio": 0.75, "segment": 64},
    {"ratio": 0.5, "preset": "recent"},
    {"max_entries": 64},
    {"max_entries": 96, "ratio": 0.5},
]


@given(
    lengths=st.lists(st.integers(1, 90), min_size=2, max_size=12),
    options=st.sampled_from(OPTIONS),
    whole_blocks=st.booleans(),
)
def test_evictions_follow_one_another_and_break_no_image(lengths, options, whole_blocks):
    edges = list(accumulate(lengths))
    images = tuple(zip(edges[::2], edges[1::2], strict=False))
    ask = ServerOptions().ask(options | {"evict_at": -1}).model_copy(update={"unbroken": images})
    planned = plan(ask, edges[-1], 100, GEOMETRY, Capabilities(whole_blocks=whole_blocks))
    points = [eviction.point for eviction in planned.evictions]
    assert not any(first < point < end for point in points for first, end in images)
    assert [(each.tail_start, each.point) for each in planned.evictions] == [
        *pairwise([0, *points])
    ]
    if cap := options.get("max_entries"):
        assert points
        gaps = [end - first for first, end in pairwise([0, *points, edges[-1] + 98])]
        assert max(gaps) <= cap + max(lengths)
    elif whole_blocks:
        assert all(point % 16 == 0 for point in points)
