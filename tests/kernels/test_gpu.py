"""What the Triton kernels must do beyond the matrix that both families share."""

import mmap
import re
from dataclasses import replace
from math import prod
from pathlib import Path

import pytest
import torch
from triton.runtime.jit import JITFunction

from probkv_vllm.checks import graphs
from probkv_vllm.checks.cases import build, magnified
from probkv_vllm.checks.compiling import compiling_for, launch_all
from probkv_vllm.checks.kernels import CHECKS
from probkv_vllm.checks.rows import LONG_ROWS, PROBED_ROWS, Row, Shape, echo, replay
from probkv_vllm.kernels import gpu
from probkv_vllm.kernels.gpu import attending, division, spec
from probkv_vllm.kernels.gpu.storage import clear_last_pages
from probkv_vllm.kernels.layout import Pool

SMALL = Shape(kv_heads=2, group=3, head_size=16)
ATTENTION = ("decode", "prefill", "score", "probe")
MAP_NORESERVE = 0x4000  # Linux's; Python names it from 3.13.


@pytest.mark.parametrize("tiles", [(128, 32), (64, 16), (16, 16)])
def test_a_gpus_tiles_give_the_same_attention(tiles, interpreter, fresh_specs, monkeypatch):
    monkeypatch.setattr(spec, "_tiles", lambda *_: spec.Tiles(*tiles, warps=4, stages=1))
    rows = [
        Row(1, 180, (16, 150), (70,), scored=1),
        Row(47, 260, (32, 141), (135,), scored=45, segments=40, probed=echo(213, 260)),
        Row(25, 60, scored=9, unscored_prefix=16),
    ]
    case = build(replace(SMALL, kv_heads=1), torch.float32, interpreter, rows)
    for name in ATTENTION:
        assert CHECKS[name](gpu, case).passed, name


@pytest.mark.parametrize("shape", [Shape(1, 16, 256, softcap=5.0), Shape(2, 5, 96, block_size=48)])
def test_the_widest_heads_and_groups_match_the_reference(shape, gpu_device):
    rows = [
        Row(1, 150, (48, 101), (30, 0), scored=1),
        Row(11, 120, (0, 99), (17,), scored=9, segments=3, probed=echo(109, 120)),
    ]
    case = build(shape, torch.bfloat16, gpu_device, rows)
    for name, check in CHECKS.items():
        assert check(gpu, case).passed, name


def test_decode_merges_uneven_splits(gpu_device):
    rows = [Row(1, 4400, (16, 300), (270, 0)), *LONG_ROWS]
    assert CHECKS["decode"](gpu, build(SMALL, torch.float32, gpu_device, rows)).passed


@pytest.mark.parametrize("kernel", ["probe", "probe, maximum"])
def test_probes_cross_many_tiles(kernel, gpu_device):
    assert CHECKS[kernel](gpu, build(SMALL, torch.float32, gpu_device, PROBED_ROWS)).passed


def test_a_padding_row_ignores_the_live_state_that_it_names(gpu_device):
    case = build(SMALL, torch.float32, gpu_device, [Row(1, 40, (0, 33), (9,)), Row(0, 0)])
    case.batch.states[1] = case.batch.states[0]
    assert CHECKS["decode"](gpu, case).passed


def test_prefill_finds_rows_beyond_its_first_search(interpreter, monkeypatch):
    monkeypatch.setattr(division, "SEARCH_TILE", 2)
    rows = [Row(1, 9), Row(50, 50), Row(0, 0), Row(1, 20), Row(2, 5), Row(43, 44), Row(7, 30)]
    assert CHECKS["prefill"](gpu, build(SMALL, torch.float32, interpreter, rows)).passed


def test_scores_of_long_rows_are_right_and_do_not_depend_on_the_batch(gpu_device):
    rows = [Row(3, 900, (32, 500), (300, 0), scored=3), Row(2, 2300, scored=1)]
    case = magnified(build(SMALL, torch.float32, gpu_device, rows))
    assert CHECKS["score"](gpu, case).passed

    both = replace(case.scoring, sums=torch.zeros_like(case.scoring.sums))
    alone = replace(case.scoring, tasks=case.scoring.tasks[:1])
    for scoring in (both, alone):
        gpu.score(case.pool, case.layer, case.query, case.batch, case.logits, scoring)
    own = alone.sums != 0
    assert own.any()
    assert torch.equal(alone.sums[own], both.sums[own])


