"""Times one step's attention beside its rivals, for `probkv bench kernels` and `probkv doctor`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from probkv_vllm.checks.graphs import capture
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import Batch, Logits, Pool, Scoring
from probkv_vllm.planning.geometry import Geometry, ceil_div
from probkv_vllm.tools.bench import pools, timing
from probkv_vllm.tools.bench.pools import BLOCK_SIZE, Step

CPU_SHAPES = [(5, 3, 64), (8, 4, 128), (32, 1, 64)]  # KV heads, group, head size
GPU_SHAPE = (8, 4, 128)
GPU_STEPS = [
    Step(*sizes)
    for sizes in [
        *[(1, 1, 4096), (1, 1, 32768), (32, 1, 1024), (32, 1, 8192)],
        *[(128, 1, 256), (128, 1, 2048), (512, 1, 512)],
        *[(1, 32, 8192), (16, 32, 4096), (32, 4, 4096), (1, 512, 8192), (1, 4096, 8192)],
    ]
]
_VLLM_BLOCK_SIZE = 64
_REPLAYS = 10  # in one timing on a GPU, so that the wait for it is a negligible part


@dataclass(frozen=True)
class Workload:
    requests: int = 16
    entries: int = 4096  # in a head, on average; a multiple of the block size
    megabytes: int = 512  # Layers are added until a step reads this much, to defeat the caches.
    rounds: int = 7
    heads: list[int] | None = None  # a real eviction's, for the uneven ones
    run: int = 256  # a head's mean in each arena of a chain: 1,024 tokens at ratio 0.75
    dtype: str = "bfloat16"
    variants: tuple[dict[str, int], ...] = ()  # of the Triton kernels' `Tuning`, timed as chained


@dataclass(frozen=True)
class Measurement:
    """Speeds in GB/s of keys and values, on one thread unless the name says two."""

    kv_heads: int
    group: int
    head_size: int
    packed: float
    paged: float
    gather_sdpa: float | None
    memory_read: float
    even_two_threads: float
    uneven_two_threads: float
    step: Step
    rival: str | None
    """Which attention of vLLM's was timed as `vllm`."""
    microseconds: dict[str, float]
    """For one layer, by contender."""


