"""Fused evictions against the torch estimator: on a GPU, or else in Triton's interpreter."""

import random
from dataclasses import dataclass, replace
from itertools import count
from unittest.mock import patch

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from triton.runtime.jit import JITFunction

from probkv_vllm.cache import fused
from probkv_vllm.cache.download import Moment
from probkv_vllm.cache.shard import Shard
from probkv_vllm.cache.store import ArenaStore
from probkv_vllm.cache.sums import ProbedRow, ScoredRow
from probkv_vllm.checks.compiling import TARGETS, compiling_for
from probkv_vllm.kernels import gpu
from probkv_vllm.kernels.gpu import evicting
from probkv_vllm.kernels.gpu.evicting.publishing import publish
from probkv_vllm.kernels.layout import ArenaTables, Pool
from probkv_vllm.options import Ask, Options, ServerOptions
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.options.schema import EvictionSpec
from probkv_vllm.planning.geometry import Geometry
from probkv_vllm.planning.plan import Plan
from probkv_vllm.planning.planners import plan
from probkv_vllm.protocol.orders import Attach, Evict, Score
from probkv_vllm.tools.bench.eviction import Prefilled
from probkv_vllm.tools.doctor.compiling import _resources
from tests.kernels.conftest import gpu_device, interpreter  # noqa: F401

GEOMETRY = Geometry(layers=2, kv_heads=2, head_size=24, block_size=16, itemsize=4, model_kv_heads=2)
BLOCKS = 100  # for each request
ROLLING = {"max_entries": 64, "evict_to": 40}


@pytest.fixture
def device(gpu_device):  # noqa: F811
    return gpu_device


@dataclass(frozen=True)
class Request:
    number: int
    plan: Plan
    sums: str = "uneven"

    @classmethod
    def of(cls, number, tokens=100, geometry=GEOMETRY, spans=(), sums="uneven", **options):
        # Under this name, an eviction goes ahead even if it frees no block.
        ask = Ask(options=Options(preset="paper", **options), marked_spans=spans)
        return cls(number, plan(ask, tokens + 1, 1, geometry), sums)

    @classmethod
    def drawn(cls, number, draw):
        options = draw.choice(
            [
                PRESETS["balanced"].values | {"ratio": 0.7, "segment": 64},
                PRESETS["documents"].values | {"ratio": 0.5, "segment": 48},
                {"ratio": 0.6, "segment": draw.choice([0, 64]), "proposal": "min_var"},
                ROLLING | {"pooling": draw.choice([1, 5, 21]), "pooling_mix": draw.random()},
            ]
        )
        options |= {
            "scope": draw.choice(["head", "layer", "global"]),
            "seed": draw.randrange(-(2**63), 2**63),
            "keep_first": draw.randrange(4),
            "keep_last": draw.randrange(4),
            "max_weight": draw.choice([None, 3.0]),
            "weight_temperature": draw.choice([1.0, 2.0]),
            "correction": draw.random() < 0.9,
            "evict_from": draw.choice([0, 16]),
        }
        spans = draw.choice([(), ((20, 23), (62, 66))])
        return cls.of(number, draw.randrange(106, 116), spans=spans, **options)


