"""The benchmarks without a server compare like with like. Their speeds are not tested."""

import json
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from probkv_vllm.cli import main
from probkv_vllm.engine.worker import native
from probkv_vllm.kernels import cpu, gpu
from probkv_vllm.kernels.gpu.interpreter import interpreting
from probkv_vllm.kernels.layout import Logits
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.tools.bench import attention, eviction, pools, timing
from probkv_vllm.tools.bench.attention import Workload
from probkv_vllm.tools.bench.pools import Step

CPU = torch.device("cpu")
SMALL = ["--device=cpu", "--requests=2", "--entries=256", "--megabytes=1", "--rounds=1"]


def attended(pool, layer, batch, row, head):
    """The slots that the layout gives a head, walked here without the kernels."""
    geometry, tables, state = pool.geometry, batch.packed, batch.states[row]
    size, per_block = geometry.block_size, geometry.exact.per_block
    positions = torch.arange(int(tables.holes[state, 1]), int(batch.seq_lens[row]))
    page = (layer * geometry.kv_heads + head) * size + positions % size
    slots, start = [batch.block_table[row, positions // size] * geometry.slots_per_block + page], 0
    for end, shift in tables.runs[state, layer, head, : tables.segments[state]].tolist():
        index, start = torch.arange(start, end) + shift, end
        blocks = tables.arenas[state, index // per_block]
        slots.append(blocks * geometry.slots_per_block + index % per_block)
    return torch.cat(slots)


@settings(max_examples=15)
@given(
    rows=st.integers(1, 3),
    queries=st.integers(1, 40),
    blocks=st.integers(3, 20),
    run=st.integers(4, 99),
)
def test_every_contender_reads_as_many_distinct_entries(rows, queries, blocks, run):
    step, reads = Step(rows, queries, 16 * blocks), []

    def spy(pool, layer, query, batch, *_):
        if layer == 0:
            reads.append((pool.geometry.block_size, int(batch.packed.segments.max())))
        slots = [attended(pool, layer, batch, row, head) for row in range(rows) for head in (0, 1)]
        assert len(torch.cat(slots).unique()) == sum(map(len, slots)) == 2 * rows * step.entries
        assert torch.cat(slots).max() < len(pool.entries.flatten(0, 1))
        assert batch.query_starts.diff().tolist() == [queries] * rows

    kernels = SimpleNamespace(decode=spy, prefill=spy, score=None)
    contest = attention.Contest(kernels, CPU, (2, 3, 256), step, Workload(megabytes=1, run=run))
    with patch.object(native.NativePrefill, "for_step", lambda *_: spy):
        contest.add_vllm()
    for name in ("paged", "packed", "uneven", "chained", "vllm"):
        dict(contest.contenders)[name]()
    chain = max(-(-step.packed // run), 1)
    assert reads == [(16, 0), (16, 1), (16, 1), (16, chain), (64, 0)]


def test_a_variant_of_the_triton_kernels_gives_the_same_result():
    workload = Workload(megabytes=1, run=100, variants=({"waves": 2, "bundles": 0},))
    with interpreting():
        contest, outputs = attention.Contest(gpu, CPU, (2, 3, 64), Step(2, 1, 512), workload), []
        for name in ("chained", "waves=2,bundles=0"):
            contest._out.zero_()
            dict(contest.contenders)[name]()
            outputs.append(contest._out.clone())
    assert outputs[0].any()
    torch.testing.assert_close(*outputs, atol=0.01, rtol=0.02)


def test_torchs_attention_gives_the_same_result():
    step, geometry, random = Step(2, 1, 256), Geometry(2, 2, 64, 16, 2, 2), torch.Generator()
    pool, blocks = pools.full_pool(geometry, step, 1, torch.bfloat16, CPU, random)
    batch = pools.paged_batch(geometry, blocks, step)
    query, out = torch.randn(2, 2, 6, 64, generator=random).bfloat16()
    cpu.decode(pool, 1, query, batch, Logits(64**-0.5), out)
    theirs = attention.gather_sdpa(pool, 1, query, batch.block_table)
    torch.testing.assert_close(out, theirs, atol=0.01, rtol=0.02)


def test_chosen_steps_are_timed_in_microseconds(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(attention, "GPU_SHAPE", (2, 3, 64))
    flags = ["--device=cpu", "--megabytes=1", "--rounds=1", f"--json={tmp_path / 'out.json'}"]
    assert main(["bench", "kernels", "--steps", "2x1x256", "1x20x64", *flags]) == 0
    decode, prefill = json.loads((tmp_path / "out.json").read_text())["measurements"]
    assert decode["packed"] == pytest.approx(2 * 256 * 0.512 / decode["microseconds"]["packed"])
    assert prefill["step"] == [1, 20, 64] and prefill["gather_sdpa"] is None
    assert f"{prefill['microseconds']['score']:,.1f}" in capsys.readouterr().out


def test_it_prints_a_table_and_writes_json(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(attention, "CPU_SHAPES", [(2, 3, 64)])
    assert main(["bench", "kernels", *SMALL, f"--json={tmp_path / 'out.json'}"]) == 0
    assert "2 × 3 × 64" in capsys.readouterr().out
    results = json.loads((tmp_path / "out.json").read_text())
    assert (results["format"], results["version"]) == ("probkv-bench-kernels", 1)
    assert results["measurements"][0]["packed"] > 0


REPORT = {"kept_per_head": [[10, 30], [0, 0]]}


@pytest.mark.parametrize(
    "saved", [REPORT, {"kv_compression": REPORT}, {"choices": [{"kv_compression": REPORT}]}]
)
def test_uneven_heads_copy_a_real_evictions(tmp_path, saved):
    (tmp_path / "response.json").write_text(json.dumps(saved))
    heads = pools.read_heads(tmp_path / "response.json")
    runs = pools.unevenly(torch.full((1, 3, 2), 100), heads, torch.Generator())
    assert runs.tolist() == [[[50, 150], [100, 100], [50, 150]]]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("kernels --entries 100", "multiple of 16"),
        ("kernels --entries 64 --steps 1x1x64", "one or the other"),
        ("kernels --heads summary.json", '"report": "heads"'),
        ("kernels --device cpu --variants waves=2,bundles=0", "needs a GPU"),
        ("eviction --tokens 1", "too few"),
    ],
)
def test_a_mistake_is_named(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "summary.json").write_text('{"choices": [{"kv_compression": {"applied": true}}]}')
    assert main(["bench", *words.split()]) == 1
    assert message in capsys.readouterr().err


def test_scratch_memory_is_the_most_held_at_once():
    def work():
        held = [torch.empty(1000), torch.empty(500)]
        held.pop()
        held.append(torch.empty(250))

    assert timing.peak_bytes(work, CPU) == 4 * 1500


def test_the_timed_eviction_scores_and_packs_every_layer():
    prefilled = eviction.Prefilled(cpu, CPU, Geometry(3, 2, 64, 16, 2, 2), tokens=400)
    kept = prefilled().kept_per_head
    assert [sum(layer) for layer in kept] == [200] * 3
    assert prefilled().kept_per_head == kept


def test_the_eviction_benchmark_measures_each_length(tmp_path, capsys):
    flags = ["--tokens", "200", "400", "--rounds=1", f"--json={tmp_path / 'out.json'}"]
    assert main(["bench", "eviction", *flags]) == 0
    rows = json.loads((tmp_path / "out.json").read_text())["measurements"]
    assert [row["tokens"] for row in rows] == [200, 400] * 2
    assert f"({rows[1]['seconds'] / rows[0]['seconds']:.1f}×)" in capsys.readouterr().out
