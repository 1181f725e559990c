"""Sliding-window, recurrent and draft layers beside the packed group; drafts; and images."""

from bisect import bisect_left
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from vllm.v1.core.single_type_kv_cache_manager import MambaManager, SlidingWindowManager
from vllm.v1.kv_cache_interface import AttentionSpec

from probkv_vllm.engine.scheduler.blocks import ArenaManager
from probkv_vllm.engine.scheduler.groups import CacheGroups
from probkv_vllm.options import OptionError
from tests.engine.scheduler.simulation import DRAFTS, assert_ended_well
from tests.support.models import random_tokens
from tests.support.options import recent

DOCUMENT = random_tokens(200)
SEGMENTS = {"ratio": 0.75, "segment": 64, "evict_at": -1}
both_depths = pytest.mark.parametrize("depth", [1, 2])


def answered(engine, *request, **fields):
    client = engine.add(*request, **fields)
    engine.drain()
    assert_ended_well(engine)
    return client.report


@pytest.mark.parametrize(
    ("full", "window", "widths"), [(8, 4, [8, 4]), (10, 11, [10, 6, 5]), (1, 3, [1, 1, 1, 1])]
)
def test_full_layers_are_one_group_and_the_widest(full, window, widths):
    spec = AttentionSpec(block_size=16, num_kv_heads=2, head_size=32, dtype=torch.float32)
    kinds = [SlidingWindowManager.layer_config(spec, sliding_window=64)] * window
    kinds += [ArenaManager.layer_config(spec)] * full
    config = SimpleNamespace(scheduler_config=SimpleNamespace(disable_hybrid_kv_cache_manager=0))
    groups = CacheGroups().get_kv_cache_groups(config, dict(enumerate(kinds)))
    assert [len(group.layer_names) for group in groups] == widths
    assert groups[0].manager_cls is ArenaManager


@both_depths
@pytest.mark.parametrize(
    ("model", "point", "reused"),
    [("window", 192, 192), ("recurrent", 192, 192), ("eagle", 200, 192)],
)
def test_second_question_goes_on_from_the_last_whole_block(start, depth, model, point, reused):
    engine, options = start(blocks=80, depth=depth, model=model), SEGMENTS | {"evict_at": 200}
    first, second = (
        answered(engine, [*DOCUMENT, 0, *random_tokens(50, seed)], 4, options) for seed in (1, 2)
    )
    assert (first["tokens"], first["reused_tokens"]) == (point, 0)
    assert (second["tokens"], second["reused_tokens"]) == (point, reused)


