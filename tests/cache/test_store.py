"""Packing into a real pool, with no engine."""

from dataclasses import replace

import pytest
import torch

from probkv_vllm import kernels
from probkv_vllm.cache import eviction as packing
from probkv_vllm.cache.rehearsal import rehearse
from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.kernels.layout import ArenaTables, Logits, Pool
from probkv_vllm.options import Ask, Options
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.planners import plan
from probkv_vllm.proposals import Reads, installed
from probkv_vllm.protocol.answers import ArenaSummary
from probkv_vllm.protocol.orders import Attach, Evict

GEOMETRY = Geometry(layers=3, kv_heads=2, head_size=32, block_size=16, itemsize=4, model_kv_heads=2)
TAIL, ARENA = [9, 2, 11, 4, 7, 12, 1], [10, 3, 8, 5, 6]


def evict(capacity=None, **options):
    """Evict 100 tokens to 40. Returns what was packed, and the pool before and after."""
    options = Options(budget=40, proposal="knorm", max_protected=0.5, **options)
    planned = plan(Ask(options=options), 101, 1, GEOMETRY)
    eviction = replace(planned.evictions[0], capacity=capacity or planned.evictions[0].capacity)
    before = torch.full((13, GEOMETRY.slots_per_block, 64), torch.nan)
    before[TAIL] = torch.randn(before[TAIL].shape, generator=torch.Generator().manual_seed(0))
    pool = Pool.over(before.clone(), GEOMETRY)
    tables = ArenaTables.empty(2, 8, GEOMETRY, torch.device("cpu"))
    store = ArenaStore(tables, kernels.load("cpu"), Shard(GEOMETRY))
    order = Evict(eviction, TAIL, ARENA[: eviction.blocks], ticket=0, list_entries=True)
    return store.evict_all({"": order}, {"": 0}, pool)[0](), before, pool.entries


@pytest.mark.parametrize("sampler", ["priority", "multinomial"])
def test_kept_entries_move_into_the_arena_and_nothing_else_is_written(sampler):
    packed, before, after = evict(sampler=sampler, scope="global")
    paged = before[TAIL].view(7, 3, 2, 16, 64).permute(1, 2, 0, 3, 4).flatten(2, 3)
    kept = [
        paged[layer, head, positions]
        for layer, heads in enumerate(packed.entries.positions)
        for head, positions in enumerate(heads)
    ]
    assert (
        after[ARENA, : GEOMETRY.exact.per_block].flatten(0, 1)[: packed.kept].equal(torch.cat(kept))
    )
    others = [block for block in range(13) if block not in ARENA]
    torch.testing.assert_close(after[others], before[others], rtol=0, atol=0, equal_nan=True)


def test_layers_taken_one_at_a_time_keep_the_same_entries(monkeypatch):
    together, _, _ = evict()
    monkeypatch.setattr(packing, "_SLAB_ENTRIES", 1)
    assert evict()[0].entries == together.entries


def test_draw_that_overflows_is_drawn_again():
    first, _, _ = evict(sampler="multinomial")
    redrawn, _, _ = evict(capacity=first.kept - 1, sampler="multinomial")
    assert first.kept - 30 < redrawn.kept < first.kept


def test_counts_up_to_the_most_draws_survive_packing():
    packed, _, _ = evict(
        sampler="multinomial", scope="global", proposal_temperature=1e-3, pooling=1
    )
    assert max(max(head) for layer in packed.entries.counts for head in layer) > 2**31
    assert all(0 <= p < 100 for layer in packed.entries.positions for head in layer for p in head)


@pytest.mark.parametrize("dtype", [torch.float8_e4m3fn, torch.float8_e5m2], ids=str)
def test_proposals_see_an_fp8_pools_keys_and_values_with_their_scales(monkeypatch, dtype):
    geometry, seen = replace(GEOMETRY, itemsize=1), []
    stored = torch.randn(
        13, geometry.slots_per_block, 64, generator=torch.Generator().manual_seed(0)
    ).to(dtype)
    scales = torch.tensor([[0.5, 3], [2, 0.25], [7, 1.5]])
    keydiff = type(installed()["keydiff"])
    monkeypatch.setattr(keydiff, "reads", Reads.KEYS | Reads.VALUES | Reads.NORMS)
    monkeypatch.setattr(keydiff, "log_score", lambda _, each: seen.append(each) or each.key_norms)
    monkeypatch.setattr(packing, "_SLAB_ENTRIES", 400)  # two layers, and then one
    planned = plan(Ask(options=Options(budget=40, proposal="keydiff")), 101, 1, geometry)
    tables = ArenaTables.empty(2, 8, geometry, torch.device("cpu"))
    store = ArenaStore(tables, kernels.load("cpu"), Shard(geometry))
    order = Evict(planned.evictions[0], TAIL, ARENA, ticket=0)
    store.evict_all({"": order}, {"": 0}, Pool.over(stored, geometry, scales))

    paged = stored.float()[TAIL].view(7, 3, 2, 16, 2, 32).permute(1, 4, 2, 0, 3, 5).flatten(3, 4)
    expected = paged[..., :100, :] * scales[..., None, None, None]
    found = torch.stack([torch.cat((each.keys, each.values)) for each in seen])
    norms = torch.stack([torch.cat((each.key_norms, each.value_norms)) for each in seen])
    torch.testing.assert_close((found, norms), (expected, expected.norm(dim=-1)))


def test_a_rehearsal_takes_the_pools_type_apart_from_the_queries(monkeypatch):
    cpu, types = kernels.load("cpu"), []
    for name in ("prefill", "decode"):
        monkeypatch.setattr(
            cpu, name, lambda pool, _, given, *rest: types.append((pool.entries.dtype, given.dtype))
        )
    shard, fp8 = Shard(replace(GEOMETRY, itemsize=1)), torch.float8_e4m3fn
    rehearse(cpu, shard, torch.zeros(4, 32), Logits(1), 0, Options(), pool_dtype=fp8)
    assert types == [(fp8, torch.float32)] * 2


@pytest.mark.parametrize(("bits", "byte"), [(None, 0), (None, 0xFF), (4, 0x55)])
def test_an_arena_of_any_bytes_gives_a_proposal_distinct_positions_in_range(bits, byte):
    """One from a prefiller holds whatever was in its blocks. TOVA indexes by position."""
    options = Options(max_entries=64, evict_to=32, proposal="tova", keep_prompt=False, bits=bits)
    first, second, *_ = plan(Ask(options=options), 200, 1, GEOMETRY).evictions
    pool = Pool.over(torch.ones(32, GEOMETRY.slots_per_block, 64), GEOMETRY)
    received, packed = ([*range(at, at + first.blocks)] for at in (16, 24))
    pool.entries.view(torch.uint8)[received] = byte
    tables = ArenaTables.empty(2, 8, GEOMETRY, torch.device("cpu"))
    store = ArenaStore(tables, kernels.load("cpu"), Shard(GEOMETRY))
    summary = ArenaSummary([[first.keep - 3, first.keep + 3]] * 3, None)
    store.attach_all({"": Attach(first, [(received, summary)], 0, False)}, {"": 0}, pool)
    order = Evict(second, TAIL, packed, ticket=1, list_entries=True)
    for layer in store.evict_all({"": order}, {"": 0}, pool)[1]().entries.positions:
        for head in layer:
            assert head == sorted(set(head) & set(range(second.first, second.point)))