def far_away(case):
    """The case at the end of a pool of over 2^31 slots, or on a GPU of over 2^31 numbers."""
    near, geometry = case.pool.entries, case.pool.geometry
    skipped = 2**31 // (near[0].numel() if near.is_cuda else geometry.slots_per_block) + 1
    size = (skipped + len(near), *near.shape[1:])
    if near.is_cuda:
        entries = near.new_empty(size)
    else:
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | MAP_NORESERVE
        memory = mmap.mmap(-1, prod(size) * near.itemsize, flags)
        entries = torch.frombuffer(memory, dtype=near.dtype).view(size)
    entries[skipped:] = near
    packed = replace(case.batch.packed, arenas=case.batch.packed.arenas + skipped)
    batch = replace(case.batch, block_table=case.batch.block_table + skipped, packed=packed)
    return replace(case, pool=Pool.over(entries, geometry), batch=batch)


def test_attention_reads_slots_past_2_to_the_31(gpu_device):
    rows = [
        Row(1, 50, (16, 41), (20, 3)),
        Row(5, 50, (0, 37), (7, 30), scored=4, segments=3, probed=replay(38, 45, 5)),
    ]
    case = far_away(build(SMALL, torch.float16, gpu_device, rows))
    for name in ATTENTION:
        assert CHECKS[name](gpu, case).passed, name


def test_entries_are_written_measured_and_packed_past_2_to_the_31(gpu_device):
    pool = far_away(build(SMALL, torch.float16, gpu_device, [Row(1, 1)])).pool
    last, per_block = len(pool.entries) - 1, pool.geometry.slots_per_block

    def one(value):
        return torch.tensor([value], device=gpu_device)

    key, value = (pool.entries.new_full((1, 2, 16), fill) for fill in (2.0, 3.0))
    gpu.write(pool, 0, key, value, one(last * SMALL.block_size + 5))
    gpu.pack(pool, one(last * per_block + 5), one((last - 1) * per_block + 1), one(0.5), one(99))
    assert gpu.norms(pool, one((last - 1) * per_block + 1)) == (8, 12)
    assert (pool.exact.log_weights[last - 1, 1], pool.exact.origins[last - 1, 1]) == (0.5, 99)


def test_clearing_zeroes_only_the_end_of_each_prefills_last_page(gpu_device):
    rows = [Row(1, 5), Row(3, 51), Row(2, 48), Row(0, 0)]
    case = build(Shape(3, 1, 80, block_size=48), torch.float16, gpu_device, rows)
    exact = case.pool.entries.clone()
    exact.unflatten(1, (-1, 3, 48))[case.batch.block_table[1, 1], :, :, 3:] = 0
    clear_last_pages(case.pool, case.batch)
    assert torch.equal(case.pool.entries.view(torch.int16), exact.view(torch.int16))


def test_only_one_file_works_out_addresses_in_the_pool():
    layout = re.compile(
        r"shape\.(slots_per_block|origins_stride|log_weights_stride)|entries \+ \(?(slots|places)"
    )
    files = Path(gpu.__file__).parent.rglob("*.py")
    assert [file.name for file in files if layout.search(file.read_text())] == ["slots.py"]


def test_decode_survives_capture_and_replay(gpu_device, monkeypatch):
    def capture_launches(work):
        """A CUDA graph's likeness: the same kernels, grids and arguments, and no Python."""
        launches = []
        with monkeypatch.context() as patch:
            patch.setattr(JITFunction, "run", lambda *args, **kw: launches.append((args, kw)))
            work()
        return lambda: [JITFunction.run(*args, **kw) for args, kw in launches]

    if gpu_device.type == "cpu":
        monkeypatch.setattr(graphs, "capture", capture_launches)
    case = build(SMALL, torch.float32, gpu_device, LONG_ROWS)
    assert graphs.check_replay(gpu, case).passed


def test_every_batch_size_and_pool_shares_one_bounded_scratch(fresh_specs, monkeypatch):
    seen = {}

    def record(kernel, *args, **_):
        if kernel is attending._attend:
            seen[id(args[4])] = sum(each.nbytes for each in args[4])

    monkeypatch.setattr(spec, "INTERPRETED_PROGRAMS", 132)  # an H200's multiprocessors
    # A meta tensor has no values, so a launcher that waited for one would raise.
    with compiling_for("sm_90"), monkeypatch.context() as patch:
        patch.setattr(JITFunction, "run", record)
        for rows in (2048, 128, 2):
            launch_all(Shape(kv_heads=8, group=16, head_size=128), torch.bfloat16, rows=rows)
    assert len(seen) == 2  # decode's and prefill's
    assert sum(seen.values()) < 56 << 20
