"""The CPU kernels' cache on disk, and their threads, each seen from a fresh process."""

import json
import os
import subprocess
import sys

import pytest

PROBE = """
import json, os, torch
from probkv_vllm.checks.cases import build
from probkv_vllm.checks.rows import Shape
from probkv_vllm.checks.kernels import check_norms
from probkv_vllm.kernels import cpu

case = build(Shape(2, 1, 16), torch.float32)
passed = check_norms(cpu, case).passed
torch.set_num_threads(3)
torch.ones(10**6).exp()
threads = set(os.listdir("/proc/self/task"))
cpu.norms(case.pool, torch.full((10**4,), -1))
(compiled,) = cpu.entries._squared_norms.compiled.values()
print(json.dumps({
    "passed": passed,
    "hits": compiled.cache_hits,
    "threaded": cpu.codegen.runtime.openmp_parallel() is not None,
    "new_threads": len(set(os.listdir("/proc/self/task")) - threads),
}))
"""


def probe(cache):
    """Run a kernel in a process that may cache in `cache` and nowhere else."""
    only = {
        "NUMBA_CACHE_DIR": str(cache),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    command = [sys.executable, "-c", PROBE]
    return json.loads(subprocess.check_output(command, env=os.environ | only))


@pytest.fixture(scope="module")
def two_runs(tmp_path_factory):
    cache = tmp_path_factory.mktemp("numba")
    return probe(cache), probe(cache)


def test_a_second_process_loads_what_the_first_compiled(two_runs):
    assert [(run["passed"], run["hits"]) for run in two_runs] == [(True, 0), (True, 1)]


def test_kernels_run_on_the_threads_that_torch_has(two_runs):
    assert two_runs[0]["threaded"]
    assert two_runs[0]["new_threads"] == 0


def test_kernels_work_with_nowhere_to_cache(tmp_path):
    (tmp_path / "file").touch()
    assert probe(tmp_path / "file" / "cache")["passed"]
