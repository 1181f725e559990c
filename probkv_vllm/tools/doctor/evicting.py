"""Checks of what only Triton does: scoring decodes afterwards, and fused evictions."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from probkv_vllm.kernels import gpu
from probkv_vllm.kernels.gpu.decode_scoring import DecodeScorer
from probkv_vllm.kernels.layout import Batch, Logits, Pool, ScoredDecode, Scoring
from probkv_vllm.tools.bench.eviction import Prefilled
from probkv_vllm.tools.doctor.cases import Case
from probkv_vllm.tools.doctor.checks import Result, check_score
from probkv_vllm.tools.doctor.rows import awkward_rows
from probkv_vllm.tools.doctor.serving import only

SCORED_DECODES = [replace(row, scored=int(row.queries == 1)) for row in awkward_rows(16)]
_TOKENS = 200
_NEAR_TIES = 0.02  # The share of the entries that rounding may decide.


def check_decode_scoring(case: Case) -> Result:
    return check_score(only(score=_score_afterwards), case)


def check_fused_eviction(case: Case) -> Result:
    """The error is the share of torch's entries that the kernels do not keep."""
    geometry, device = replace(case.pool.geometry, itemsize=2), case.query.device
    kept = []
    for fused in (True, False):
        summary = Prefilled(gpu, device, geometry, _TOKENS, 1, fused, group=1, listed=True)()
        assert summary.entries
        heads = (head for layer in summary.entries.positions for head in layer)
        kept.append({(n, position) for n, head in enumerate(heads) for position in head})
    return Result(len(kept[0] ^ kept[1]) / (2 * len(kept[1])), _NEAR_TIES)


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
