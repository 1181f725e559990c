"""Decodes are scored after the forward pass, all layers at once, as the reference scores them."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from torch.nn.functional import pad

from probkv_vllm.kernels.gpu.decode_scoring import DecodeScorer
from probkv_vllm.kernels.layout import ScoredDecode
from probkv_vllm.tools.doctor.cases import build
from probkv_vllm.tools.doctor.checks import check_score
from probkv_vllm.tools.doctor.rows import Shape, awkward_rows

ROWS = [replace(row, scored=int(row.queries == 1)) for row in awkward_rows(16)]


def score_afterwards(pool, layer, query, batch, logits, scoring):
    """Stands for `score`. Other layers have other queries, sinks and runs, and entries of NaN."""
    layers, margin = pool.geometry.layers, int(batch.packed.lengths.max())
    sums, weights = pad(scoring.sums, (margin, 0)), scoring.query_weights.tolist()
    scorer = DecodeScorer(len(ROWS), layers, query[0])
    scorer.begin(
        [
            ScoredDecode(row, token, weights[token], start, margin + column, True, sums)
            for row, token, start, column in scoring.tasks.tolist()
        ]
    )
    for each in range(layers):
        scorer.keep(each, query if each == layer else -query)
    if logits.sinks is not None:
        sinks = [logits.sinks + each - layer for each in range(layers)]
        logits = logits._replace(sinks=torch.cat(sinks))
    scorer.score(pool, batch, logits)
    scoring.sums[layer] = sums[layer, :, margin:]


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        (Shape(kv_heads=2, group=4, head_size=32), torch.float32),
        (Shape(kv_heads=3, group=3, head_size=24, softcap=5.0, sinks=True), torch.float32),
        (Shape(kv_heads=1, group=20, head_size=64, fp8=torch.float8_e4m3fn), torch.float16),
    ],
    ids=["usual", "capped-sinks", "fp8-large-group"],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of the interpreter, about NaN
def test_it_matches_the_reference(shape, dtype, gpu_device):
    case = build(shape, dtype, gpu_device, ROWS)
    assert len(case.scoring.tasks) == 7
    assert check_score(SimpleNamespace(score=score_afterwards), case).passed
