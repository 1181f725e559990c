import os
import re
import subprocess
import sys

import pytest

from tests.deploy.project import ROOT, run
from tests.support.models import SMOLLM


@pytest.fixture
def make_serve(parse, stub_bin):
    # Under `make test`, these hold that run's own settings.
    inherited = dict.fromkeys(["MAKEFLAGS", "MAKELEVEL", "MODEL", "ARGS"])

    def make_serve(*variables):
        command = ["make", "--silent", "--assume-old=install", "serve", f"BIN={stub_bin}"]
        return parse(*run(*command, *variables, env=inherited).splitlines())

    return make_serve


def test_serve_starts_the_demo_model_on_loopback(make_serve):
    parsed = make_serve()
    assert (parsed.model, parsed.attention_backend, parsed.host) == (SMOLLM, "probkv", "127.0.0.1")


def test_model_and_args_pass_through_with_their_quotes(make_serve):
    parsed = make_serve(
        "MODEL=org/name",
        """ARGS=--additional-config '{"probkv": {"default": "75%"}}' --api-key 'a$b #c'""",
    )
    assert parsed.model == "org/name"
    assert parsed.additional_config == {"probkv": {"default": "75%"}}
    assert parsed.api_key == ["a$b #c"]


@pytest.mark.parametrize("args", ["--host ::1", "--host=::1"])
def test_args_may_choose_the_host(args, make_serve):
    assert make_serve(f"ARGS={args}").host == "::1"


def test_a_config_keeps_its_own_model(make_serve):
    assert make_serve("ARGS=--config configs/qwen3-4b.yaml").model == "Qwen/Qwen3-4B"


def test_the_gpu_tests_fail_where_there_is_no_gpu():
    command = ["make", "--silent", "--assume-old=install", "test-gpu", f"BIN={sys.prefix}/bin"]
    env = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
    env["CUDA_VISIBLE_DEVICES"] = ""
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode and "torch finds no GPU" in done.stderr
    assert "passed" not in done.stdout


@pytest.mark.parametrize("folder", [".", "deploy/litellm"])
def test_pins_name_only_packages_and_versions(folder):
    lines = (ROOT / folder / "requirements.txt").read_text().splitlines()
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.]+", line)] == []
