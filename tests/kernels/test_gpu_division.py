"""How the Triton kernels divide a step: right however it is cut, evenly, and reading entries once.

Work is counted in the interpreter, as the entries that each program loads.
"""

from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from triton.runtime.interpreter import InterpreterBuilder
from triton.runtime.jit import JITFunction

from probkv_vllm.checks.cases import build
from probkv_vllm.checks.kernels import CHECKS
from probkv_vllm.checks.rows import LONG_ROWS, SHARING_ROWS, Row, Shape
from probkv_vllm.kernels import gpu
from probkv_vllm.kernels.gpu import bundles, division, spec
from probkv_vllm.kernels.gpu.divider import Divider
from probkv_vllm.kernels.gpu.spec import Tuning

SMALL = Shape(kv_heads=2, group=4, head_size=16)
PROGRAMS = spec.INTERPRETED_PROGRAMS
# Like `SHARING_ROWS`. One of these ends inside the blocks that the others share.
SHARING_PLAIN_ROWS = (
    Row(1, 900),
    Row(1, 800, shares=(0, 49)),
    Row(1, 50, (0, 45), (30,)),
    Row(1, 700),
    Row(1, 529, shares=(0, 33)),
    Row(1, 600, shares=(0, 2)),
    *(Row(1, 850 + 17 * n, shares=(0, 50 + n)) for n in range(4)),
    Row(0, 0),
)


def divided(case, kernel, **tuning):
    divider = Divider(len(case.rows), case.query, case.logits, Tuning(**tuning))
    return SimpleNamespace(**{kernel: getattr(divider, kernel)(case.pool, case.batch)})


