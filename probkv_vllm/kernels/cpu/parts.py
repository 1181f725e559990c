"""Attention over a quantised chain, as two parts that share one softmax.

A kernel runs once over the rows' quantised runs, in float32 and in the rotated space, and once over
all else. Each part starts from the other's log-mass, as it would from a sink.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from probkv_vllm.kernels.cpu.codegen.maths import LOWEST
from probkv_vllm.kernels.cpu.views import Part
from probkv_vllm.kernels.layout import Batch, Logits, Pool, Scoring
from probkv_vllm.kernels.quantising import rotate

Attend = Callable[[Pool, int, Tensor, Batch, Logits, Tensor, Part | None], None]
Score = Callable[[Pool, int, Tensor, Batch, Logits, Scoring, Part | None], None]


def attend_in_parts(
    attend: Attend,
    rows: slice,
    pool: Pool,
    layer: int,
    query: Tensor,
    batch: Batch,
    logits: Logits,
    out: Tensor,
) -> None:
    """`attend` fills `out` for these `rows`."""
    if not _any_quantised(batch, rows):
        return attend(pool, layer, query, batch, logits, out, None)
    rotated, runs = _rotated(pool, layer, query), Part(True, _nothing(query))
    weighted = torch.zeros_like(rotated)
    attend(pool, layer, rotated, batch, logits, weighted, runs)
    rest = Part(False, _with_sinks(runs.log_masses, logits))
    attend(pool, layer, query, batch, logits, out, rest)

    own = slice(int(batch.query_starts[rows.start]), int(batch.query_starts[rows.stop]))
    shares = (runs.log_masses[own] - rest.log_masses[own]).exp()
    out[own] += shares[..., None] * rotate(weighted[own])


def score_in_parts(
    score: Score,
    pool: Pool,
    layer: int,
    query: Tensor,
    batch: Batch,
    logits: Logits,
    scoring: Scoring,
) -> None:
    if not _any_quantised(batch, scoring.tasks[:, 0]):
        return score(pool, layer, query, batch, logits, scoring, None)
    # A first round only finds the log-masses.
    rotated, unused = _rotated(pool, layer, query), scoring.sums[layer].clone()
    first = replace(scoring, sums=unused.expand_as(scoring.sums))
    runs, rest = _nothing(query), _with_sinks(_nothing(query), logits)
    score(pool, layer, rotated, batch, logits, first, Part(True, runs))
    score(pool, layer, query, batch, logits, first, Part(False, rest))
    score(pool, layer, rotated, batch, logits, scoring, Part(True, rest))
    score(pool, layer, query, batch, logits, scoring, Part(False, _with_sinks(runs, logits)))


def _any_quantised(batch: Batch, rows: slice | Tensor) -> bool:
    return batch.may_be_quantised and bool(batch.packed.quantised[batch.states[rows]].any())


def _rotated(pool: Pool, layer: int, query: Tensor) -> Tensor:
    scales = pool.basis[layer, :, :1]
    return rotate(query.unflatten(1, (len(scales), -1)) * scales).flatten(1, 2).contiguous()


def _nothing(query: Tensor) -> Tensor:
    return torch.full(query.shape[:2], LOWEST, dtype=torch.float32)


def _with_sinks(log_masses: Tensor, logits: Logits) -> Tensor:
    return log_masses.clone() if logits.sinks is None else log_masses.logaddexp(logits.sinks)
