"""Time our kernels beside vLLM's own attention, on one layer of an 8B model's shape."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from triton.testing import do_bench

from probkv_vllm.kernels import Kernels
from probkv_vllm.tools.doctor.cases import Case, Row, Shape, build
from probkv_vllm.tools.doctor.serving import capture

if TYPE_CHECKING:
    from probkv_vllm.engine.worker.native import NativePrefill

SHAPE = Shape(kv_heads=8, group=4, head_size=128)
WORKLOADS = {
    "decode, 1 x 16,384, plain": [Row(1, 16384)],
    "decode, 32 x 2,048, plain": [Row(1, 2048)] * 32,
    "decode, 32 x 2,048, ratio 0.75": [Row(1, 2048, (0, 2047), (256, 768))] * 32,
    "prefill, 4,096, plain": [Row(4096, 4096)],
    "prefill, 64 after 16,384 at ratio 0.75": [Row(64, 16448, (0, 16384), (2048, 6144))],
    "score, 64 over 16,384": [Row(64, 16384, scored=64)],
}


class Timing(NamedTuple):
    workload: str
    ours: float  # microseconds
    native: float | None  # None where vLLM cannot do the same work


def time_kernels(
    kernels: Kernels, native: "NativePrefill | None", dtype: torch.dtype, device: torch.device
) -> Iterator[Timing]:
    for workload, rows in WORKLOADS.items():
        case = build(SHAPE, dtype, device, rows)
        ours, theirs = _contenders(kernels, native, case)
        yield Timing(workload, _microseconds(ours), _microseconds(theirs) if theirs else None)


def _contenders(
    kernels: Kernels, native: "NativePrefill | None", case: Case
) -> tuple[Callable[[], None], Callable[[], None] | None]:
    inputs, batch, row = (case.pool, case.layer, case.query), case.batch, case.rows[0]
    if row.scored:
        return partial(kernels.score, *inputs, batch, case.logits, case.scoring), None
    out = torch.empty_like(case.query)
    attend = kernels.decode if batch.decodes else kernels.prefill
    ours = partial(attend, *inputs, batch, case.logits, out)
    if native is None or any(row.runs):
        return ours, None
    return ours, partial(native, *inputs, replace(batch, decodes=0), case.logits, out, row.length)


def _microseconds(work: Callable[[], None]) -> float:
    # Through a graph, or the shorter kernels would measure Python.
    return 1000 * do_bench(capture(work), return_mode="median")