def loads(case, kernel, **tuning):
    """Check the kernel, and count the entries that each program has loaded."""
    counts, load, entries = Counter(), InterpreterBuilder.create_masked_load, case.pool.entries

    def counted(builder, pointers, mask, *rest):
        offsets = pointers.data.astype("int64") - entries.data_ptr()
        if offsets.ndim == 2:
            numbers = mask.data & (offsets >= 0) & (offsets < entries.nbytes)
            counts[builder.grid_idx] += int(numbers.sum()) / entries.shape[2]
        return load(builder, pointers, mask, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(InterpreterBuilder, "create_masked_load", counted)
        assert CHECKS[kernel](divided(case, kernel, **tuning), case).passed
    return [count for count in counts.values() if count]


def held(case):
    return sum(len(head.keys) for heads in case.heads for head in heads)


@pytest.mark.parametrize(("kernel", "queries"), [("decode", 1), ("prefill", 4)])
@pytest.mark.parametrize("segments", [1, 20])
def test_one_long_head_is_shared_evenly_among_all_programs(kernel, queries, segments, interpreter):
    rows = [Row(queries, 48, (0, 32), (6000, 40), segments=segments), Row(queries, 100)]
    case = build(SMALL, torch.float32, interpreter, rows)
    counts = loads(case, kernel)
    assert sum(counts) == held(case)
    assert max(counts) < 1.2 * held(case) / PROGRAMS


def test_drafts_read_the_entries_once(interpreter):
    case = build(replace(SMALL, drafts=4), torch.float32, interpreter, LONG_ROWS[:2])
    assert sum(loads(case, "decode")) == held(case)


@pytest.mark.parametrize(("kernel", "queries"), [("decode", 1), ("prefill", 9)])
def test_a_window_reads_only_what_it_sees(kernel, queries, interpreter):
    case = build(replace(SMALL, window=700), torch.float32, interpreter, [Row(queries, 3000)])
    assert sum(loads(case, kernel)) == SMALL.kv_heads * (699 + queries)


@pytest.mark.parametrize(
    ("tuning", "reads"), [({}, 2), ({"decode_pairs": 32}, 1), ({"bundles": False}, 6)]
)
def test_a_bundle_reads_its_shared_arenas_once(tuning, reads, interpreter):
    document = Row(1, 40, (0, 32), (300, 90), segments=4)
    question = Row(1, 45, (0, 32), (5, 2), shares=(0, 4))
    case = build(
        replace(SMALL, kv_heads=1), torch.float32, interpreter, [document, *[question] * 5]
    )
    assert sum(loads(case, "decode", **tuning)) == held(case) - (6 - reads) * 300


def test_plain_rows_read_their_shared_blocks_once_for_each_bundle(interpreter):
    rows = [Row(1, 700), *[Row(1, 660, shares=(0, 40))] * 5]
    case = build(replace(SMALL, kv_heads=1), torch.float32, interpreter, rows)
    assert sum(loads(case, "decode")) == held(case) - 4 * 640


def test_a_block_that_holds_a_query_is_not_read_for_a_whole_bundle(gpu_device):
    """The shorter row's first query must not see its draft."""
    rows = [Row(1, 600), Row(1, 575, shares=(0, 35))]
    case = build(replace(SMALL, drafts=1), torch.float32, gpu_device, rows)
    case.batch.block_table[1, 35] = case.batch.block_table[0, 35]
    outputs = [torch.zeros_like(case.query) for _ in range(2)]
    for bundled, out in enumerate(outputs):
        attend = divided(case, "decode", bundles=bundled).decode
        attend(case.pool, case.layer, case.query, case.batch, case.logits, out)
    torch.testing.assert_close(*outputs)


@pytest.mark.parametrize("rows", [SHARING_ROWS, SHARING_PLAIN_ROWS], ids=["chains", "plain"])
@pytest.mark.parametrize("shape", [Shape(2, 3, 16, sinks=True), Shape(1, 2, 16, drafts=1)])
def test_rows_may_share_any_part_of_their_prefixes(shape, rows, gpu_device, monkeypatch):
    if gpu_device.type == "cpu":
        monkeypatch.setattr(bundles, "SEARCH_TILE", 4)
        monkeypatch.setattr(division, "SEARCH_TILE", 4)
    assert CHECKS["decode"](gpu, build(shape, torch.float32, gpu_device, rows)).passed


def test_a_row_of_nan_does_not_reach_the_rest_of_its_bundle(gpu_device):
    rows = [Row(1, 40, (0, 32), (9,)), Row(1, 40, (0, 32), segments=0, shares=(0, 1))]
    case = build(SMALL, torch.float32, gpu_device, rows)
    case.pool.entries[case.batch.block_table[1, 2]] = torch.nan
    out = torch.zeros_like(case.query)
    gpu.decode(case.pool, case.layer, case.query, case.batch, case.logits, out)
    assert out[0].isfinite().all() and out[1].isnan().all()


@st.composite
def prefill_rows(draw):
    queries, packed = draw(st.integers(2, 70)), st.integers(0, 600)
    length, runs = 32 + queries + draw(st.integers(0, 400)), draw(st.tuples(packed, packed))
    return Row(queries, length, (0, 32), runs, segments=draw(st.integers(1, 20)))


@settings(max_examples=10, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(prefill_rows(), min_size=1, max_size=2),
    window=st.just(0) | st.integers(1, 300),
    tuning=st.fixed_dictionaries(
        {"waves": st.integers(1, 3), "cut_below": st.sampled_from([0, 9])}
    ),
)
def test_prefill_is_right_however_it_is_cut(rows, window, tuning, gpu_device):
    shape = replace(SMALL, window=window, sinks=True, images=True)
    case = build(shape, torch.float32, gpu_device, rows)
    assert CHECKS["prefill"](divided(case, "prefill", **tuning), case).passed


def test_a_division_made_for_shorter_rows_still_gives_the_right_attention(gpu_device):
    case = build(SMALL, torch.float32, gpu_device, [Row(1, 1500), Row(1, 900)])
    earlier = replace(case, batch=replace(case.batch, seq_lens=case.batch.seq_lens // 2))
    assert CHECKS["decode"](divided(earlier, "decode"), case).passed


@pytest.mark.parametrize(
    ("kernel", "queries", "tuning", "expected"),
    [
        ("decode", 1, {}, ["_attend", "_merge"]),
        ("prefill", 9, {}, ["_attend", "_merge"]),
        ("prefill", 9, {"cut_below": 0}, ["_attend"]),
    ],
)
def test_a_divided_layer_takes_at_most_two_launches_unless_it_may_be_quantised(
    kernel, queries, tuning, expected, interpreter, monkeypatch
):
    case = build(SMALL, torch.float32, interpreter, [Row(queries, 20)])
    attend, names = getattr(divided(case, kernel, **tuning), kernel), []
    monkeypatch.setattr(JITFunction, "run", lambda own, *_, **__: names.append(own.__name__))
    for quantised in (False, True):
        batch = replace(case.batch, may_be_quantised=quantised)
        attend(case.pool, case.layer, case.query, batch, case.logits, case.query)
    second_walk = ["_attend"] * (kernel == "prefill")
    assert names == [*expected, "_rotate_queries", *second_walk, *expected, "_join"]
