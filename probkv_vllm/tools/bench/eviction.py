"""Time one eviction with `recent`, and weigh its scratch memory, as the prompt grows."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass

import torch

from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.cache.sums import ScoredRow
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Batch, Logits, Pool
from probkv_vllm.options import Ask, Options
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.plan import plan
from probkv_vllm.protocol.answers import ArenaSummary
from probkv_vllm.protocol.orders import Evict, Score
from probkv_vllm.tools.arguments import positive
from probkv_vllm.tools.bench import timing
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.tables import Table

SHAPES = {"tiny": (2, 2), "SmolLM2-135M": (30, 3)}  # layers, KV heads
GROUP, HEAD_SIZE, BLOCK_SIZE = 3, 64, 16
OPTIONS = Options(ratio=0.75)


@dataclass(frozen=True)
class Measurement:
    shape: str
    tokens: int
    seconds: float
    scratch_bytes: int


class Prefilled:
    """A pool of random entries. Calling it scores, samples and packs them, as a worker would."""

    def __init__(
        self, kernels: Kernels, device: torch.device, geometry: Geometry, tokens: int
    ) -> None:
        planned = plan(Ask(options=OPTIONS), tokens + 1, 1, geometry)
        if not planned.evictions:
            raise CommandError(f"--tokens {tokens} is too few. {planned.reason}")
        (eviction,), paged = planned.evictions, geometry.paged_blocks(0, tokens)
        random = torch.Generator(device).manual_seed(0)

        def noise(*shape: int) -> torch.Tensor:
            return torch.randn(shape, generator=random, device=device, dtype=torch.bfloat16)

        entries = noise(paged + eviction.blocks, geometry.slots_per_block, 2 * HEAD_SIZE)
        self._kernels, self._pool = kernels, Pool.over(entries, geometry)
        self._query = noise(tokens - eviction.scored_from, geometry.kv_heads * GROUP, HEAD_SIZE)
        blocks, queries = list(range(len(entries))), len(self._query)
        self._row = ScoredRow("", Score(planned.options, eviction, tokens), 0, range(queries))
        self._order = Evict(planned.options, eviction, blocks[:paged], blocks[paged:], ticket=0)
        rows = ([0, queries], [tokens], [blocks[:paged]], [0])
        starts, lengths, table, states = (torch.tensor(row, device=device).int() for row in rows)
        tables = ArenaTables.empty(2, eviction.blocks, geometry, device)
        self._batch = Batch(starts, lengths, table, states, tables, 0, queries)

    def __call__(self) -> ArenaSummary:
        pool, logits = self._pool, Logits(HEAD_SIZE**-0.5)
        store = ArenaStore(self._batch.packed, self._kernels, Shard(pool.geometry))
        (scoring,) = store.begin_scoring([self._row], len(self._query))
        for layer in range(pool.geometry.layers):
            self._kernels.score(pool, layer, self._query, self._batch, logits, scoring)
        return store.evict("", 0, self._order, pool)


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


def run(args: Namespace) -> int:
    (kernels, device), measurements = timing.kernels_on(args.device), []
    for shape, (layers, kv_heads) in SHAPES.items():
        geometry = Geometry(layers, kv_heads, HEAD_SIZE, BLOCK_SIZE, 2, kv_heads)
        contenders = [Prefilled(kernels, device, geometry, tokens) for tokens in args.tokens]
        times = timing.best_times(contenders, args.rounds, device)
        for tokens, seconds, contender in zip(args.tokens, times, contenders, strict=True):
            scratch = timing.peak_bytes(contender, device)
            measurements.append(Measurement(shape, tokens, seconds, scratch))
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
            "tokens": [f"{m.tokens:,}" for m in rows],
            "ms": [f"{m.seconds * 1e3:,.1f} ({m.seconds / b.seconds:.1f}×)" for m, b in pairs],
            "scratch MiB": [
                f"{m.scratch_bytes / 2**20:,.1f} ({m.scratch_bytes / b.scratch_bytes:.1f}×)"
                for m, b in pairs
            ],
        },
    )
