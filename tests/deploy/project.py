"""The project's files, and the programs that check them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

_INSTALLED = [f"{sys.prefix}/{folder}" for folder in ("bin", "tools/bin", "litellm/bin")]
_SEARCH_PATH = os.pathsep.join([*_INSTALLED, os.environ["PATH"]])


def program(name):
    """The path of a program. Without it a developer's run skips the test, and CI's fails."""
    if path := shutil.which(name, path=_SEARCH_PATH):
        return path
    stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    stop(f"{name} is missing: put it on PATH, or run `make tools` (with micromamba)")


def run(name, *arguments, cwd=ROOT, env=None):
    """What a program prints, if it succeeds. A value of None in `env` unsets the variable."""
    __tracebackhide__ = True  # A traceback would print the environment.
    env = {key: str(x) for key, x in {**os.environ, **(env or {})}.items() if x is not None}
    done = subprocess.run(
        [program(name), *arguments], cwd=cwd, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def dockerfile(instruction):
    """The arguments of each such instruction, in order."""
    lines = (ROOT / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    return [line.partition(" ")[2] for line in lines if line.startswith(f"{instruction} ")]
