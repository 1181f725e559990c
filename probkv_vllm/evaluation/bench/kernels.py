"""Time decode attention beside torch's gather + SDPA and a plain read of the same memory."""

import json
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from probkv_vllm.geometry import Geometry, ceil_div
from probkv_vllm.kernels import Kernels, load
from probkv_vllm.kernels.layout import Batch, Logits, PackedTables, Pool

FORMAT_VERSION = 1
SHAPES = [(5, 3, 64), (8, 4, 128), (32, 1, 64)]  # KV heads, group, head size
BLOCK_SIZE = 16
TITLES = ["KV heads × group × size", "packed", "paged", "gather + SDPA", "memory read"]
TITLES += ["packed ÷ torch", "packed ÷ read", "2 threads, even", "uneven ÷ even"]

Contender = Callable[[], object]


@dataclass(frozen=True)
class Workload:
    requests: int = 16
    entries: int = 4096  # in a head, on average; a multiple of the block size
    megabytes: int = 512  # Layers are added until a step reads this much, to defeat the caches.
    rounds: int = 7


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
    pool, blocks = _pool(geometry, workload, device, random)
    query = torch.randn(workload.requests, kv_heads * group, head_size, generator=random)
    query = query.to(pool.entries)
    out, logits = torch.empty_like(query), Logits(head_size**-0.5)

    # A packed request has a tail of one block, and the rest of its entries in its runs.
    even = torch.full((workload.requests, layers, kv_heads), workload.entries - BLOCK_SIZE)
    packed = _batch(geometry, blocks, workload.entries, even)
    uneven = _batch(geometry, blocks, workload.entries, _unevenly(even, random))
    paged = _batch(geometry, blocks, workload.entries, None)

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
    reads: list[Contender] = [floats.sum, memory.view(torch.int64).sum]
    reads.append(partial(torch.dot, *floats.chunk(2)))
    decodes = [partial(decode, batch) for batch in (packed, paged, uneven)]
    with _threads(1):
        alone = _best_times([*decodes[:2], *gathers, *reads], workload.rounds, device)
    with _threads(2):
        paired = _best_times(decodes[::2], workload.rounds, device)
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


def table(measurements: Sequence[Measurement]) -> str:
    lines = [TITLES]
    for m in measurements:
        speeds = (f"{speed:.1f}" for speed in (m.packed, m.paged, m.gather_sdpa, m.memory_read))
        ratios = f"{m.packed / m.gather_sdpa:.1f}×", f"{m.packed / m.memory_read:.0%}"
        paired = f"{m.even_two_threads:.1f}", f"{m.uneven_two_threads / m.even_two_threads:.0%}"
        lines.append([f"{m.kv_heads} × {m.group} × {m.head_size}", *speeds, *ratios, *paired])
    widths = [len(title) for title in TITLES]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu or cuda (default: cuda if there is one)")
    for name, meaning in [
        ("requests", "requests in the batch"),
        ("entries", f"entries in a head, a multiple of {BLOCK_SIZE}"),
        ("megabytes", "the least that a step reads; keep it well above the caches' size"),
        ("rounds", "timings to take the best of"),
    ]:
        default = getattr(Workload, name)
        parser.add_argument(f"--{name}", type=int, default=default, help=f"{meaning} ({default})")
    parser.add_argument("--json", type=Path, metavar="PATH", help="also write the results here")


def run(args: Namespace) -> int:
    workload = Workload(args.requests, args.entries, args.megabytes, args.rounds)
    if min(asdict(workload).values()) < 1 or workload.entries % BLOCK_SIZE:
        raise SystemExit(f"Sizes must be positive, and --entries a multiple of {BLOCK_SIZE}.")
    device = torch.device(args.device or ("cuda" if torch.cuda.is_available() else "cpu"))
    kernels = load("cpu" if device.type == "cpu" else "gpu")
    measurements = [measure(kernels, device, shape, workload) for shape in SHAPES]
    print(f"Decode attention on {device}, bfloat16, in GB/s of keys and values read")
    print(table(measurements))
    if args.json:
        results = {
            "format_version": FORMAT_VERSION,
            "device": str(device),
            "workload": asdict(workload),
            "measurements": [asdict(measurement) for measurement in measurements],
        }
        args.json.write_text(json.dumps(results, indent=2) + "\n")
    return 0


def _pool(
    geometry: Geometry, workload: Workload, device: torch.device, random: torch.Generator
) -> tuple[Pool, Tensor]:
    """A full pool, and each request's shuffled blocks, which can serve as pages or as an arena."""
    each = 1 + geometry.packed_blocks(geometry.heads * workload.entries)
    block = torch.randn(geometry.slots_per_block, 2 * geometry.head_size, generator=random)
    entries = block.to(device, torch.bfloat16).repeat(workload.requests * each, 1, 1)
    pool = Pool.over(entries, geometry)
    # As float32s these are ordinary log-weights, and as pairs of bfloat16s ordinary entries.
    pool.log_weights[:] = (1 + torch.rand(geometry.packed_per_block, generator=random)).bfloat16()
    blocks = torch.randperm(len(entries), generator=random, dtype=torch.int32)
    return pool, blocks.view(workload.requests, each).to(device)


def _unevenly(lengths: Tensor, random: torch.Generator) -> Tensor:
    """Share each layer's entries out among its heads, log-normally with σ = 1."""
    shares = torch.randn(lengths.shape, generator=random, dtype=torch.float64).softmax(-1)
    ends = (shares.cumsum(-1) * lengths.sum(-1, keepdim=True)).round().long()
    return ends.diff(prepend=torch.zeros_like(ends[..., :1]))


def _batch(geometry: Geometry, blocks: Tensor, entries: int, runs: Tensor | None) -> Batch:
    """Decodes over `runs` ([requests, layers, kv_heads]) and a tail, or else over pages alone."""
    requests, device = len(blocks), blocks.device
    packed = PackedTables.empty(1 + requests, blocks.shape[1] - 1, geometry, device)
    table, length = blocks[:, : entries // BLOCK_SIZE], entries
    if runs is not None:
        evicted = geometry.kv_heads * entries  # No run is longer than the prompt that it came from.
        table, length = blocks[:, :1].repeat(1, evicted // BLOCK_SIZE + 1), evicted + BLOCK_SIZE
        packed.holes[1:, 1] = evicted
        packed.runs[1:] = torch.stack([runs.flatten(1).cumsum(1).view_as(runs) - runs, runs], -1)
        packed.arenas[1:] = blocks[:, 1:]
    counting = torch.arange(requests + 1, dtype=torch.int32, device=device)
    lengths = torch.full_like(counting[1:], length)
    return Batch(counting, lengths, table, counting[1:], packed, decodes=requests, max_query_len=1)


def _best_times(contenders: Sequence[Contender], rounds: int, device: torch.device) -> list[float]:
    def seconds(contender: Contender) -> float:
        start = time.perf_counter()
        contender()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter() - start

    _warm_up, *timings = ([seconds(each) for each in contenders] for _ in range(1 + rounds))
    return [min(times) for times in zip(*timings, strict=True)]


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
