"""Time decode attention beside torch's gather + SDPA and a plain read of the same memory."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import Batch, Logits, Pool
from probkv_vllm.planning.geometry import Geometry, ceil_div
from probkv_vllm.tools.arguments import positive
from probkv_vllm.tools.bench import pools, timing
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.tables import Table

SHAPES = [(5, 3, 64), (8, 4, 128), (32, 1, 64)]  # KV heads, group, head size
BLOCK_SIZE = 16


@dataclass(frozen=True)
class Workload:
    requests: int = 16
    entries: int = 4096  # in a head, on average; a multiple of the block size
    megabytes: int = 512  # Layers are added until a step reads this much, to defeat the caches.
    rounds: int = 7
    heads: list[int] | None = None  # a real eviction's, for the uneven ones


@dataclass(frozen=True)
class Measurement:
    """Speeds in GB/s of keys and values, on one thread unless the name says two."""

    kv_heads: int
    group: int
    head_size: int
    packed: float
    paged: float
    gather_sdpa: float
    memory_read: float
    even_two_threads: float
    uneven_two_threads: float


def measure(
    kernels: Kernels, device: torch.device, shape: tuple[int, int, int], workload: Workload
) -> Measurement:
    """Each speed is that of the best of several rounds, in which the contenders take turns."""
    kv_heads, group, head_size = shape
    layer_bytes = workload.requests * workload.entries * kv_heads * head_size * 4
    layers = max(1, ceil_div(workload.megabytes * 10**6, layer_bytes))
    geometry = Geometry(layers, kv_heads, head_size, BLOCK_SIZE, 2, kv_heads)
    random = torch.Generator().manual_seed(0)
    pool, blocks = pools.full_pool(geometry, workload.requests, workload.entries, device, random)
    query = torch.randn(workload.requests, kv_heads * group, head_size, generator=random)
    query = query.to(pool.entries)
    out, logits = torch.empty_like(query), Logits(head_size**-0.5)

    # A packed request has a tail of one block, and the rest of its entries in its runs.
    even = torch.full((workload.requests, layers, kv_heads), workload.entries - BLOCK_SIZE)
    packed, uneven, paged = (
        pools.decode_batch(geometry, blocks, workload.entries, runs)
        for runs in (even, pools.unevenly(even, workload.heads, random), None)
    )

    def decode(batch: Batch) -> None:
        for layer in range(layers):
            kernels.decode(pool, layer, query, batch, logits, out)

    def gather(dtype: torch.dtype) -> None:
        for layer in range(layers):
            gather_sdpa(pool, layer, query.to(dtype), paged.block_table)

    # Which type and which reduction are fastest depends on the machine, so the best of each counts.
    gathers = [partial(gather, dtype) for dtype in (torch.bfloat16, torch.float32)]
    memory = pool.entries.flatten()[: layers * layer_bytes // 2]
    floats = memory.view(torch.float32)
    reads: list[timing.Contender] = [floats.sum, memory.view(torch.int64).sum]
    reads.append(partial(torch.dot, *floats.chunk(2)))
    decodes = [partial(decode, batch) for batch in (packed, paged, uneven)]
    with _threads(1):
        alone = timing.best_times([*decodes[:2], *gathers, *reads], workload.rounds, device)
    with _threads(2):
        paired = timing.best_times(decodes[::2], workload.rounds, device)
    times = [*alone[:2], min(alone[2:4]), min(alone[4:]), *paired]
    return Measurement(*shape, *(layers * layer_bytes / seconds / 1e9 for seconds in times))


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


def add_arguments(parser: ArgumentParser) -> None:
    timing.add_arguments(parser)
    for name, meaning in [
        ("requests", "requests in the batch"),
        ("entries", f"entries in a head, a multiple of {BLOCK_SIZE}"),
        ("megabytes", "the least that a step reads; keep it well above the caches' size"),
    ]:
        described = f"{meaning} (default: %(default)s)"
        parser.add_argument(
            f"--{name}", type=positive, default=getattr(Workload, name), metavar="N", help=described
        )
    parser.add_argument(
        "--heads",
        type=Path,
        metavar="FILE",
        help='a response with "report": "heads", whose uneven heads to copy (default: log-normal)',
    )


def run(args: Namespace) -> int:
    if args.entries % BLOCK_SIZE:
        raise CommandError(f"--entries must be a multiple of {BLOCK_SIZE}; got {args.entries}.")
    heads = pools.read_heads(args.heads) if args.heads else None
    workload = Workload(args.requests, args.entries, args.megabytes, args.rounds, heads)
    kernels, device = timing.kernels_on(args.device)
    measurements = [measure(kernels, device, shape, workload) for shape in SHAPES]
    _table(measurements, device).show()
    if args.json:
        timing.save(args.json, "kernels", device, workload=workload, measurements=measurements)
    return 0


def _table(rows: list[Measurement], device: torch.device) -> Table:
    cells: dict[str, Callable[[Measurement], str]] = {
        "KV heads × group × size": lambda m: f"{m.kv_heads} × {m.group} × {m.head_size}",
        "packed": lambda m: f"{m.packed:.1f}",
        "paged": lambda m: f"{m.paged:.1f}",
        "gather + SDPA": lambda m: f"{m.gather_sdpa:.1f}",
        "memory read": lambda m: f"{m.memory_read:.1f}",
        "packed ÷ torch": lambda m: f"{m.packed / m.gather_sdpa:.1f}×",
        "packed ÷ read": lambda m: f"{m.packed / m.memory_read:.0%}",
        "2 threads, even": lambda m: f"{m.even_two_threads:.1f}",
        "uneven ÷ even": lambda m: f"{m.uneven_two_threads / m.even_two_threads:.0%}",
    }
    title = f"Decode attention on {device}, bfloat16, in GB/s of keys and values read"
    return Table(title, {heading: list(map(cell, rows)) for heading, cell in cells.items()})


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
