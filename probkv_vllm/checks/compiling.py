"""Compile the Triton kernels for GPUs that are not there.

The real launchers run, on tensors without memory and over a driver that only names its target.
What is compiled is therefore what a server would compile, down to each pointer's alignment.
"""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import Mock, patch

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel
from triton.runtime.jit import JITFunction

from probkv_vllm.checks.rows import Shape
from probkv_vllm.kernels import gpu
from probkv_vllm.kernels.gpu import spec
from probkv_vllm.kernels.gpu.decode_scoring import DecodeScorer
from probkv_vllm.kernels.gpu.storage import clear_last_pages
from probkv_vllm.kernels.layout import (
    ArenaTables,
    Batch,
    Logits,
    Pool,
    Probing,
    ScoredDecode,
    Scoring,
)
from probkv_vllm.kernels.rotary import Rotary
from probkv_vllm.planning.geometry import Geometry


class Target(NamedTuple):
    triton: GPUTarget
    shared_limit: int  # bytes that one program may use


TARGETS = {
    # sm_86 and sm_89 (A10, L4, L40S, RTX) get the tiles of sm_80, with less room for them.
    "sm_80": Target(GPUTarget("cuda", 80, 32), 99 * 1024),
    "sm_90": Target(GPUTarget("cuda", 90, 32), 227 * 1024),
    "sm_100": Target(GPUTarget("cuda", 100, 32), 227 * 1024),
    "gfx942": Target(GPUTarget("hip", "gfx942", 64), 64 * 1024),
}


@contextmanager
def compiling_for(
    target: str, only: Container[str] | None = None
) -> Iterator[list[CompiledKernel]]:
    """Make tensors without memory, and collect each kernel in place of launching it."""
    compiled: list[CompiledKernel] = []
    run = JITFunction.run

    def compile_only(kernel: JITFunction, *args: Any, **kwargs: Any) -> None:
        if only is None or kernel.__name__ in only:
            compiled.append(run(kernel, *args, **{**kwargs, "warmup": True}))

    driver = Mock()
    driver.get_current_device.return_value = target  # Triton keeps its kernels by device.
    driver.get_current_target.return_value = TARGETS[target].triton
    spec._spec.cache_clear()  # The meta device has stood for other targets.
    with (
        patch.object(triton.runtime.driver, "_active", driver),
        patch.object(JITFunction, "run", compile_only),
        torch.device("meta"),
    ):
        yield compiled


def launch_all(shape: Shape, dtype: torch.dtype, layer: int = 1, rows: int = 8) -> None:
    """Call every launcher once, on the default device, with the sizes of a served model."""
    kv_heads, size, tokens = shape.kv_heads, shape.head_size, 64 * rows
    stored = shape.fp8 or dtype
    geometry = Geometry(32, kv_heads, size, shape.block_size, stored.itemsize, kv_heads)
    entries = torch.empty(1 << 15, geometry.slots_per_block, 2 * size, dtype=stored)
    pool = Pool.over(entries, geometry)
    fused = torch.empty(tokens, (shape.group + 2) * kv_heads, size, dtype=dtype)
    query, key, value = fused.split([shape.group * kv_heads, kv_heads, kv_heads], dim=1)
    sinks = torch.empty(shape.group * kv_heads) if shape.sinks else None
    out, logits = query.contiguous(), Logits(size**-0.5, shape.softcap, shape.window, sinks)
    slots, weights = torch.empty(tokens, dtype=torch.int64), torch.empty(tokens)
    batch = Batch(
        query_starts=torch.empty(rows + 1, dtype=torch.int32),
        seq_lens=torch.empty(rows, dtype=torch.int32),
        block_table=torch.empty(rows, 2048, dtype=torch.int32),
        states=torch.empty(rows, dtype=torch.int32),
        packed=ArenaTables.empty(257, 2048, geometry, entries.device),
        decodes=rows // 2,
        max_query_len=tokens // 2,
        spans=torch.empty(tokens, 2, dtype=torch.int32) if shape.images else None,
        decode_queries=1 + shape.drafts,
    )
    sums = torch.empty(geometry.layers, kv_heads, tokens + rows)
    scoring = Scoring(torch.empty(rows, 4, dtype=torch.int64), weights, sums, rows, tokens)
    probing = Probing(torch.empty(rows, 6, dtype=torch.int64), sums, rows, tokens)

    gpu.write(pool, layer, key, value, slots[:rows])
    gpu.decode(pool, layer, query, batch, logits, out)
    gpu.prefill(pool, layer, query, batch, logits, out)
    gpu.score(pool, layer, query, batch, logits, scoring)
    if not shape.window:
        scorer = DecodeScorer(rows, geometry.layers, query[0])
        scorer.begin([ScoredDecode(0, 0, 1.0, 0, 0, True, sums)])
        scorer.keep(layer, query)
        scorer.score(pool, batch, logits)
    gpu.probe(
        pool, layer, query, Rotary(torch.empty(tokens, size), neox=True), batch, logits, probing
    )
    gpu.norms(pool, slots[:rows])
    gpu.pack(pool, slots[:rows], slots[:rows], weights[:rows], slots[:rows])
    if not shape.fp8:
        clear_last_pages(pool, batch)
