"""Checks of what a server adds to the kernels: long rows, vLLM's own attention, CUDA graphs."""

from collections.abc import Callable
from dataclasses import fields, replace

import torch
from torch import Tensor

from probkv_vllm.checks.cases import Case
from probkv_vllm.checks.kernels import Result, check_decode, only
from probkv_vllm.checks.rows import Row, echo, replay
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Batch, Logits, Pool

# Long enough for decode to split them, unevenly, and then padding.
LONG_ROWS = (
    Row(1, 1660, (192, 1363), (700, 0, 130), scored=1),
    Row(1, 3),
    Row(1, 600, scored=1),
    Row(1, 1400, (0, 1390), (60, 900), scored=1, segments=45),
    Row(0, 0),
)
# More rows on one document than a bundle holds, and between them others that share less or nothing.
SHARING_ROWS = (
    Row(1, 70, (0, 64), (700, 0, 90), segments=9),
    Row(1, 9),
    Row(1, 65, (0, 64), segments=0, shares=(0, 9)),
    Row(1, 70, (0, 64), (20, 3), segments=6, shares=(0, 1)),
    Row(1, 380, (0, 70), (140, 7), segments=2, shares=(0, 7)),
    Row(1, 50, (0, 45), (30,)),
    *(Row(1, 70 + n, (0, 67), (n, 1), shares=(0, 8)) for n in range(4)),
    Row(1, 47, (0, 45), segments=0, shares=(5, 1)),
    Row(0, 0),
)
# Few queries over long caches, which prefill cuts among programs.
SHORT_PREFILLS = (Row(4, 1500, (0, 1390), (1100, 60), segments=5), Row(37, 900))
# Segments of several tiles, with probes enough for threads to share, after long chains.
PROBED_ROWS = (
    Row(150, 1151, (0, 1001), (300, 3), segments=40, probed=echo(1001, 1151)),
    Row(60, 700, (192, 400), (90, 0), segments=3, probed=replay(403, 610, 53)),
)


def magnified(case: Case) -> Case:
    """Heavier queries, since one query's attention on a long row is below any tolerance."""
    weights = 1000 * case.scoring.query_weights
    return replace(case, scoring=replace(case.scoring, query_weights=weights))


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
