"""Checks that decode gives the same when it is replayed from a CUDA graph."""

from collections.abc import Callable
from dataclasses import fields, replace

import torch
from torch import Tensor

from probkv_vllm.checks.cases import Case
from probkv_vllm.checks.kernels import Result, check_decode, only
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Batch, Logits, Pool


def capture(work: Callable[[], object]) -> Callable[[], None]:
    """Record `work` as a CUDA graph, and return what replays it."""
    work()  # Triton compiles on first use, which a capture does not allow.
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        work()
    return graph.replay


def check_replay(kernels: Kernels, case: Case) -> Result:
    """Capture decode on a batch of padding, as vLLM does, and replay it on the real one."""

    def decode(
        pool: Pool, layer: int, query: Tensor, batch: Batch, logits: Logits, out: Tensor
    ) -> None:
        buffers = [query, batch.query_starts, batch.seq_lens, batch.block_table, batch.states]
        buffers += [getattr(batch.packed, table.name) for table in fields(ArenaTables)]
        contents = [buffer.clone() for buffer in (*buffers, out)]
        for buffer in buffers:
            buffer.zero_()
        launch = capture(lambda: kernels.decode(pool, layer, query, batch, logits, out))
        # vLLM goes on to capture smaller batches, which share the scratch memory.
        capture(lambda: kernels.decode(pool, layer, query, replace(batch, decodes=1), logits, out))
        for buffer, content in zip((*buffers, out), contents, strict=True):
            buffer.copy_(content)
        launch()

    return check_decode(only(decode=decode), case)
