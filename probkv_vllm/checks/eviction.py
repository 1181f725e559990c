"""One eviction on the device, against the same in plain torch on a copy of the pool."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.cache.sums import ProbedRow, ScoredRow
from probkv_vllm.checks.heads import blank_pool, pool_of
from probkv_vllm.checks.kernels import Result, only
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import ArenaTables, Pool
from probkv_vllm.kernels.quantising import Codes, decode, encode, rotate, step_of
from probkv_vllm.options.schema import EvictionSpec
from probkv_vllm.planning.evictions import Eviction
from probkv_vllm.planning.geometry import POSITION_BITS, Geometry
from probkv_vllm.protocol.orders import Evict, Score

_TOKENS, _KEPT = 96, 40
_SPEC = EvictionSpec(
    proposal="echo", window_mix=0.5, pooling=1, scope="global", keep_first=2, keep_last=2
)
_NEAR_TIES = 0.01  # The share of the entries that rounding may decide.
_LOG_WEIGHT_TOLERANCE = 4e-3  # A quantised arena has them in float16.


class Kept(NamedTuple):
    """An arena's entries, in the order of their heads and positions."""

    heads: Tensor
    positions: Tensor
    log_weights: Tensor
    intact: Tensor
    """Whether each is the entry at its position: exactly, or to within half of its steps."""


def check_eviction(kernels: Kernels, like: Pool, fused: bool, bits: int | None = None) -> Result:
    """The error is the share of the kept entries that differ in place, in weight or in content."""
    geometry, dtype = like.geometry, like.entries.dtype
    capacity, spec = _KEPT * geometry.heads, _SPEC.model_copy(update={"bits": bits})
    pages, blocks = geometry.paged_blocks(0, _TOKENS), geometry.arena_format(bits).blocks(capacity)
    eviction = Eviction(0, 0, 0, _TOKENS, _TOKENS - 1, _KEPT, capacity, blocks, spec)
    ids = list(range(pages + blocks))[::-1]
    order = Evict(eviction, ids[:pages], ids[pages:], ticket=0)

    exact = _prefilled(geometry, dtype, order.tail_blocks, len(ids))
    found = pool_of(exact.entries.to(like.entries.device, copy=True), geometry)
    # With no kernels, an eviction that should be fused cannot pass by going through torch.
    ours = _evict(only() if fused else kernels, found, order, fused)
    theirs = _evict(only(norms=_norms, pack=_pack), exact, order, fused=False)
    weights = torch.full((geometry.heads, _TOKENS), torch.nan)
    weights[theirs.heads, theirs.positions] = theirs.log_weights
    errors = (weights[ours.heads, ours.positions] - ours.log_weights).abs()
    alike = int((ours.intact & (errors <= _LOG_WEIGHT_TOLERANCE)).sum())
    return Result(1 - alike / max(len(ours.heads), len(theirs.heads)), _NEAR_TIES)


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
    return _kept(pool_of(pool.entries.cpu(), geometry), tables, order)


def _kept(pool: Pool, tables: ArenaTables, order: Evict) -> Kept:
    """As attention would find them, by the tables alone."""
    stored, runs = (
        pool.bookkeeping(int(tables.quantised[1])),
        tables.runs[1, :, :, 0].flatten(0, 1).cpu(),
    )
    heads = torch.arange(len(runs)).repeat_interleave(runs[:, 0])
    indices = torch.cat([torch.arange(shift, shift + end) for end, shift in runs.tolist()])
    places = stored.places(stored.slots(tables.arenas[1].cpu().long(), indices))
    positions = (stored.origins[places].long() % 2**POSITION_BITS).clamp(max=_TOKENS - 1)
    pages = pool.pages.float()[order.tail_blocks].flatten(1, 2).transpose(0, 1).flatten(1, 2)
    if stored is pool.quantised:
        codes = Codes(*(field[places] for field in pool.codes))
        intact = _within_steps(codes, pages[heads, positions], pool.basis.flatten(0, 1)[heads])
    else:
        intact = (pool.entries[places].float() == pages[heads, positions]).all(1)
    return Kept(heads, positions, stored.log_weights[places].float(), intact)


def _within_steps(codes: Codes, entries: Tensor, basis: Tensor) -> Tensor:
    """The steps, too, may differ from the reference's only by rounding."""
    errors = (decode(codes, basis) - entries).unflatten(1, (2, -1))
    errors[:, 0] /= basis[:, 0]
    within = rotate(errors).abs().amax(2) <= 0.51 * step_of(codes.steps)
    return (within & (codes.steps <= encode(entries, basis).steps + 1)).all(1)


def _norms(pool: Pool, slots: Tensor) -> tuple[Tensor, ...]:
    return pool.entries.flatten(0, 1)[slots].float().unflatten(-1, (2, -1)).norm(dim=-1).unbind(-1)


def _pack(
    pool: Pool, sources: Tensor, targets: Tensor, log_weights: Tensor, origins: Tensor
) -> None:
    live, per_block = targets >= 0, pool.geometry.slots_per_block
    places = targets[live] // per_block, targets[live] % per_block
    pool.entries[places] = pool.entries.flatten(0, 1)[sources[live]]
    pool.exact.log_weights[places], pool.exact.origins[places] = log_weights[live], origins[live]
