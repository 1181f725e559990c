"""An eviction on a scratch pool, which shows vLLM's memory profiler what a real one needs."""

from dataclasses import replace

import torch
from torch import Tensor

from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.cache.sums import ScoredRow
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Batch, Logits, Pool
from probkv_vllm.options import Ask, Options
from probkv_vllm.planning.planners import plan
from probkv_vllm.protocol.orders import Evict, Score

_FEWEST_TOKENS = 128


def rehearse(
    kernels: Kernels,
    shard: Shard,
    one_query: Tensor,  # [query heads, head_size], on the pool's device
    logits: Logits,
    tokens: int,
    options: Options,
    pool_dtype: torch.dtype | None = None,  # by default, the query's
) -> None:
    """Evict `tokens` positions in torch, which needs more memory than Triton does. All of them
    alias block 0, and all of the arena block 1."""
    shard = replace(shard, earlier_layers=0, later_layers=0)  # The plan is for these alone.
    geometry, device = shard.geometry, one_query.device
    tokens = max(tokens, geometry.block_size + _FEWEST_TOKENS)  # `bits` leaves a block whole.
    entries = one_query.new_zeros(
        2, geometry.slots_per_block, 2 * geometry.head_size, dtype=pool_dtype
    )
    pool, tail_blocks = Pool.over(entries, geometry), [0] * geometry.paged_blocks(0, tokens)
    tables = ArenaTables.empty(2, geometry.exact.blocks(tokens * geometry.heads), geometry, device)

    # Attention keeps the scratch memory of its first call.
    rows = ([0, 1], [1], [[0]], [0])
    starts, lengths, table, states = (torch.tensor(row, device=device).int() for row in rows)
    query = one_query[None]
    for decodes, attend in enumerate((kernels.prefill, kernels.decode)):
        batch = Batch(starts, lengths, table, states, tables, decodes, max_query_len=1)
        attend(pool, 0, query, batch, logits, torch.empty_like(query))

    for sampler, bits in (("priority", None), ("multinomial", None), ("priority", 4)):
        store = ArenaStore(tables, kernels, shard)
        # A low ratio keeps the most, and so takes the most memory.
        options = options.model_copy(update={"ratio": 0.01, "sampler": sampler, "bits": bits})
        (eviction,) = plan(Ask(options=options), tokens + 1, 1, geometry).evictions
        row = ScoredRow("", Score(eviction, tokens), 0, range(1))
        store.begin_scoring([row], 1)[0].sums.fill_(1)
        order = Evict(eviction, tail_blocks, [1] * eviction.blocks, ticket=0)
        store.evict_all({"": order}, {"": 0}, pool)
