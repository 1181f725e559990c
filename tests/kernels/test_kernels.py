"""Every kernel of both families, against the dense reference."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from probkv_vllm.checks.cases import build, with_rotary
from probkv_vllm.checks.kernels import CHECKS
from probkv_vllm.checks.rows import Probed, Row, Shape, echo, replay
from probkv_vllm.estimator.reference import attention_map, probe_map
from probkv_vllm.kernels import load
from probkv_vllm.kernels.layout import Pool
from probkv_vllm.planning.geometry import Geometry

E4M3, E5M2 = torch.float8_e4m3fn, torch.float8_e5m2
MODELS = {
    "grouped-bfloat16": (Shape(kv_heads=2, group=3, head_size=64), torch.bfloat16),
    "ungrouped-float16": (Shape(kv_heads=2, group=1, head_size=80, block_size=32), torch.float16),
    "capped-float32": (Shape(kv_heads=2, group=7, head_size=24, softcap=5.0), torch.float32),
}
FEATURES = {
    "fp8-sinks-images": (Shape(1, 3, 64, sinks=True, fp8=E4M3, images=True), torch.bfloat16),
    "e5m2-drafts": (Shape(1, 2, 16, softcap=5.0, fp8=E5M2, drafts=3), torch.float32),
    "window": (
        Shape(2, 7, 24, window=21, sinks=True, images=True, drafts=2, spare_slots=32),
        torch.float32,
    ),
}


ATTENTION = ["decode", "prefill", "score", "probe", "probe, maximum"]


@pytest.fixture(params=["cpu", "gpu"])
def family(request):
    """Its kernels, and their device."""
    device = request.getfixturevalue("gpu_device") if request.param == "gpu" else "cpu"
    return load(request.param), device


@st.composite
def rows(draw):
    start = 16 * draw(st.integers(0, 2))
    end = start + draw(st.integers(0, 40))
    packed = st.integers(0, 5) | st.integers(0, 300)
    runs = draw(st.tuples(packed, packed)) if end else (0,)
    tail = draw(st.integers(1, 150))
    queries = draw(st.just(1) | st.integers(1, min(tail, 40)))
    length = end + tail
    segment_start = draw(st.integers(end, length - 1))
    segment_end = draw(st.integers(segment_start + 1, length))
    copy_start = draw(st.sampled_from([segment_start, segment_end]))
    return Row(
        queries,
        length,
        (start, end),
        runs,
        scored=draw(st.integers(1, queries)),
        segments=draw(st.integers(1, 3) | st.integers(1, 80)),
        probed=Probed(draw(st.integers(1, queries)), segment_start, segment_end, copy_start),
    )


@pytest.mark.parametrize("kernel", CHECKS)
@pytest.mark.parametrize("model", MODELS)
def test_a_kernel_matches_the_reference(family, model, kernel):
    kernels, device = family
    result = CHECKS[kernel](kernels, build(*MODELS[model], device))
    assert result.passed, result


@pytest.mark.parametrize(
    ("model", "kernel"),
    [
        *product(["fp8-sinks-images"], [name for name in CHECKS if name != "probe, maximum"]),
        *product(["e5m2-drafts"], ["write", "decode"]),
        *product(["window"], ["write", "decode", "prefill", "score"]),
    ],
)
def test_fp8_sinks_images_drafts_and_windows_match_the_reference(family, model, kernel):
    kernels, device = family
    result = CHECKS[kernel](kernels, build(*FEATURES[model], device))
    assert result.passed, result


def test_a_group_narrower_than_its_blocks_writes_to_the_block_that_it_is_given(family):
    kernels, device = family
    geometry = Geometry(3, 1, 16, 16, 4, 1, spare_slots=16)
    pool = Pool.over(torch.zeros(9, geometry.slots_per_block, 32, device=device), geometry)
    entry = torch.ones(1, 1, 16, device=device)
    kernels.write(pool, 2, entry, entry, torch.tensor([8 * 16 + 5], device=device))
    assert pool.entries.all(-1).nonzero().tolist() == [[8, 2 * 16 + 5]]


@pytest.mark.parametrize("rotary", [None, (8, True), (12, False), (24, False)], ids=str)
def test_probes_are_the_queries_after_any_rotation_or_none(family, rotary):
    kernels, device = family
    rows = [Row(3, 20), Row(19, 40, probed=echo(25, 40)), Row(5, 9, probed=echo(4, 9))]
    case = build(*MODELS["capped-float32"], device, rows)
    case = with_rotary(case, *rotary) if rotary else replace(case, rotary=None)
    assert CHECKS["probe"](kernels, case).passed


@settings(max_examples=15, suppress_health_check=list(HealthCheck))
@given(rows=st.lists(rows(), min_size=1, max_size=2), seed=st.integers(0, 1000))
def test_any_chain_and_segment_match_the_reference(family, rows, seed):
    kernels, device = family
    case = build(*MODELS["capped-float32"], device, rows, seed)
    for name in ATTENTION:
        assert CHECKS[name](kernels, case).passed, name


def probed(kernels, case, **changes):
    probing = replace(case.probing, **{"sums": torch.zeros_like(case.probing.sums), **changes})
    kernels.probe(case.pool, case.layer, case.query, case.rotary, case.batch, case.logits, probing)
    return probing.sums


@pytest.mark.parametrize("maximum", [False, True])
def test_a_replay_in_two_chunks_gives_what_it_does_in_one(family, maximum):
    kernels, device = family
    row = Row(40, 150, (0, 33), (20, 2), segments=4, probed=replay(33, 110, 40))
    case = build(*MODELS["capped-float32"], device, [row])
    batch, early, late = case.batch, 23, case.probing.tasks.clone()
    starts, lengths = batch.query_starts.clamp(max=early), batch.seq_lens - (40 - early)
    first = replace(case, batch=replace(batch, query_starts=starts, seq_lens=lengths))
    late[:, 1] = early
    sums = probed(kernels, first, maximum=maximum)
    probed(kernels, case, tasks=late, sums=sums, maximum=maximum)
    torch.testing.assert_close(sums, probed(kernels, case, maximum=maximum), rtol=1e-5, atol=0)


def test_with_nothing_left_out_the_reference_probes_as_it_attends():
    random = torch.Generator().manual_seed(0)
    query, keys = torch.randn(5, 3, 8, generator=random), torch.randn(20, 8, generator=random)
    log_weights = torch.rand(20, generator=random)
    found = probe_map(query, query, keys, log_weights, slice(4, 12), 12, 0.3, 2.0)
    torch.testing.assert_close(found, attention_map(query, keys, log_weights, 0.3, 2.0)[..., 4:12])


@pytest.mark.parametrize("kernel", ["probe", "probe, maximum"])
def test_the_checks_notice_probes_on_their_own_copy(kernel):
    def mistaken(pool, layer, query, rotary, *rest):
        load("cpu").probe(pool, layer, rotary.apply(query), None, *rest)

    case = build(*MODELS["capped-float32"], rows=[Row(9, 30, probed=echo(21, 30))])
    assert not CHECKS[kernel](SimpleNamespace(probe=mistaken), case).passed


@pytest.mark.parametrize("kernel", ["decode", "prefill", "score"])
def test_the_checks_notice_a_slightly_wrong_scale(kernel):
    def mistaken(pool, layer, query, batch, logits, out):
        logits = logits._replace(scale=1.001 * logits.scale)
        getattr(load("cpu"), kernel)(pool, layer, query, batch, logits, out)

    case = build(*MODELS["capped-float32"])
    assert not CHECKS[kernel](SimpleNamespace(**{kernel: mistaken}), case).passed


@pytest.mark.parametrize("kernel", ATTENTION)
def test_the_checks_notice_a_read_of_the_hole(kernel):
    case = build(*MODELS["capped-float32"])
    case = replace(case, batch=replace(case.batch, states=torch.zeros_like(case.batch.states)))
    assert not CHECKS[kernel](load("cpu"), case).passed
