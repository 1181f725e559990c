"""Every Triton kernel compiles, as its launcher would have it, for GPUs that are not here."""

import re
from dataclasses import replace

import pytest
import torch

from probkv_vllm.checks.compiling import TARGETS, compiling_for, launch_all
from probkv_vllm.checks.rows import Shape
from probkv_vllm.cli import main
from probkv_vllm.kernels.gpu import spec
from probkv_vllm.tools.doctor.compiling import (
    HARMLESS_SPILL,
    USUAL,
    WIDEST,
    _resources,
    compile_kernels,
)

KERNELS = [
    *("write", "bundle_rows", "divide", "rotate_queries", "decode", "merge", "join"),
    *("divide", "rotate_queries", "prefill", "prefill, quantised", "join"),
    *("denominators", "join_splits", "sums", "keep", "score_decodes"),
    *("probe_masses", "probe_sums", "norms", "pack", "clear"),
]


@pytest.fixture(autouse=True)
def twelve_programs(fresh_specs, monkeypatch):
    """With these, the shortest prefills are cut. All tests have them, to share Triton's cache."""
    monkeypatch.setattr(spec, "INTERPRETED_PROGRAMS", 12)


@pytest.mark.parametrize("target", TARGETS)
def test_usual_shapes_fit_and_do_not_spill(target):
    resources = compile_kernels(target, *USUAL[0])
    assert [use.kernel for use in resources] == KERNELS
    assert [use for use in resources if use.spilled > HARMLESS_SPILL] == []
    assert all(use.fits(target) for use in resources)


@pytest.mark.parametrize(
    ("target", "shape", "dtype"),
    [
        ("sm_80", Shape(kv_heads=1, group=16, head_size=256, softcap=50.0), torch.bfloat16),
        ("gfx942", Shape(kv_heads=3, group=7, head_size=80, block_size=48), torch.float32),
    ],
)
def test_unusual_shapes_fit(target, shape, dtype):
    resources = compile_kernels(target, shape, dtype)
    assert all(use.fits(target) for use in resources)


@pytest.mark.parametrize(
    "shape",
    [
        Shape(4, 4, 128, block_size=544, fp8=torch.float8_e4m3fn, drafts=3),
        Shape(8, 8, 64, window=128, sinks=True, images=True),
    ],
    ids=["fp8-drafts", "window-sinks"],
)
def test_fp8_drafts_windows_and_sinks_do_not_spill_on_hopper(shape):
    resources = compile_kernels("sm_90", shape, torch.bfloat16, only=("_write", "_attend"))
    assert len(resources) == (3 if shape.window else 4)
    assert max(use.spilled for use in resources) <= HARMLESS_SPILL


def test_attention_in_float16_does_not_spill_on_hopper():
    resources = compile_kernels("sm_90", *USUAL[1], only=["_attend"])
    assert max(use.spilled for use in resources) <= HARMLESS_SPILL


def test_the_widest_heads_fit_the_tensor_memory_of_blackwell():
    decode, prefill, quantised = compile_kernels("sm_100", *WIDEST, only=["_attend"])
    assert decode.tensor_memory < prefill.tensor_memory <= 512
    assert quantised.fits("sm_100")


def test_the_doctor_prints_a_table(capsys):
    assert main(["doctor", "--quick", "--compile", "sm_90"]) == 0
    assert "| decode | 2, " in capsys.readouterr().out


def test_a_hopper_multiprocessor_holds_as_many_decode_programs_as_it_is_given():
    decode, *_ = compile_kernels("sm_90", *USUAL[0], only=["_attend"])
    assert 4 * (decode.shared + 1024) <= 228 * 1024
    assert 4 * 32 * decode.warps * decode.registers <= 2**16


def test_no_layer_batch_size_or_image_compiles_a_kernel_again():
    shape, dtype = USUAL[0]
    with compiling_for("sm_90") as compiled:
        # Left to itself, Triton specialises on integers that are 1 or a multiple of 16.
        for layer, rows in [(0, 2), (1, 32), (16, 7), (5, 1)]:
            launch_all(replace(shape, images=rows == 7), dtype, layer, rows)
    assert len({kernel.hash for kernel in compiled}) == len(KERNELS) + 1  # prefill's own merge


def test_hot_loops_copy_entries_ahead_in_whole_vectors():
    with compiling_for("sm_80") as compiled:
        launch_all(*USUAL[0])
    for kernel in compiled:
        if kernel.name in ("_attend", "_denominators", "_sums", "_probe_masses", "_probe_sums"):
            if _resources(kernel).kernel == "prefill, quantised":
                # A tile that does not spill has 8 bytes of nibbles a thread, and 2 of high bits.
                assert "cp.async.ca" in kernel.asm["ptx"]
                continue
            assert "cp.async.cg" in kernel.asm["ptx"], kernel.name  # the 16-byte form
            assert "ld.global.b16" not in kernel.asm["ptx"], kernel.name


def test_no_hot_loop_waits_for_a_load_on_hopper():
    with compiling_for("sm_90", only=["_attend"]) as compiled:
        launch_all(*USUAL[0])
    for kernel, count in zip(compiled, (3, 3, 1), strict=True):
        loops = re.findall(r"^( +)\S+ = scf\.for (.*?)^\1}", kernel.asm["ttgir"], re.M | re.S)
        assert ["tt.load" in body for _, body in loops] == [False] * count
