"""A request's life on a scratch pool, before any real one.

It compiles every kernel, so that the first request does not pause, and shows vLLM's memory
profiler what an eviction needs, so that the pool leaves room for it.
"""

from collections.abc import Sequence

import numpy as np
import torch

from probkv_vllm.cache.orders import Evict, Score
from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import PackedStore, ScoredRow
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import Batch, Logits, PackedTables, Pool
from probkv_vllm.options import Ask, Options
from probkv_vllm.plan import plan

# Global scope holds every layer at once, and a low ratio keeps the most.
WORST_CASES = (
    Options(ratio=0.01, scope="global"),
    Options(ratio=0.01, scope="global", sampler="multinomial"),
)
_QUERIES = 2


def rehearse(
    kernels: Kernels,
    shard: Shard,
    tokens: int,
    query_heads: int,
    logits: Logits,
    dtype: torch.dtype,
    device: torch.device,
    cases: Sequence[Options] = WORST_CASES,
) -> None:
    """Evict `tokens` positions. All of them alias block 0, and all of the arena block 1."""
    geometry = shard.geometry
    shape = (2, geometry.slots_per_block, 2 * geometry.head_size)
    pool = Pool.over(torch.zeros(shape, dtype=dtype, device=device), geometry)
    query = torch.zeros(_QUERIES, query_heads, geometry.head_size, dtype=dtype, device=device)
    entry = query[:, : geometry.kv_heads].contiguous()
    tail_blocks = [0] * geometry.paged_blocks(0, tokens + _QUERIES)
    tables = PackedTables.empty(
        2, geometry.packed_blocks(tokens * geometry.heads), geometry, device
    )
    store = PackedStore(tables, kernels, shard)

    def batch(queries: int, length: int) -> Batch:
        state = store.states(np.array([0])).tolist()
        rows = ([0, queries], [length], [tail_blocks], state)
        starts, lengths, table, states = (torch.tensor(row, device=device).int() for row in rows)
        return Batch(starts, lengths, table, states, tables, int(queries == 1), queries)

    kernels.write(pool, 0, entry, entry, torch.arange(_QUERIES, device=device))
    for options in cases:
        store.forget("")
        (eviction,) = plan(Ask(options=options), tokens + 1, 1, geometry).evictions
        row = ScoredRow("", Score(options, eviction, tokens), 0, range(_QUERIES))
        scoring = store.begin_scoring([row], _QUERIES)
        kernels.score(pool, 0, query, batch(_QUERIES, tokens), logits, scoring)
        order = Evict(options, eviction, tail_blocks, [1] * eviction.blocks, ticket=0)
        store.end_scoring({"": order})
        store.evict("", 0, order, pool)
    out = torch.empty_like(query)
    kernels.prefill(pool, 0, query, batch(_QUERIES, tokens + _QUERIES), logits, out)
    kernels.decode(pool, 0, query[:1], batch(1, tokens + 1), logits, out[:1])