class Worker:
    """Takes requests through their evictions. Their entries and sums depend only on the request."""

    def __init__(self, device, fused, requests, shard=None, dtype=torch.float32):
        shard = shard or Shard(requests[0].plan.geometry)
        self.requests, geometry = {str(each.number): each for each in requests}, shard.geometry
        self.indices = {name: index for index, name in enumerate(self.requests)}
        shape = (BLOCKS, geometry.slots_per_block, 2 * geometry.head_size)
        entries = torch.full((BLOCKS * len(requests), *shape[1:]), torch.nan)
        self.pages, self.free = {}, {}
        for name, index in self.indices.items():
            blocks = random.Random(name).sample(range(index * BLOCKS, (index + 1) * BLOCKS), BLOCKS)
            self.pages[name], self.free[name] = blocks[:50], iter(blocks[50:])
            entries[blocks[:50]] = torch.randn(50, *shape[1:], generator=self._random(name, -1))
        self.pool = Pool.over(entries.to(device, dtype), geometry)
        self.tables = ArenaTables.empty(len(requests) + 1, 48, geometry, device, 8)
        self.store = ArenaStore(self.tables, gpu, shard, fused)
        self.arenas = {name: [] for name in self.requests}

    def orders(self, number):
        """For each request that has so many evictions, with its sums in place."""
        orders = {}
        for ticket, (name, request) in enumerate(self.requests.items()):
            if eviction := request.plan.evictions.get(number):
                self.arenas[name].append([next(self.free[name]) for _ in range(eviction.blocks)])
                orders[name] = Evict(
                    eviction,
                    self.pages[name][eviction.tail_start // 16 : eviction.point // 16 + 1],
                    self.arenas[name][-1],
                    ticket,
                    list_entries=True,
                )
        scored = [
            ScoredRow(name, Score(order.eviction, order.eviction.point), 0, range(2))
            for name, order in orders.items()
            if order.eviction.scored_from < order.eviction.point
        ]
        self.store.begin_scoring(scored, 2)
        probed = [ProbedRow(n, o, 0, range(2)) for n, o in orders.items() if o.eviction.spec.probes]
        if probed:
            self.store.begin_probing(probed)
        self.store.end_step(orders)
        for kind, held in enumerate((self.store._attention._held, self.store._probes._held)):
            for name, sums in held.items():
                self._fill(sums, name, 2 * number + kind)
        return orders

    def evict(self, orders):
        return self.store.evict_all(orders, self.indices, self.pool)

    def run(self):
        """By request and eviction: its summary."""
        summaries = {}
        for number in count():
            if not (orders := self.orders(number)):
                return summaries
            answers = self.evict(orders)
            summaries |= {(name, number): answers[order.ticket]() for name, order in orders.items()}

    def _fill(self, sums, name, draw):
        """From the right, so that the padding's width does not matter."""
        noise = torch.randn(*sums.shape[:2], 1024, generator=self._random(name, draw))
        values = (3 * noise + 2 * noise[..., :1]).exp()
        if self.requests[name].sums == "broken":
            values[0, 0], values[0, 1, ::7], values[1, 0, ::5] = 0, torch.nan, 0
        if self.requests[name].sums == "one spike":
            values.zero_()[..., -20] = 1
        sums.copy_(values[..., -sums.shape[-1] :])

    @staticmethod
    def _random(name, draw):
        return torch.Generator().manual_seed(100 * int(name) + draw + 1)


def assert_same(found, expected, tolerance=1e-4):
    assert found.keys() == expected.keys()
    for key, summary in expected.items():
        ours, theirs = found[key].entries, summary.entries
        assert found[key].kept_per_head == summary.kept_per_head, key
        assert (ours.positions, ours.counts) == (theirs.positions, theirs.counts), key
        weights = (
            torch.tensor([w for layer in each.log_weights for head in layer for w in head])
            for each in (ours, theirs)
        )
        torch.testing.assert_close(*weights, rtol=0, atol=tolerance)


def assert_fused_as_in_torch(device, requests, **settings):
    ours, reference = (Worker(device, fused, requests, **settings) for fused in (True, False))
    with patch("probkv_vllm.cache.store.Evictor", None):
        found = ours.run()
    assert_same(found, reference.run())
    packed = ours.pool.geometry.exact.per_block
    stored = (each.pool.entries[:, :packed].view(torch.uint8) for each in (ours, reference))
    assert torch.equal(*stored)
    assert all(map(torch.equal, vars(ours.tables).values(), vars(reference.tables).values()))
    return found


@pytest.mark.parametrize("seed", range(3))
def test_random_requests_keep_what_the_estimator_keeps(device, seed):
    draw = random.Random(seed)
    assert_fused_as_in_torch(device, [Request.drawn(3 * seed + n, draw) for n in range(3)])


def test_quantised_requests_beside_exact_ones_keep_what_the_estimator_keeps(device):
    segments = PRESETS["compact"].values | {"segment": 64}
    requests = [
        Request.of(0, 110, **segments),
        Request.of(1, 110, **ROLLING),
        Request.of(2, 130, **ROLLING, bits=4),
    ]
    ours, reference = (Worker(device, fused, requests) for fused in (True, False))
    with patch("probkv_vllm.cache.store.Evictor", None):
        found = ours.run()
    assert ("2", 2) in found
    assert_same(found, reference.run(), tolerance=8e-3)
    assert all(map(torch.equal, vars(ours.tables).values(), vars(reference.tables).values()))
    # Rounding may move a number to the next level. Codes that were not copied would all differ.
    blocks = [block for name in "02" for arena in ours.arenas[name] for block in arena]
    for one, other in zip(ours.pool.codes, reference.pool.codes, strict=True):
        assert (one[blocks] != other[blocks]).float().mean() < 1e-3


def test_heads_of_several_tiles_in_bfloat16_on_a_later_rank(device):
    geometry = replace(GEOMETRY, layers=1, kv_heads=3, head_size=64, itemsize=2, model_kv_heads=6)
    shard = Shard(geometry, rank=1, ranks=2, gather=lambda own: torch.cat((own, own), 1))
    request = Request.of(0, 700, geometry, ratio=0.8)
    found = assert_fused_as_in_torch(device, [request], shard=shard, dtype=torch.bfloat16)
    assert len(found["0", 0].kept_per_head[0]) == 6


def test_a_later_rank_of_a_pipeline_draws_as_the_estimator_does_there(device):
    requests, shard = [Request.of(0, ratio=0.5)], Shard(GEOMETRY, earlier_layers=3)
    whole = replace(GEOMETRY, layers=5, pipeline=(3, 2))
    later = [Request.of(0, geometry=whole, ratio=0.5)]
    found = assert_fused_as_in_torch(device, later, shard=shard)["0", 0]
    assert (
        found.entries.positions != Worker(device, False, requests).run()["0", 0].entries.positions
    )


def test_sums_of_zero_or_nan_and_a_segment_that_is_kept_whole(device):
    options = PRESETS["balanced"].values | {"ratio": 0.5, "segment": 64}
    requests = [
        Request.of(0, sums="broken", ratio=0.5),
        Request.of(1, 70, sums="broken", **options),
    ]
    assert assert_fused_as_in_torch(device, requests)["1", 1].kept_per_head == [[6, 6]] * 2


def test_ties_leave_the_budget_exact(device):
    request = Request.of(0, sums="one spike", ratio=0.5, max_weight=1.0, pooling=1, keep_last=0)
    (summary,) = Worker(device, True, [request]).run().values()
    assert summary.kept_per_head == [[95, 5]] * 2
    assert summary.entries.positions[1] == [list(range(95)), [0, 1, 2, 3, 80]]


def test_neither_company_nor_rounds_nor_late_lengths_change_what_a_request_keeps(device):
    request = Request.of(0, 90, **ROLLING)
    alone = Worker(device, True, [request]).run()
    others = [Request.of(1, ratio=0.5, scope="head"), Request.of(2, ratio=0.5, sampler="top_k")]
    with (
        patch.object(fused, "ROUND_BYTES", 18_000),
        patch.object(Moment, "has_passed", lambda moment: False),
        Launches() as launches,
    ):
        together = Worker(device, True, [*others, request]).run()
    assert launches.kernels.count("weigh") > len(alone)
    assert_same({key: together[key] for key in alone}, alone, tolerance=0)


def test_attached_chains_are_published_as_they_were_packed_and_go_on_alike(device):
    requests = [Request.of(0, 150, ratio=0.5, segment=64), Request.of(1, 115, **ROLLING)]
    leader, follower = (Worker(device, True, requests) for _ in range(2))
    steps = [leader.evict(leader.orders(number)) for number in range(2)]
    follower.pool.entries.copy_(leader.pool.entries)
    orders = {}
    for ticket, (name, request) in enumerate(leader.requests.items()):
        arenas = list(zip(leader.arenas[name], [step[ticket]() for step in steps], strict=True))
        eviction = request.plan.evictions[1]
        orders[name] = Attach(eviction, arenas if eviction.chained else arenas[1:], ticket, True)
        follower.free[name] = iter(list(follower.free[name])[20:])
    with Launches() as launches:
        answers = follower.store.attach_all(orders, follower.indices, follower.pool)
    assert launches.kernels == ["_publish"]
    assert follower.tables.runs.equal(leader.tables.runs)
    assert [answer() for answer in answers.values()] == [answer() for answer in steps[1].values()]
    assert_same(
        *({t: a() for t, a in each.evict(each.orders(2)).items()} for each in (follower, leader))
    )


class Launches(TorchDispatchMode):
    """Triton's and torch's. Whatever makes the host wait for the device is noted too."""

    def __init__(self):
        super().__init__()
        self.kernels, self.operations, self.waits, self._inside = [], [], [], False

    def __enter__(self):
        run, wait = JITFunction.run, Moment.wait

        def launch(kernel, *args, **kwargs):
            self.kernels.append(kernel.fn.__name__)
            self._inside = True
            run(kernel, *args, **kwargs)
            self._inside = False

        def reading(name, read):
            return lambda *args: (self._inside or self.waits.append(name), read(*args))[1]

        reads = ("tolist", "item", "cpu", "numpy", "__bool__", "__int__", "__index__")
        self._patches = [
            patch.object(JITFunction, "run", launch),
            patch.object(Moment, "wait", reading("wait", wait)),
            patch.multiple(
                torch.Tensor, **{n: reading(n, getattr(torch.Tensor, n)) for n in reads}
            ),
        ]
        for each in self._patches:
            each.start()
        return super().__enter__()

    def __exit__(self, *error):
        for each in self._patches:
            each.stop()
        return super().__exit__(*error)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if not (operation.is_view or self._inside or "pin" in str(operation)):
            self.operations.append(operation)
        return operation(*args, **(kwargs or {}))


def test_launches_depend_on_neither_requests_nor_layers_and_the_host_never_waits(device):
    counted = []
    for layers, requests, fuses in [(1, 1, True), (3, 3, True), (1, 1, False)]:
        geometry = replace(GEOMETRY, layers=layers, kv_heads=1, model_kv_heads=1)
        worker = Worker(
            device,
            fuses,
            [Request.of(n, 40, geometry, ratio=0.5, pooling=1) for n in range(requests)],
        )
        orders = {n: replace(order, list_entries=False) for n, order in worker.orders(0).items()}
        with Launches() as launches:
            worker.evict(orders)
        counted.append(launches)
    one, many, in_torch = counted
    assert (one.kernels, one.operations, one.waits) == (many.kernels, many.operations, [])
    assert len(many.kernels) == 9
    assert len(many.operations) < 20 < len(in_torch.operations)
    assert in_torch.waits
    assert not many.waits


@pytest.mark.parametrize(
    "asked",
    [
        {"ratio": 0.5},
        {"max_entries": 512},
        "compact",
        *({"ratio": 0.5, "preset": p} for p in ("recent", "documents")),
    ],
    ids=str,
)
def test_the_usual_presets_are_fused_unless_ranks_share_a_head(asked):
    options = ServerOptions.parse(None).ask(asked).options.spec
    tables = ArenaTables.empty(2, 1, GEOMETRY, torch.device("cpu"))
    assert fused.FusedEvictor(tables, Shard(GEOMETRY, ranks=2)).takes(options)
    assert not fused.FusedEvictor(tables, Shard(GEOMETRY, ranks=4)).takes(options)


def test_a_field_that_the_kernels_do_not_know_sends_an_eviction_through_torch():
    class Later(EvictionSpec):
        merges: bool = True

    tables = ArenaTables.empty(2, 1, GEOMETRY, torch.device("cpu"))
    evictor = fused.FusedEvictor(tables, Shard(GEOMETRY))
    assert evictor.takes(EvictionSpec())
    assert not evictor.takes(Later())


def test_the_benchmark_keeps_as_much_on_either_path(device):
    geometry = Geometry(1, 2, 16, 16, 2, 2)
    paths = [Prefilled(gpu, device, geometry, 200, 2, fuses, group=1) for fuses in (True, False)]
    with Launches() as launches:
        assert paths[0]().kept_per_head == paths[1]().kept_per_head
    assert (launches.kernels.count("pack_kept"), launches.kernels.count("_pack")) == (1, 2)


@pytest.mark.parametrize(
    ("target", "dtype"),
    [*((each, torch.bfloat16) for each in TARGETS), ("sm_90", torch.float8_e4m3fn)],
    ids=str,
)
def test_kernels_compile_once_and_do_not_spill(target, dtype):
    geometry = Geometry(36, 8, 128, 16, dtype.itemsize, 8)
    with compiling_for(target) as compiled:
        pool = Pool.over(torch.empty(2**15, geometry.slots_per_block, 256, dtype=dtype), geometry)
        tables = ArenaTables.empty(257, 2048, geometry, pool.entries.device)
        for requests in (1, 16, 7):
            tasks = torch.empty(requests, 1, dtype=torch.int64)
            evicting.evict(pool, tables, tasks, tasks.float(), 100 * requests, requests)
            publish(tables, tasks, tasks, geometry)
    kernels = {kernel.hash: kernel for kernel in compiled}.values()
    resources = [_resources(kernel) for kernel in kernels]
    assert [(use.spilled, use.fits(target)) for use in resources] == [(0, True)] * 6
