"""One eviction on the device, against the same in plain torch on a copy of the pool."""

from functools import partial

import torch
from torch import Tensor

from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.cache.sums import ProbedRow, ScoredRow
from probkv_vllm.checks.heads import blank_pool, pool_of
from probkv_vllm.checks.kernels import Result, only
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Pool
from probkv_vllm.options.schema import EvictionSpec
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.geometry import POSITION_BITS, Geometry
from probkv_vllm.protocol.orders import Evict, Score

_TOKENS, _KEPT = 96, 40
_SPEC = EvictionSpec(
    proposal="echo", window_mix=0.5, pooling=1, scope="global", keep_first=2, keep_last=2
)
_NEAR_TIES = 0.01  # The share of the entries that rounding may decide.
_LOG_WEIGHT_TOLERANCE = 1e-3

Kept = dict[tuple[int, int], tuple[float, bytes]]
"""By head and position: an entry's log-weight, and its key and value."""


def check_eviction(kernels: Kernels, like: Pool, fused: bool) -> Result:
    """The error is the share of the kept entries that differ in place, in weight or in a byte."""
    geometry, dtype = like.geometry, like.entries.dtype
    capacity = _KEPT * geometry.heads
    pages, blocks = geometry.paged_blocks(0, _TOKENS), geometry.packed_blocks(capacity)
    eviction = Eviction(0, 0, 0, _TOKENS, _TOKENS - 1, _KEPT, capacity, blocks, _SPEC)
    ids = list(range(pages + blocks))[::-1]
    order = Evict(eviction, ids[:pages], ids[pages:], ticket=0)

    exact = _prefilled(geometry, dtype, order.tail_blocks, len(ids))
    found = pool_of(exact.entries.to(like.entries.device, copy=True), geometry)
    # With no kernels, an eviction that should be fused cannot pass by going through torch.
    ours = _evict(only() if fused else kernels, found, order, fused)
    theirs = _evict(only(norms=_norms, pack=_pack), exact, order, fused=False)
    alike = sum(
        abs(ours[key][0] - log_weight) <= _LOG_WEIGHT_TOLERANCE and ours[key][1] == entry
        for key, (log_weight, entry) in theirs.items()
        if key in ours
    )
    return Result(1 - alike / max(len(ours), len(theirs)), _NEAR_TIES)


def _prefilled(geometry: Geometry, dtype: torch.dtype, pages: list[int], blocks: int) -> Pool:
    pool, random = blank_pool(geometry, blocks, dtype, "cpu"), torch.Generator().manual_seed(0)
    size = geometry.block_size
    for first, page in zip(range(0, _TOKENS, size), pages, strict=True):
        written = pool.pages[page, :, :, : _TOKENS - first]
        written.copy_(torch.randn(written.shape, generator=random))
    return pool


def _evict(kernels: Kernels, pool: Pool, order: Evict, fused: bool) -> Kept:
    geometry, device, eviction = pool.geometry, pool.entries.device, order.eviction
    tables = ArenaTables.empty(2, eviction.blocks, geometry, device)
    store = ArenaStore(tables, kernels, Shard(geometry), fused)
    (window,) = store.begin_scoring([ScoredRow("", Score(eviction, _TOKENS), 0, range(1))], 1)
    probing = store.begin_probing([ProbedRow("", order, 0, range(1))])
    draw = partial(torch.rand, generator=torch.Generator().manual_seed(1))
    for sums in (window.sums, probing.sums):
        sums.copy_(draw(sums.shape) ** 4)
    store.evict_all({"": order}, {"": 0}, pool)
    return _kept(pool, tables)


def _kept(pool: Pool, tables: ArenaTables) -> Kept:
    """As attention would find them, by the tables alone."""
    runs, blocks = tables.runs[1, :, :, 0].flatten(0, 1).tolist(), tables.arenas[1].long()
    packed = pool.geometry.packed_per_block
    entries = pool.entries.view(torch.uint8)[blocks, :packed].flatten(0, 1).cpu().numpy()
    positions = (pool.origins[blocks] % 2**POSITION_BITS).flatten().tolist()
    log_weights = pool.log_weights[blocks].flatten().tolist()
    return {
        (head, positions[index]): (log_weights[index], entries[index].tobytes())
        for head, (end, shift) in enumerate(runs)
        for index in range(shift, shift + end)
    }


def _norms(pool: Pool, slots: Tensor) -> tuple[Tensor, ...]:
    return pool.entries.flatten(0, 1)[slots].float().unflatten(-1, (2, -1)).norm(dim=-1).unbind(-1)


def _pack(
    pool: Pool, sources: Tensor, targets: Tensor, log_weights: Tensor, origins: Tensor
) -> None:
    live, per_block = targets >= 0, pool.geometry.slots_per_block
    places = targets[live] // per_block, targets[live] % per_block
    pool.entries[places] = pool.entries.flatten(0, 1)[sources[live]]
    pool.log_weights[places], pool.origins[places] = log_weights[live], origins[live]
