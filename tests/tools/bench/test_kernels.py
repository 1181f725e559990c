"""The benchmarks without a server compare like with like. Their speeds are not tested."""

import json

import pytest
import torch

from probkv_vllm.cli import main
from probkv_vllm.kernels import cpu
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.tools.bench import eviction, pools, timing
from probkv_vllm.tools.bench import kernels as bench

CPU = torch.device("cpu")
SMALL = ["--device=cpu", "--requests=2", "--entries=256", "--megabytes=1", "--rounds=1"]


def test_every_contender_attends_to_as_many_entries():
    calls = []

    class Spy:
        def decode(self, pool, layer, query, batch, logits, out):
            cpu.decode(pool, layer, query, batch, logits, out)
            assert out.isfinite().all()
            holes, runs = batch.packed.holes[batch.states], batch.packed.lengths[batch.states]
            lengths = (batch.seq_lens - holes[:, 1])[:, None] + runs[:, layer]
            calls.append((int(lengths.sum()), bool(runs.any()), len(lengths.unique()) > 1))
            if not runs.any():
                theirs = bench.gather_sdpa(pool, layer, query, batch.block_table)
                torch.testing.assert_close(out, theirs, atol=0.01, rtol=0.02)

    bench.measure(Spy(), CPU, (2, 3, 64), bench.Workload(2, 256, 1, 1))
    entries = 2 * 2 * 256
    assert set(calls) == {(entries, False, False), (entries, True, False), (entries, True, True)}


def test_it_prints_a_table_and_writes_json(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(bench, "SHAPES", [(2, 3, 64)])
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
        ("kernels --heads summary.json", '"report": "heads"'),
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
