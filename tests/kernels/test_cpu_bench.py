"""The kernel benchmark compares like with like. Its speeds are not tested."""

import json
from argparse import ArgumentParser

import pytest
import torch

from probkv_vllm.evaluation.bench import kernels as bench
from probkv_vllm.kernels import cpu

SMALL = ["--device=cpu", "--requests=2", "--entries=256", "--megabytes=1", "--rounds=1"]


def run(*arguments):
    parser = ArgumentParser()
    bench.add_arguments(parser)
    return bench.run(parser.parse_args(arguments))


def test_every_contender_attends_to_as_many_entries():
    calls = []

    class Spy:
        def decode(self, pool, layer, query, batch, logits, out):
            cpu.decode(pool, layer, query, batch, logits, out)
            assert out.isfinite().all()
            holes, runs = batch.packed.holes[batch.states], batch.packed.runs[batch.states]
            lengths = (batch.seq_lens - holes[:, 1])[:, None] + runs[:, layer, :, 1]
            calls.append((int(lengths.sum()), bool(runs.any()), len(lengths.unique()) > 1))
            if not runs.any():
                theirs = bench.gather_sdpa(pool, layer, query, batch.block_table)
                torch.testing.assert_close(out, theirs, atol=0.01, rtol=0.02)

    bench.measure(Spy(), torch.device("cpu"), (2, 3, 64), bench.Workload(2, 256, 1, 1))
    entries = 2 * 2 * 256
    assert set(calls) == {(entries, False, False), (entries, True, False), (entries, True, True)}


def test_it_prints_a_table_and_writes_json(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(bench, "SHAPES", [(2, 3, 64)])
    assert run(*SMALL, f"--json={tmp_path / 'out.json'}") == 0
    assert "2 × 3 × 64" in capsys.readouterr().out
    results = json.loads((tmp_path / "out.json").read_text())
    assert results["format_version"] == 1
    assert results["measurements"][0]["packed"] > 0


def test_entries_must_fill_blocks():
    with pytest.raises(SystemExit, match="multiple of 16"):
        run(*SMALL, "--entries=100")