@pytest.mark.parametrize("model", ["window", "recurrent"])
def test_arena_whose_other_groups_were_reclaimed_gives_way_to_an_earlier_one(start, model):
    engine, options = start(blocks=80, depth=1, model=model), SEGMENTS | {"evict_at": 192}
    answered(engine, DOCUMENT, 2, options)
    border = engine.clients["0"].request.block_hashes[192 // 16 - 1]
    engine.pool.evict_blocks(
        {block.block_id for block in engine.pool.get_cached_block(border, [1])}
    )
    assert answered(engine, DOCUMENT, 2, options)["reused_tokens"] == 128
    assert answered(engine, DOCUMENT, 2, options)["reused_tokens"] == 192


@both_depths
@pytest.mark.parametrize("model", ["window", "eagle window"])
def test_replay_has_scratch_blocks_in_each_window_group(start, depth, model):
    engine = start(blocks=80, depth=depth, model=model)
    assert answered(engine, DOCUMENT, 4, SEGMENTS | {"preset": "documents"})["applied"]
    assert engine.events["replay"] == 3


def test_admission_counts_the_other_groups(start):
    answered(start(blocks=20, depth=1), DOCUMENT, 4, SEGMENTS)
    with pytest.raises(OptionError, match="blocks at its peak"):
        start(blocks=20, depth=1, model="window").add(DOCUMENT, 4, SEGMENTS)


@pytest.fixture
def recurrent(start, monkeypatch, drafter, caching, depth):
    """Starts an engine with so many blocks. As in a model, each draft has a state of its own."""
    with_drafts = partial(MambaManager.layer_config, num_speculative_blocks=DRAFTS * bool(drafter))
    monkeypatch.setattr(MambaManager, "layer_config", with_drafts)
    return partial(start, depth=depth, caching=caching, model=f"recurrent {drafter}")


@both_depths
@pytest.mark.parametrize("caching", [False, True])
@pytest.mark.parametrize("drafter", ["", "ngram", "eagle"])
def test_vllm_s_smallest_pool_serves_the_longest_plain_request(recurrent, drafter, caching):
    scheduler = recurrent(100).scheduler
    config, longest = scheduler.vllm_config, scheduler.max_model_len
    _, *others = scheduler.kv_cache_config.kv_cache_groups
    blocks = longest // 16 + sum(each.max_allocated_blocks_per_request(config) for each in others)
    blocks += caching and drafter == "eagle"  # The state that lags behind the draft's long blocks.
    for output in (1, 10, 16, 40):
        answered(recurrent(blocks), random_tokens(longest - output), output)


@both_depths
@pytest.mark.parametrize("caching", [False, True])
@pytest.mark.parametrize("drafter", ["", "ngram", "eagle"])
@pytest.mark.parametrize("options", [None, SEGMENTS, recent(0.5), {"max_entries": 64}])
@pytest.mark.parametrize(("prompt", "output"), [(193, 8), (180, 33)])
def test_request_ends_in_the_smallest_pool_that_admits_it(recurrent, options, prompt, output):
    request = DOCUMENT[:prompt], output, options

    def admits(blocks):
        try:
            recurrent(blocks, chunk=64).add(*request)
        except OptionError:
            return False
        return True

    report = answered(recurrent(bisect_left(range(64), True, key=admits), chunk=64), *request)
    assert options is None or report["applied"]


@both_depths
@pytest.mark.parametrize("model", ["ngram", "eagle"])
@pytest.mark.parametrize("proposal", [{"window": 4}, {"proposal": "knorm"}])
def test_capped_request_speculates_between_its_windows(start, depth, model, proposal):
    engine = start(blocks=40, depth=depth, model=model)
    report = answered(engine, DOCUMENT[:10], 200, {"max_entries": 64} | proposal)
    assert report["evictions"] == 10
    assert engine.events["accepted after an eviction"] > 20 < engine.events["rejected draft"]


@both_depths
def test_newcomer_with_one_token_to_score_is_not_padded_with_drafts(start, depth):
    engine = start(blocks=40, depth=depth, model="ngram")
    engine.add(DOCUMENT[:10], 50)
    engine.run(3)
    assert answered(engine, [7], 80, {"max_entries": 64})["evictions"] == 1


def test_two_images_never_share_an_arena(start):
    """The point lies in the image's first block, which no block hash covers."""
    engine, options = start(blocks=60, depth=1, model="images"), recent(0.75, evict_at=74)
    reports = [
        answered(engine, DOCUMENT, 2, options, images=[(name, (70, 100))])
        for name in ("cat", "dog", "cat")
    ]
    assert [report["reused"] for report in reports] == [False, False, True]


@both_depths
def test_segments_that_wait_for_the_encoder_do_not_block_each_other(start, depth):
    """Each holds an image from its first segment, and needs another for its second."""
    engine = start(blocks=80, depth=depth, model="images")
    for name in "ab":
        images = [(f"{name}1", (50, 80)), (f"{name}2", (90, 120))]
        engine.add(DOCUMENT, 2, SEGMENTS, salt=name, images=images)
    engine.drain()
    assert_ended_well(engine)


@both_depths
def test_request_that_waits_to_score_keeps_no_image_from_the_one_that_scores(start, depth):
    """The second has begun its image, and the first needs the encoder's room for its own."""
    engine = start(blocks=80, depth=depth, chunk=64, model="images")
    engine.scheduler.blocks.scoring.lane_columns = 1
    engine.scheduler.scheduler_config.long_prefill_token_threshold = 32
    engine.add(DOCUMENT, 2, recent(0.5, window="all"), images=[("a", (40, 90))])
    engine.add(DOCUMENT[:100], 2, recent(0.5, window=70), salt="b", images=[("b", (5, 55))])
    engine.drain()
    assert_ended_well(engine)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"proposal": "echo"}, "all of their media in one step"),
        ({"preset": "documents"}, "cannot do for images"),
    ],
)
def test_media_that_probes_cannot_take_are_refused(start, options, cause):
    engine = start(blocks=80, depth=1, model="images")
    with pytest.raises(OptionError, match=cause):
        engine.add(DOCUMENT, 2, SEGMENTS | options, images=[("a", (30, 80)), ("b", (90, 140))])


def test_media_that_no_probes_can_take_are_scored_by_the_last_queries(start):
    engine, images = start(blocks=80, depth=1, model="images"), [("a", (30, 80)), ("b", (90, 140))]
    report = answered(engine, DOCUMENT, 2, SEGMENTS, images=images)
    assert (report["applied"], report["reason_code"]) == (True, "method_changed")
    assert report["options"]["proposal"] == "min_var_harmonic"


@both_depths
@pytest.mark.parametrize("model", ["unbroken images", "eagle window unbroken images"])
@pytest.mark.parametrize(
    "options", [SEGMENTS | {"evict_from": 16}, recent(0.5, evict_at=130), {"max_entries": 64}]
)
def test_no_step_ends_inside_an_image_whose_tokens_see_each_other(start, depth, model, options):
    engine = start(blocks=80, depth=depth, chunk=128, model=model)
    images = [("cat", (10, 40)), ("dog", (60, 90)), ("owl", (128, 150))]
    engine.add(random_tokens(100, seed=1), 30)
    assert answered(engine, DOCUMENT, 20, options, images=images)["applied"]
