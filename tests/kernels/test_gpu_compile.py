"""Every Triton kernel compiles, as its launcher would have it, for GPUs that are not here."""

import pytest
import torch

from probkv_vllm.tools.doctor.compiling import (
    TARGETS,
    USUAL,
    compile_kernels,
    compiling_for,
    launch_all,
)
from probkv_vllm.tools.doctor.rows import Shape

KERNELS = [
    *("write", "decode", "merge", "prefill", "denominators", "sums"),
    *("probe_masses", "probe_sums", "norms", "pack", "clear"),
]


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(("shape", "dtype"), USUAL, ids=["group4", "group8"])
def test_usual_shapes_fit_and_do_not_spill(target, shape, dtype):
    resources = compile_kernels(target, shape, dtype)
    assert [use.kernel for use in resources] == KERNELS
    assert [use for use in resources if use.spilled] == []
    assert max(use.shared for use in resources) <= TARGETS[target].shared_limit


@pytest.mark.parametrize(
    ("target", "shape", "dtype"),
    [
        ("sm_80", Shape(kv_heads=1, group=16, head_size=256, softcap=50.0), torch.bfloat16),
        ("gfx942", Shape(kv_heads=3, group=7, head_size=80, block_size=48), torch.float32),
    ],
)
def test_unusual_shapes_fit(target, shape, dtype):
    resources = compile_kernels(target, shape, dtype)
    assert max(use.shared for use in resources) <= TARGETS[target].shared_limit


def test_no_layer_or_batch_size_compiles_a_kernel_again():
    with compiling_for("sm_90") as compiled:
        # Left to itself, Triton specialises on integers that are 1 or a multiple of 16.
        for layer, rows in [(0, 2), (1, 32), (16, 7), (5, 1)]:
            launch_all(*USUAL[0], layer, rows)
    assert len({kernel.hash for kernel in compiled}) == len(KERNELS)


def test_hot_loops_copy_entries_ahead_in_whole_vectors():
    with compiling_for("sm_80") as compiled:
        launch_all(*USUAL[0])
    for kernel in compiled:
        if kernel.name in ("_decode", "_prefill", "_denominators", "_probe_masses", "_probe_sums"):
            assert "cp.async.cg" in kernel.asm["ptx"], kernel.name  # the 16-byte form
            assert "ld.global.b16" not in kernel.asm["ptx"], kernel.name
