"""Time a step's evictions with `recent`, and weigh their scratch memory, as the prompt grows."""

import math
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from itertools import product

import torch

from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.cache.sums import ScoredRow
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Batch, Logits, Pool
from probkv_vllm.options import Ask, Options
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.planners import plan
from probkv_vllm.protocol.answers import ArenaSummary
from probkv_vllm.protocol.orders import Evict, Score
from probkv_vllm.tools.arguments import positive
from probkv_vllm.tools.bench import timing
from probkv_vllm.tools.bench.pools import BLOCK_SIZE
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.tables import Table

# Layers, KV heads, group and head size.
SHAPES = {"tiny": (2, 2, 3, 64), "SmolLM2-135M": (30, 3, 3, 64)}
GPU_SHAPES = {"Qwen3-4B": (36, 8, 4, 128)}
OPTIONS = Options(ratio=0.75)


@dataclass(frozen=True)
class Measurement:
    shape: str
    tokens: int
    seconds: float
    scratch_bytes: int
    requests: int
    fused: bool
    evicting_seconds: float
    """Without the scoring."""


class Prefilled:
    """A pool of random entries, which all of the requests share. Calling it scores, samples and
    packs them in one step, as a worker would."""

    def __init__(
        self,
        kernels: Kernels,
        device: torch.device,
        geometry: Geometry,
        tokens: int,
        requests: int = 1,
        fused: bool = False,
        group: int = 3,
    ) -> None:
        planned = plan(Ask(options=OPTIONS), tokens + 1, 1, geometry)
        if planned.skipped:
            raise CommandError(f"--tokens {tokens} is too few. {planned.skipped.text}")
        (eviction,), paged = planned.evictions, list(range(geometry.paged_blocks(0, tokens)))
        random, queries = torch.Generator(device).manual_seed(0), tokens - eviction.scored_from

        def noise(*shape: int) -> torch.Tensor:
            return torch.randn(shape, generator=random, device=device, dtype=torch.bfloat16)

        arenas = torch.arange(requests * eviction.blocks).view(requests, -1) + len(paged)
        entries = noise(
            len(paged) + arenas.numel(), geometry.slots_per_block, 2 * geometry.head_size
        )
        self._kernels, self._fused, self._pool = kernels, fused, Pool.over(entries, geometry)
        self._query = noise(requests * queries, geometry.kv_heads * group, geometry.head_size)
        starts = range(0, len(self._query) + 1, queries)
        score = Score(eviction, tokens)
        self._rows = [
            ScoredRow(str(n), score, n, range(*starts[n : n + 2])) for n in range(requests)
        ]
        self._orders = {
            str(n): Evict(eviction, paged, blocks, n) for n, blocks in enumerate(arenas.tolist())
        }
        rows = (starts, [tokens] * requests, [paged] * requests, [0] * requests)
        firsts, lengths, table, states = (torch.tensor(row, device=device).int() for row in rows)
        tables = ArenaTables.empty(requests + 1, eviction.blocks, geometry, device)
        self._batch = Batch(firsts, lengths, table, states, tables, 0, queries)
        self.evicting_seconds = math.inf

    def __call__(self) -> ArenaSummary:
        """The first request's."""
        pool, logits = self._pool, Logits(self._pool.geometry.head_size**-0.5)
        store = ArenaStore(self._batch.packed, self._kernels, Shard(pool.geometry), self._fused)
        for scoring in store.begin_scoring(self._rows, len(self._query)):
            for layer in range(pool.geometry.layers):
                self._kernels.score(pool, layer, self._query, self._batch, logits, scoring)
        store.end_step(self._orders)
        answers = store.evict_all(self._orders, {name: int(name) for name in self._orders}, pool)
        summaries = [answer() for answer in answers.values()]
        self.evicting_seconds = min(self.evicting_seconds, sum(each.seconds for each in summaries))
        return summaries[0]


def add_arguments(parser: ArgumentParser) -> None:
    timing.add_arguments(parser)
    parser.add_argument(
        "--tokens",
        type=positive,
        nargs="+",
        default=[3276, 32768],
        metavar="N",
        help="lengths, of which the first is the baseline (default: %(default)s)",
    )
    parser.add_argument(
        "--requests",
        type=positive,
        default=1,
        metavar="N",
        help="that evict in one step (default: 1)",
    )
    parser.epilog = "On a GPU, the fused kernels are timed beside torch."


def run(args: Namespace) -> int:
    (kernels, device), measurements = timing.kernels_on(args.device), []
    on_gpu = device.type != "cpu"
    cases = list(product([False, True] if on_gpu else [False], args.tokens))
    shapes = SHAPES | GPU_SHAPES if on_gpu else SHAPES
    for shape, (layers, kv_heads, group, size) in shapes.items():
        geometry = Geometry(layers, kv_heads, size, BLOCK_SIZE, 2, kv_heads)
        contenders = [
            Prefilled(kernels, device, geometry, tokens, args.requests, fused, group)
            for fused, tokens in cases
        ]
        times = timing.best_times(contenders, args.rounds, device)
        for (fused, tokens), seconds, each in zip(cases, times, contenders, strict=True):
            scratch = timing.peak_bytes(each, device)
            measurements.append(
                Measurement(
                    shape, tokens, seconds, scratch, args.requests, fused, each.evicting_seconds
                )
            )
    _table(measurements, device).show()
    if args.json:
        timing.save(args.json, "eviction", device, measurements=measurements)
    return 0


def _table(rows: list[Measurement], device: torch.device) -> Table:
    pairs = [(m, next(first for first in rows if first.shape == m.shape)) for m in rows]
    return Table(
        f"Scoring, sampling and packing on {device}, bfloat16, at ratio {OPTIONS.ratio}",
        {
            "shape": [m.shape for m in rows],
            "path": ["fused" if m.fused else "torch" for m in rows],
            "requests × tokens": [f"{m.requests} × {m.tokens:,}" for m in rows],
            "ms": [f"{m.seconds * 1e3:,.1f} ({m.seconds / b.seconds:.1f}×)" for m, b in pairs],
            "without scoring": [f"{m.evicting_seconds * 1e3:,.2f}" for m in rows],
            "scratch MiB": [
                f"{m.scratch_bytes / 2**20:,.1f} ({m.scratch_bytes / b.scratch_bytes:.1f}×)"
                for m, b in pairs
            ],
        },
    )
