"""Checks the scoring of decodes after the forward pass, which only Triton does."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from probkv_vllm.checks.cases import Case
from probkv_vllm.checks.kernels import Result, check_score, only
from probkv_vllm.checks.rows import awkward_rows
from probkv_vllm.kernels.gpu.decode_scoring import DecodeScorer
from probkv_vllm.kernels.layout import Batch, Logits, Pool, ScoredDecode, Scoring

SCORED_DECODES = [replace(row, scored=int(row.queries == 1)) for row in awkward_rows(16)]


def check_decode_scoring(case: Case) -> Result:
    return check_score(only(score=_score_afterwards), case)


def _score_afterwards(
    pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, scoring: Scoring
) -> None:
    """Stands for `score`. Other layers have other queries, sinks and runs, and entries of NaN."""
    layers, margin = pool.geometry.layers, int(batch.packed.lengths.max())
    sums, weights = pad(scoring.sums, (margin, 0)), scoring.query_weights.tolist()
    scorer = DecodeScorer(len(batch.seq_lens), layers, query[0])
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
