"""The check that a worker makes as it starts: it passes good kernels, and each fault stops it."""

from functools import partial

import pytest
import torch

from probkv_vllm.checks.eviction import check_eviction
from probkv_vllm.checks.heads import blank_pool
from probkv_vllm.checks.kernels import only
from probkv_vllm.checks.rows import Shape
from probkv_vllm.checks.startup import Use, checks_of
from probkv_vllm.kernels import cpu
from probkv_vllm.planning.geometry import Geometry

CPU = torch.device("cpu")
PACKED = Shape(2, 7, 24, softcap=5.0, layers=5, scale=1.0)


def failures(use, kernels=cpu):
    return [name for name, check in checks_of(use, kernels, CPU, False) if not check().passed]


@pytest.mark.parametrize(
    "use",
    [
        Use(PACKED, torch.float32, compresses=True, rotaries=[(12, False)]),
        Use(Shape(2, 7, 24, block_size=1056, layers=1), torch.float32, compresses=True),
        Use(Shape(2, 7, 24, window=4096, layers=2, spare_slots=32), torch.float32, most_drafts=2),
    ],
    ids=["packed", "one layer in long blocks", "a narrow group with drafts"],
)
def test_good_kernels_pass(use):
    assert failures(use) == []


@pytest.mark.parametrize(
    ("kernel", "noticed_by"),
    [
        *((name, name) for name in ("write", "decode", "prefill", "score", "probe")),
        ("pack", "evict"),
        ("norms", "evict, quantise"),
    ],
)
def test_a_kernel_that_takes_the_wrong_layer_or_slot_fails(kernel, noticed_by):
    def mistaken(pool, layer_or_slots, *rest):
        return getattr(cpu, kernel)(pool, abs(layer_or_slots - 1), *rest)

    kernels = only(**{name: getattr(cpu, name) for name in cpu.__all__} | {kernel: mistaken})
    assert failures(Use(PACKED, torch.float32, compresses=True), kernels) == noticed_by.split(", ")


def test_an_eviction_that_drops_the_weights_fails():
    def pack(pool, sources, targets, log_weights, origins):
        cpu.pack(pool, sources, targets, 0 * log_weights, origins)

    like = blank_pool(Geometry(3, 2, 24, 16, 4, 2), 1, torch.float32, CPU)
    check = partial(check_eviction, like=like, fused=False)
    assert check(cpu).passed
    assert not check(only(norms=cpu.norms, pack=pack)).passed
