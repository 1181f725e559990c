"""What the CPU kernels must do beyond the matrix that both families share."""

import mmap
from dataclasses import replace

import pytest
import torch

from probkv_vllm.checks.cases import build
from probkv_vllm.checks.kernels import CHECKS
from probkv_vllm.checks.rows import PROBED_ROWS, Row, Shape
from probkv_vllm.kernels import cpu
from probkv_vllm.kernels.cpu import decoding, probing, scoring, views
from probkv_vllm.kernels.cpu.codegen import runtime
from probkv_vllm.kernels.layout import Pool

# The matrix compiles these two as well.
GROUPED = Shape(kv_heads=2, group=3, head_size=64), torch.bfloat16
EXACT = Shape(kv_heads=2, group=7, head_size=24), torch.float32
LONG_ROWS = [
    Row(1, 5000, (32, 4990), (4500, 2)),
    Row(1, 5000, (0, 4990), (4700, 90), segments=300),
    Row(1, 2049, scored=1),
    Row(90, 700, (16, 300), (210, 0), scored=75),
]
MAP_NORESERVE = 0x4000  # Linux's; Python names it from 3.13.


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def attend(case):
    out = torch.zeros_like(case.query)
    for kernel in (cpu.decode, cpu.prefill):
        kernel(case.pool, case.layer, case.query, case.batch, case.logits, out)
    return out


@pytest.mark.parametrize("kernel", ["decode", "prefill", "score"])
@pytest.mark.parametrize("threads", [1, 3])
def test_long_heads_are_shared_among_threads(kernel, threads, set_threads):
    case = build(*EXACT, rows=LONG_ROWS)
    set_threads(threads)
    assert CHECKS[kernel](cpu, case).passed


@pytest.mark.parametrize("kernel", ["probe", "probe, maximum"])
@pytest.mark.parametrize(("threads", "kept_tiles"), [(1, 256), (3, 256), (3, 1)])
def test_probes_are_shared_among_threads(kernel, threads, kept_tiles, set_threads, monkeypatch):
    monkeypatch.setattr(probing, "KEPT_TILES", kept_tiles)
    set_threads(threads)
    case = build(*EXACT, rows=PROBED_ROWS)
    first, *others = (CHECKS[kernel](cpu, case) for _ in range(3))
    assert first.passed
    assert others == [first, first]


def test_a_very_long_head_takes_longer_parts():
    entries = decoding.MOST_PIECES * decoding.SHORTEST_PIECE + 777
    case = build(*EXACT, rows=[Row(1, 40, (0, 32), (entries, 5))])
    assert CHECKS["decode"](cpu, case).passed


def test_neither_threads_nor_company_change_a_bit(set_threads):
    crowded, alone = build(*EXACT, rows=LONG_ROWS), build(*EXACT, rows=LONG_ROWS[:1])
    alone.query.copy_(crowded.query[:1])
    set_threads(3)
    threaded = attend(crowded)
    set_threads(1)
    assert torch.equal(attend(crowded), threaded)
    assert torch.equal(attend(alone), threaded[:1])


def test_without_openmp_one_thread_does_everything(monkeypatch, set_threads):
    monkeypatch.setattr(runtime, "openmp_parallel", lambda: None)
    set_threads(2)
    assert CHECKS["decode"](cpu, build(*EXACT)).passed


def test_score_recomputes_the_tiles_that_it_cannot_keep(monkeypatch):
    monkeypatch.setattr(scoring, "KEPT_TILES", 2)
    assert CHECKS["score"](cpu, build(*EXACT, rows=LONG_ROWS)).passed


@pytest.mark.parametrize(
    ("lanes", "kernel", "group", "head_size"),
    [(16, "decode", 4, 128), (16, "score", 2, 32), (4, "decode", 2, 16), (4, "prefill", 2, 16)],
)
def test_the_vectors_of_avx512_and_neon_are_right_too(lanes, kernel, group, head_size, monkeypatch):
    monkeypatch.setattr(views, "NATIVE_LANES", lanes)
    monkeypatch.setattr(views, "DOTS_BFLOAT16", False)
    assert CHECKS[kernel](cpu, build(Shape(2, group, head_size), torch.bfloat16)).passed


@pytest.mark.parametrize("kernel", ["decode", "prefill", "score"])
def test_bfloat16_heads_may_be_narrower_than_a_register(kernel):
    assert CHECKS[kernel](cpu, build(EXACT[0], torch.bfloat16, rows=LONG_ROWS)).passed


def test_bfloat16_outputs_round_to_the_nearest_even():
    case = build(*GROUPED, rows=[Row(1, 2)])
    case.query.zero_()
    means = torch.stack([head.values.float().mean(0) for head in case.heads[0]])
    assert torch.equal(attend(case)[0, :: case.shape.group], means.bfloat16())


def test_a_padding_row_ignores_the_live_state_that_it_names():
    case = build(*EXACT, rows=[Row(1, 20, (0, 16), (40,)), Row(0, 0)])
    case.batch.states[1] = case.batch.states[0]
    assert CHECKS["decode"](cpu, case).passed


def test_slots_may_pass_two_to_the_31():
    case = build(*EXACT)
    entries, geometry = case.pool.entries, case.pool.geometry
    skipped = 2**31 // geometry.slots_per_block + 1
    size = (skipped + len(entries)) * entries[0].nbytes
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | MAP_NORESERVE)
    huge = torch.frombuffer(memory, dtype=entries.dtype).view(-1, *entries.shape[1:])
    huge[skipped:] = entries
    case.batch.block_table.add_(skipped)
    case.batch.packed.arenas.add_(skipped)
    for kernel in ("decode", "prefill", "score", "probe"):
        assert CHECKS[kernel](cpu, replace(case, pool=Pool.over(huge, geometry))).passed


def test_write_norms_and_pack_take_many_tickets():
    case = build(*EXACT, rows=[Row(1, 800)])
    pool, geometry = case.pool, case.pool.geometry
    key, value = torch.randn(2, 700, 2, 24, generator=torch.Generator().manual_seed(0))
    tokens = torch.arange(700)
    cpu.write(pool, 0, key, value, tokens)
    sources = tokens // 16 * geometry.slots_per_block + tokens % 16
    blocks, offsets = 44 + tokens // geometry.exact.per_block, tokens % geometry.exact.per_block
    targets = blocks * geometry.slots_per_block + offsets
    cpu.pack(pool, sources, targets, tokens.float(), tokens)
    exact = key[:, 0].norm(dim=1), value[:, 0].norm(dim=1)
    torch.testing.assert_close(cpu.norms(pool, targets), exact)
    assert torch.equal(pool.exact.origins[blocks, offsets], tokens)


def test_the_wrong_type_is_refused_before_it_becomes_a_pointer():
    case = build(*EXACT)
    with pytest.raises(TypeError, match="float32"):
        attend(replace(case, query=case.query.half()))
    with pytest.raises(TypeError, match="int32"):
        attend(replace(case, batch=replace(case.batch, seq_lens=case.batch.seq_lens.long())))


@pytest.mark.parametrize(
    ("head_size", "dtype", "message"), [(12, torch.float32, "by 8"), (16, torch.float64, "float64")]
)
def test_an_unsupported_pool_is_refused(head_size, dtype, message):
    with pytest.raises(ValueError, match=message):
        attend(build(Shape(1, 1, head_size), dtype))
