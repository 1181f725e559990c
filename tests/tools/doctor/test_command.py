"""`probkv doctor`, as its user sees it."""

import argparse
from dataclasses import replace
from functools import partial

import pytest
import torch

from probkv_vllm import kernels
from probkv_vllm.tools.bench import attention
from probkv_vllm.tools.bench.pools import Step
from probkv_vllm.tools.doctor import command, compiling, examination


def doctor(*arguments):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args(arguments))


@pytest.fixture
def family():
    return kernels.load("gpu" if torch.cuda.is_available() else "cpu")


def worth_compiling(shape, dtype):
    """Numba takes half a minute for each pair of width and type. Other pairs have both of these."""
    covered = {(128, torch.float16), (96, torch.bfloat16)}
    return torch.cuda.is_available() or (shape.head_size, dtype) not in covered


@pytest.mark.parametrize(
    "configuration", [each for each in examination.CONFIGURATIONS if worth_compiling(*each)]
)
def test_it_names_the_machine_and_passes(configuration, monkeypatch, capsys):
    """A shape at a time, since on a GPU each takes a minute to compile."""
    monkeypatch.setattr(examination, "CONFIGURATIONS", [configuration])
    monkeypatch.setattr(attention, "GPU_STEPS", attention.GPU_STEPS[:1])
    assert doctor() == 0
    printed = capsys.readouterr().out
    assert f"torch {torch.__version__.partition('+')[0]}" in printed
    assert f"Kernels   {'Triton' if torch.cuda.is_available() else 'Numba'}\n" in printed
    assert "checks passed" in printed


def test_a_kernel_that_forgets_the_log_weights_fails(family, monkeypatch, capsys):
    prefill = family.prefill

    def uncorrected(pool, *rest):
        forgetful = type(pool).over(pool.entries.clone(), pool.geometry)
        forgetful.exact.log_weights[forgetful.exact.log_weights.abs() < 3] = 0
        prefill(forgetful, *rest)

    monkeypatch.setattr(family, "prefill", uncorrected)
    assert doctor("--quick") == 1
    printed = capsys.readouterr().out
    assert printed.count("FAILED  prefill") == 3
    assert "\n3 of " in printed


def test_a_kernel_that_raises_fails_and_the_rest_still_run(family, monkeypatch, capsys):
    def broken(*_):
        raise RuntimeError("out of shared memory")

    monkeypatch.setattr(family, "write", broken)
    assert doctor("--quick") == 1
    printed = capsys.readouterr().out
    assert "out of shared memory" in printed
    assert "ok      pack" in printed


def test_the_interpreter_checks_the_gpus_kernels(capsys):
    assert doctor("--interpret", "--quick") == 0
    printed = capsys.readouterr().out
    assert "Triton, interpreted" in printed
    assert "ok      evict, fused" in printed


@pytest.mark.parametrize("excess", [{"spilled": 56}, {"shared": 66_000}, {"tensor_memory": 1024}])
def test_compiling_fails_on_a_kernel_that_is_too_large(excess, monkeypatch, capsys):
    use = replace(compiling.Resources("decode", 4, 128, spilled=0, shared=0), **excess)
    monkeypatch.setattr(compiling, "compile_kernels", lambda *_: [use])
    assert doctor("--quick", "--compile", "gfx942") == 1
    assert "Too large: decode on gfx942." in capsys.readouterr().out


def test_compiling_lets_only_the_widest_heads_spill(monkeypatch):
    def resources(target, shape, dtype):
        return [compiling.Resources("decode", 4, 255, 80 * (shape.head_size > 128), shared=0)]

    monkeypatch.setattr(compiling, "compile_kernels", resources)
    assert doctor("--compile", "sm_100") == 0


def test_an_unknown_target_is_refused_by_name(capsys):
    assert doctor("--compile", "sm_12") == 2
    assert "got sm_12" in capsys.readouterr().err


def test_its_timings_are_the_kernel_benchmarks(monkeypatch, capsys):
    monkeypatch.setattr(attention, "GPU_SHAPE", (2, 3, 64))
    monkeypatch.setattr(attention, "GPU_STEPS", [Step(2, 1, 64), Step(1, 8, 64)])
    monkeypatch.setattr(attention, "Workload", partial(attention.Workload, megabytes=1, rounds=1))
    examination._print_timings(kernels.load("cpu"), torch.bfloat16, torch.device("cpu"))
    rows = capsys.readouterr().out.splitlines()[-2:]
    assert [row.split()[:5:2] for row in rows] == [["2", "1", "64"], ["1", "8", "64"]]
