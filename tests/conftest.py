"""Models and servers that the whole run shares. Each server starts when a test first needs it."""

import json
import os
import subprocess
import sys
from pathlib import Path

# Before torch loads: the tests' own threads must not spin on cores that their servers need.
os.environ.setdefault("GOMP_SPINCOUNT", "3000")

import pytest
from hypothesis import HealthCheck, settings

from tests.support import models
from tests.support.servers import FORKED, running

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

OPERATOR_OPTIONS = {
    "default": {"ratio": 0.5, "min_prompt_tokens": 256},
    "presets": {"tight": {"ratio": 0.8, "scope": "global"}, "capped": {"max_entries": 512}},
    "max_ratio": 0.9,
    "max_window": 128,
    "allow_oversized": True,
}
# The large servers run before the shared ones have filled the memory, and no slow module is last.
FIRST_GROUPS = (
    *("servers", "large", "test_speculation", "test_triton", "test_compiled", "test_families"),
    *("test_install", "test_gpu_runner", "test_gpu_compile", "test_outside", "test_offline"),
    "test_fp8_and_sleep",
)


def pytest_addoption(parser):
    parser.addoption("--soak", type=int, default=200, help="requests in the soak test")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under xdist, one worker has the shared servers, and each other module stays in one piece.

    Servers of many processes are in the group "large", so that memory holds one at a time.
    """

    def is_served(item):
        return any(name.endswith(("server", "served")) for name in item.fixturenames)

    def place(item):
        (group,) = item.get_closest_marker("xdist_group").args
        return (*FIRST_GROUPS, group).index(group)

    for item in items:
        if not item.get_closest_marker("xdist_group"):
            group = "servers" if is_served(item) else item.path.stem
            item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=place)


@pytest.fixture(scope="session")
def logs(tmp_path_factory):
    return tmp_path_factory.mktemp("logs")


@pytest.fixture(scope="session")
def tiny_qwen3(tmp_path_factory):
    return models.save(models.qwen3(), tmp_path_factory.mktemp("qwen3"))


@pytest.fixture(scope="session")
def tiny_llama(tmp_path_factory):
    return models.save(models.llama(), tmp_path_factory.mktemp("llama"))


@pytest.fixture(scope="session")
def outside_proposals(tmp_path_factory):
    """The environment of a process in which another package's proposals are installed."""
    site, package = tmp_path_factory.mktemp("site"), Path(__file__).parent / "proposals/outside"
    install = [sys.executable, "-m", "uv", "pip", "install", "--python", sys.executable]
    subprocess.run([*install, "--target", site, package], check=True)
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(site), os.getenv("PYTHONPATH")]))}


@pytest.fixture(scope="session")
def server(tiny_qwen3, logs):
    """The tiny Qwen3, in chunks of 256 tokens, with a pool of just over 8,192 tokens."""
    arguments = ["--dtype=float32", "--max-num-batched-tokens=256", "--num-gpu-blocks-override=520"]
    arguments += ["--enable-auto-tool-choice", "--tool-call-parser=hermes"]
    with running(tiny_qwen3, *arguments, log=logs / "server.log") as server:
        yield server


@pytest.fixture(scope="session")
def operator_server(tiny_llama, logs):
    """The tiny Llama under `OPERATOR_OPTIONS` and an API key, with a pool of 2,048 tokens.

    It schedules asynchronously, as on a GPU, and by priority. Its reports hide cache hits.
    """
    arguments = ["--dtype=float32", "--num-gpu-blocks-override=129"]
    arguments += ["--async-scheduling", "--scheduling-policy=priority"]
    arguments += ["--additional-config", json.dumps({"probkv": OPERATOR_OPTIONS})]
    settings = {"api_key": "secret", "env": FORKED, "shows_reuse": False}
    with running(tiny_llama, *arguments, **settings, log=logs / "operator.log") as server:
        yield server


@pytest.fixture(scope="session")
def default_server(tiny_llama, logs):
    """As an operator would leave it: a default of 0.75, and a pool of 65,536 tokens."""
    options = {
        "default": 0.75,
        "presets": {"tight": {"budget": 20}},
        "max_reported_entries": 200_000,
    }
    arguments = ["--dtype=float32", "--num-gpu-blocks-override=4097"]
    arguments += ["--additional-config", json.dumps({"probkv": options})]
    with running(tiny_llama, *arguments, env=FORKED, log=logs / "default.log") as server:
        yield server


@pytest.fixture(scope="session")
def plain_server(tiny_llama, logs):
    """The plugin is installed, but the flag is not given."""
    arguments = ["--dtype=float32", "--num-gpu-blocks-override=520"]
    with running(
        tiny_llama, *arguments, backend=None, env=FORKED, log=logs / "plain.log"
    ) as server:
        yield server


@pytest.fixture(scope="session")
def smollm_server(logs):
    """Real weights, in float32."""
    arguments = ["--dtype=float32", "--num-gpu-blocks-override=520"]
    with running(models.SMOLLM, *arguments, log=logs / "smollm.log") as server:
        yield server
