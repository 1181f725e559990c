"""One eviction, in torch: the tail and any arena that it replaces go in, and an arena comes out."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from probkv_vllm.cache import lockstep
from probkv_vllm.cache.arena import Arena, Held, origins_of, upload
from probkv_vllm.cache.packers import Copier, Quantiser
from probkv_vllm.cache.shard import Shard
from probkv_vllm.estimator.samplers import Sample
from probkv_vllm.estimator.selection import select
from probkv_vllm.kernels import Kernels
from probkv_vllm.kernels.layout import Pool
from probkv_vllm.proposals import Candidates, Proposal, ProposalError, Reads, installed
from probkv_vllm.protocol.answers import ArenaSummary
from probkv_vllm.protocol.orders import Evict

# Layers are taken together up to this many entries: few launches, and little scratch memory.
_SLAB_ENTRIES = 1 << 20


@dataclass
class Evictor:
    """An eviction on its way. It only reads what it covers, so it can be drawn again."""

    pool: Pool
    kernels: Kernels
    shard: Shard
    order: Evict
    old: Arena | None
    attention: Tensor | None  # [layers, heads, columns], if the proposal reads any
    probes: Tensor | None  # the same
    failure: str | None = None

    @property
    def _proposal(self) -> Proposal:
        return installed()[self.order.eviction.spec.proposal]

    @property
    def _packer(self) -> Copier:
        if self.order.eviction.spec.bits:
            return Quantiser(self.pool, self.kernels, self.old.longest if self.old else 0)
        return Copier(self.pool, self.kernels)

    @property
    def _capacity(self) -> int:
        return self.shard.share_of(self.order.eviction.capacity)

    def run(self) -> tuple[Arena, ArenaSummary]:
        geometry, eviction = self.pool.geometry, self.order.eviction
        blocks = upload(self.order.arena_blocks, self.pool.entries.device)
        for attempt in count():
            lengths, draws = self._pack(blocks, attempt)
            # Only a multinomial draw can overflow, about once in a billion, and then all ranks
            # redraw together.
            everywhere = self.shard.gather(lengths).cpu()
            by_rank = everywhere.unflatten(1, (-1, geometry.kv_heads)).sum((0, 2))
            if by_rank.max() <= self._capacity:
                break
        ms = set(self.shard.gather(torch.cat(draws)[None])[0].tolist()) if draws else set()
        arena = Arena(blocks, lengths, eviction.spec.bits, eviction.keep, int(everywhere.max()))
        kept_per_head = everywhere[:, :: self.shard.copies].tolist()
        samples = int(ms.pop()) if len(ms) == 1 else None
        return arena, ArenaSummary(kept_per_head, samples, failure=self.failure)

    def _pack(self, blocks: Tensor, attempt: int) -> tuple[Tensor, list[Tensor]]:
        eviction = self.order.eviction
        stored = self.pool.bookkeeping(eviction.spec.bits)
        lengths, draws, filled = [], [], blocks.new_zeros(())
        for layers in self._slabs():
            held = self._held(layers)
            sample = self._choose(held, layers, attempt)
            kept = sample.kept
            index = filled + kept.flatten().cumsum(0).view_as(kept) - 1
            dropped = ~kept | (index >= self._capacity)
            targets = stored.slots(blocks, index.masked_fill_(dropped, 0))
            self._packer.pack(
                layers.start,
                held.slots,
                targets.masked_fill_(dropped, -1),
                (held.log_weights + sample.log_weights).clamp_(max=eviction.spec.max_log_weight),
                origins_of(held.positions, sample.counts),
            )
            lengths.append(kept.sum(-1))
            filled = filled + lengths[-1].sum()
            if sample.draws is not None:
                draws.append(sample.draws)
        return torch.cat(lengths), draws

    def _slabs(self) -> Iterator[slice]:
        geometry, eviction = self.pool.geometry, self.order.eviction
        columns = eviction.columns(self.old.longest if self.old else 0)
        step = max(_SLAB_ENTRIES // (geometry.kv_heads * columns), 1)
        if eviction.spec.scope == "global":
            step = geometry.layers
        for first in range(0, geometry.layers, step):
            yield slice(first, min(first + step, geometry.layers))

    def _held(self, layers: slice) -> Held:
        """The entries that the eviction covers: each head's run, then its tail."""
        geometry, eviction, device = (
            self.pool.geometry,
            self.order.eviction,
            self.pool.entries.device,
        )
        size = geometry.block_size
        positions = torch.arange(eviction.tail_start, eviction.point, device=device)
        blocks = upload(self.order.tail_blocks, device)[
            positions // size - eviction.tail_start // size
        ]
        pages = torch.arange(geometry.heads, device=device).view(-1, geometry.kv_heads, 1)[layers]
        slots = blocks * geometry.slots_per_block + positions % size + pages * size
        tail = Held(
            slots,
            positions.expand_as(slots),
            slots.new_ones(()).expand_as(slots),
            torch.zeros((), device=device).expand_as(slots),
        )
        if self.old is None:
            return tail
        run = self.old.read(self.pool, layers, eviction.tail_start)
        return Held(*(torch.cat(pair, -1) for pair in zip(run, tail, strict=True)))

    def _choose(self, held: Held, layers: slice, attempt: int) -> Sample:
        eviction = self.order.eviction
        key_norms, value_norms = self._packer.norms(layers.start, held.slots)
        if self.pool.scales is not None:
            key_norms *= self.pool.scales[layers, 0, None, None]
            value_norms *= self.pool.scales[layers, 1, None, None]
        candidates = Candidates(
            positions=held.positions - eviction.first,
            tokens=eviction.point - eviction.first,
            attention=(
                torch.zeros_like(key_norms)
                if self.attention is None
                else self.shard.over_copies(self.attention[layers], torch.mean)
            ),
            queries=eviction.point - eviction.scored_from,
            key_norms=key_norms,
            value_norms=value_norms,
            first_layer=self.shard.layers.start + layers.start,
            first_head=self.shard.heads.start,
            all_heads=self.shard.gather,
            probes=self._probes(layers),
        )
        scores = self._log_score(candidates, layers.start, held.slots)
        spec, marked = eviction.spec, self._marked(held.positions)
        return select(candidates, spec, eviction.keep, eviction.number, attempt, scores, marked)

    def _probes(self, layers: slice) -> Tensor | None:
        if self.probes is None:
            return None
        if Reads.MAXIMUM in self._proposal.reads:
            return self.shard.over_copies(self.probes[layers], torch.amax)
        return self.shard.over_copies(self.probes[layers], torch.sum).sqrt()

    def _marked(self, positions: Tensor) -> Tensor | None:
        """The entries in the order's protected spans, which follow an odd number of edges."""
        if not self.order.eviction.protected:
            return None
        edges = upload(self.order.eviction.protected, positions.device).flatten()
        return torch.bucketize(positions.contiguous(), edges, right=True) % 2 == 1

    def _log_score(self, candidates: Candidates, first_layer: int, slots: Tensor) -> Tensor:
        if not self._proposal.reads & (Reads.KEYS | Reads.VALUES):
            return self._or_uniform(candidates)
        # A copy of all layers' keys would be as large as the cache itself.
        layers = (
            candidates.layer(index, *self._keys_and_values(first_layer + index, one))
            for index, one in enumerate(slots.split(1))
        )
        return torch.cat([self._or_uniform(layer) for layer in layers])

    def _or_uniform(self, candidates: Candidates) -> Tensor:
        """The blocks have been given away, so something must be chosen. The report tells."""
        try:
            return lockstep.log_score(self._proposal, candidates, self.shard)
        except ProposalError as error:
            self.failure = str(error)
            return torch.zeros_like(candidates.key_norms)

    def _keys_and_values(self, layer: int, slots: Tensor) -> Iterator[Tensor | None]:
        for half, which in enumerate((Reads.KEYS, Reads.VALUES)):
            if which not in self._proposal.reads:
                yield None
                continue
            found = self._packer.vectors(layer, slots, half)
            yield found if self.pool.scales is None else found.mul_(self.pool.scales[layer, half])
