"""A request's life on a scratch pool, before any real one.

It compiles every kernel, so that the first request does not pause, and shows vLLM's memory
profiler what an eviction needs, so that the pool leaves room for it.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.cache.sums import ProbedRow, ScoredRow
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Batch, Logits, Pool, ScoredDecode
from probkv_vllm.options import Ask, Options
from probkv_vllm.planning.plan import plan
from probkv_vllm.protocol.orders import Evict, Score

_QUERIES = 2
_FEWEST_TOKENS = 128


class Widths(NamedTuple):
    """Of the server's tables. Triton compiles a kernel anew for a multiple of 16."""

    block_table: int
    arenas: int


def warm_up(
    kernels: Kernels,
    shard: Shard,
    one_query: Tensor,  # [query heads, head_size], on the pool's device
    logits: Logits,
    tokens: int,
    options: Options,
    widths: Widths | None = None,
    *,
    pool_dtype: torch.dtype | None = None,  # by default, the query's
    fused: bool = False,
) -> None:
    """Evict `tokens` positions. All of them alias block 0, and all of the arena block 1."""
    geometry, device, tokens = shard.geometry, one_query.device, max(tokens, _FEWEST_TOKENS)
    entries = one_query.new_zeros(
        2, geometry.slots_per_block, 2 * geometry.head_size, dtype=pool_dtype
    )
    pool = Pool.over(entries, geometry)
    query = one_query.repeat(_QUERIES, 1, 1)
    needed = Widths(
        geometry.paged_blocks(0, tokens + _QUERIES), geometry.packed_blocks(tokens * geometry.heads)
    )
    widths = Widths(*map(max, needed, widths or needed))
    tail_blocks = [0] * widths.block_table
    tables = ArenaTables.empty(2, widths.arenas, geometry, device)

    def batch(queries: int, length: int, state: int) -> Batch:
        rows = ([0, queries], [length], [tail_blocks], [state])
        starts, lengths, table, states = (torch.tensor(row, device=device).int() for row in rows)
        return Batch(starts, lengths, table, states, tables, int(queries == 1), queries)

    entry = query[:, : geometry.kv_heads].contiguous()
    kernels.write(pool, 0, entry, entry, torch.arange(_QUERIES, device=device))
    # Other options send either sampler to torch, which needs the more memory.
    for sampler, in_triton in [("priority", False), ("multinomial", False)] + fused * [
        ("priority", True)
    ]:
        store = ArenaStore(tables, kernels, shard, in_triton)
        # A low ratio keeps the most, and so takes the most memory.
        options = options.model_copy(update={"preset": "", "ratio": 0.01, "sampler": sampler})
        (eviction,) = plan(Ask(options=options), tokens + 1, 1, geometry).evictions
        order = Evict(options, eviction, tail_blocks, [1] * eviction.blocks, ticket=0)
        operands = (pool, 0, query, batch(_QUERIES, tokens, 0), logits)
        row = ScoredRow("", Score(options, eviction, tokens), 0, range(_QUERIES))
        for scoring in store.begin_scoring([row], _QUERIES):
            kernels.score(*operands, scoring)
        if in_triton:
            last = replace(row, tokens=range(1))
            _score_decode(store.begin_decodes([last]), pool, query, batch(1, tokens, 0), logits)
        if options.probes:
            probing = store.begin_probing([ProbedRow("", order, 0, range(_QUERIES))])
            kernels.probe(*operands[:3], query, *operands[3:], probing)
        store.evict_all({"": order}, {"": 0}, pool)
    out = torch.empty_like(query)
    kernels.prefill(pool, 0, query, batch(_QUERIES, tokens + _QUERIES, 1), logits, out)
    kernels.decode(pool, 0, query[:1], batch(1, tokens + 1, 1), logits, out[:1])


def _score_decode(
    decodes: list[ScoredDecode], pool: Pool, query: Tensor, batch: Batch, logits: Logits
) -> None:
    from probkv_vllm.kernels.gpu.decode_scoring import DecodeScorer

    layers = pool.geometry.layers
    scorer = DecodeScorer(1, layers, query[0])
    scorer.begin(decodes)
    for layer in range(layers):
        scorer.keep(layer, query)
    sinks = None if logits.sinks is None else logits.sinks.repeat(layers)
    scorer.score(pool, batch, logits._replace(sinks=sinks))
