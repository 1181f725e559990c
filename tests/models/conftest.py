"""A server costs far more than its tests, so each starts once, and some only on request."""

from contextlib import contextmanager

import pytest
from vllm.platforms import current_platform

from tests.support.servers import FORKED, running

_ARGUMENTS = ["--max-model-len=704", "--max-num-seqs=8"]


def pytest_addoption(parser):
    parser.addoption("--every-model", action="store_true", help="serve the `extra_model`s too")
    parser.addoption("--triton", action="store_true", help="serve all in Triton's interpreter")


def pytest_configure(config):
    config.addinivalue_line("markers", "extra_model: takes no path that the others do not")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--every-model"):
        items[:] = [item for item in items if not item.get_closest_marker("extra_model")]


@pytest.fixture(scope="session")
def start(logs, pytestconfig):
    """`with start(name, model, *arguments) as server`. Its segments are 96 tokens.

    With `gpu_runner` it runs the Triton kernels, and must compile none of them while it serves.
    """

    @contextmanager
    def start(name, model, *arguments, dtype="float32", step=104, blocks=200, gpu_runner=False):
        arguments = [*_ARGUMENTS, f"--dtype={dtype}", *arguments]
        arguments += [f"--max-num-batched-tokens={step}", f"--num-gpu-blocks-override={blocks}"]
        env, gpu_runner = FORKED, gpu_runner or pytestconfig.getoption("--triton")
        if gpu_runner and current_platform.is_cpu():
            env = env | {"TRITON_INTERPRET": "1"}
        if gpu_runner:
            arguments += ["--worker-extension-cls=tests.support.specialisations.Specialisations"]
        with running(model, *arguments, env=env, log=logs / f"{name}.log") as server:
            assert not gpu_runner or _new_specialisations(server)
            yield server
            new = gpu_runner and _new_specialisations(server)
            assert not new, "\n".join(new)

    return start


def _new_specialisations(server):
    (found,) = server.post("/collective_rpc", {"method": "new_specialisations"}).json()["results"]
    return found