class Contest:
    """Every contender attends to as many entries, in each layer of one pool."""

    def __init__(
        self,
        kernels: Kernels,
        device: torch.device,
        shape: tuple[int, int, int],
        step: Step,
        workload: Workload,
    ) -> None:
        kv_heads, group, head_size = shape
        self.layer_bytes = step.rows * step.entries * kv_heads * head_size * 4
        self.layers = ceil_div(workload.megabytes * 10**6, self.layer_bytes)
        self.rival: str | None = None
        self.contenders: list[tuple[str, timing.Contender]] = []
        """Where several have one name, the fastest counts: which it is depends on the machine."""

        geometry = Geometry(self.layers, kv_heads, head_size, BLOCK_SIZE, 2, kv_heads)
        random, dtype = torch.Generator().manual_seed(0), getattr(torch, workload.dtype)
        segments = max(ceil_div(step.packed, workload.run), 1)
        self._step = step
        self._pool, blocks = pools.full_pool(geometry, step, segments, dtype, device, random)
        query = torch.randn(step.rows * step.queries, kv_heads * group, head_size, generator=random)
        self._query, self._logits = query.to(device, dtype), Logits(head_size**-0.5)
        self._out = torch.empty_like(self._query)

        even = torch.full((step.rows, self.layers, kv_heads), step.packed)
        uneven = pools.unevenly(even, workload.heads, random)
        self._paged = pools.paged_batch(geometry, blocks, step)
        batches = {
            "paged": self._paged,
            "packed": pools.packed_batch(geometry, blocks, step, even),
            "uneven": pools.packed_batch(geometry, blocks, step, uneven),
            "chained": pools.packed_batch(geometry, blocks, step, uneven, segments),
            "quantised": pools.packed_batch(geometry, blocks, step, uneven, segments, bits=4),
        }
        for name, batch in batches.items():
            self._add_ours(name, kernels, batch, {} if device.type == "cuda" else None)
        for variant in workload.variants:
            name = ",".join(f"{setting}={value}" for setting, value in variant.items())
            self._add_ours(name, kernels, batches["chained"], variant)
        if step.queries == 1:
            for kind in (dtype, torch.float32) if device.type == "cpu" else (dtype,):
                table = self._paged.block_table
                self._add("gather_sdpa", gather_sdpa, self._pool, self._query.to(kind), table)
        else:
            self._add_scoring(kernels)
        self._add_reads()
        if device.type == "cuda":
            self.add_vllm()

    def _add(self, name: str, kernel: Callable[..., object], pool: Pool, *rest: object) -> None:
        def every_layer() -> None:
            for layer in range(self.layers):
                kernel(pool, layer, *rest)

        self.contenders.append((name, every_layer))

    def _add_ours(
        self, name: str, kernels: Kernels, batch: Batch, tuning: dict[str, Any] | None
    ) -> None:
        """With a `tuning`, the step is divided beforehand, as a server does for all layers."""
        work = "decode" if batch.decodes else "prefill"
        attend = getattr(kernels, work)
        if tuning is not None:
            from probkv_vllm.kernels.gpu.divider import Divider
            from probkv_vllm.kernels.gpu.spec import Tuning

            divider = Divider(self._step.rows, self._query, self._logits, Tuning(**tuning))
            attend = getattr(divider, work)(self._pool, batch)
        self._add(name, attend, self._pool, self._query, batch, self._logits, self._out)

    def _add_scoring(self, kernels: Kernels) -> None:
        (rows, queries, entries), device = self._step, self._query.device
        tasks = torch.arange(rows)[:, None] * torch.tensor([1, queries, 0, entries])
        weights = torch.ones(rows * queries, device=device)
        sums = torch.zeros(self.layers, self._pool.geometry.kv_heads, rows * entries, device=device)
        scoring = Scoring(tasks.to(device), weights, sums, queries, entries)
        self._add(
            "score", kernels.score, self._pool, self._query, self._paged, self._logits, scoring
        )

    def _add_reads(self) -> None:
        memory = self._pool.entries.flatten()[: self.layers * self.layer_bytes // 2]
        floats = memory.view(torch.float32)
        reads = floats.sum, memory.view(torch.int64).sum, partial(torch.dot, *floats.chunk(2))
        self.contenders += [("memory_read", read) for read in reads]

    def add_vllm(self) -> None:
        """As stock vLLM would call it: over its own larger blocks, and with nothing to clear."""
        # vLLM takes seconds to import.
        from vllm.v1.attention.ops.triton_unified_attention import unified_attention

        from probkv_vllm.engine.worker.native import NativePrefill, native_prefill

        unscaled = partial(unified_attention, q_descale=None, k_descale=None, v_descale=None)
        native = native_prefill(self._pool.geometry, self._query.dtype)
        native = native or NativePrefill("vLLM's Triton attention", unscaled)
        pool, blocks = pools.reblocked(self._pool, _VLLM_BLOCK_SIZE, self._step.rows)
        batch = replace(pools.paged_batch(pool.geometry, blocks, self._step), decodes=0)
        attend = replace(native, clear_last_pages=None).for_step(pool, batch, self._step.entries)
        self._add("vllm", attend, pool, self._query, batch, self._logits, self._out)
        self.rival = native.name


def measure(
    kernels: Kernels,
    device: torch.device,
    shape: tuple[int, int, int],
    step: Step,
    workload: Workload,
) -> Measurement:
    """Each time is the best of several rounds, in which the contenders take turns."""
    contest = Contest(kernels, device, shape, step, workload)
    with _threads(1):
        alone = _seconds(contest.contenders, workload.rounds, device)
    paired = alone
    if device.type == "cpu":
        with _threads(2):
            pair = [each for each in contest.contenders if each[0] in ("packed", "uneven")]
            paired = _seconds(pair, workload.rounds, device)

    def speed(seconds: float) -> float:
        return contest.layers * contest.layer_bytes / seconds / 1e9

    return Measurement(
        *shape,
        packed=speed(alone["packed"]),
        paged=speed(alone["paged"]),
        gather_sdpa=speed(alone["gather_sdpa"]) if "gather_sdpa" in alone else None,
        memory_read=speed(alone["memory_read"]),
        even_two_threads=speed(paired["packed"]),
        uneven_two_threads=speed(paired["uneven"]),
        step=step,
        rival=contest.rival,
        microseconds={name: 1e6 * seconds / contest.layers for name, seconds in alone.items()},
    )


def _seconds(
    contenders: list[tuple[str, timing.Contender]], rounds: int, device: torch.device
) -> dict[str, float]:
    works, repeats = [work for _, work in contenders], 1
    if device.type == "cuda":  # Through a graph, or the shorter kernels would measure Python.
        works, repeats = [partial(_repeat, capture(work)) for work in works], _REPLAYS
    times = timing.best_times(works, rounds, device)
    best: dict[str, float] = {}
    for (name, _), seconds in zip(contenders, times, strict=True):
        best[name] = min(seconds / repeats, best.get(name, seconds))
    return best


def _repeat(replay: timing.Contender) -> None:
    for _ in range(_REPLAYS):
        replay()


def gather_sdpa(pool: Pool, layer: int, query: Tensor, block_table: Tensor) -> Tensor:
    """Paged attention in plain torch and in the query's type, for requests that fill their rows.

    It is spared log-weights, and takes a request at a time so that its copy stays in the caches.
    """
    geometry = pool.geometry
    # Given a strided view, `index_select` would first copy all of it.
    pages = pool.entries.view(-1, geometry.block_size * 2 * geometry.head_size)
    heads = layer * geometry.kv_heads + torch.arange(geometry.kv_heads, device=pages.device)
    outputs = []
    for queries, blocks in zip(query, block_table, strict=True):
        own = (blocks * geometry.heads + heads[:, None]).flatten()
        entries = pages.index_select(0, own).view(geometry.kv_heads, -1, 2 * geometry.head_size)
        keys, values = entries.to(query.dtype).chunk(2, -1)
        grouped = queries.unflatten(0, (geometry.kv_heads, -1))
        outputs.append(scaled_dot_product_attention(grouped[None], keys[None], values[None]))
    return torch.cat(outputs).flatten(1, 2)


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
