"""The package, installed as users install it, serves from outside the checkout."""

import json
import os
import shutil
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.deploy.project import ROOT, dockerfile, program, run
from tests.support.models import random_tokens
from tests.support.servers import running


@pytest.fixture
def python(tmp_path):
    """A new environment that borrows, by links, every package of this one but probkv."""
    borrowed, prefix = tmp_path / "borrowed", tmp_path / "env"
    borrowed.mkdir()
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if "probkv" not in path.name:
            (borrowed / path.name).symlink_to(path)
    venv.create(prefix, symlinks=True)
    # Outside site-packages, no installer will write through the links.
    (packages,) = prefix.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(f"import site; site.addsitedir({str(borrowed)!r})\n")
    return prefix / "bin/python"


def as_the_dockerfile_does(python, folder):
    """Follow its COPY and RUN instructions, which build a wheel and install it."""
    context = (ROOT / ".dockerignore").read_text().splitlines()
    for line in dockerfile("COPY"):
        *sources, target = line.split()
        for source in sources:
            assert f"!{source}" in context
            if (ROOT / source).is_dir():
                ignore = shutil.ignore_patterns("__pycache__")
                shutil.copytree(ROOT / source, folder / target, ignore=ignore)
            else:
                shutil.copy(ROOT / source, folder / target)
    # UV_PYTHON makes the new environment what --system means.
    (python.parent / "uv").symlink_to(program("uv"))
    env = {"UV_PYTHON": python, "PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
    for step in dockerfile("RUN"):
        run("sh", "-c", step, cwd=folder, env=env)


def from_a_git_url(python, folder):
    """Commit the working tree to a new repository, so that uncommitted changes are tested too."""
    env = {name: None for name in os.environ if name in ("GIT_DIR", "GIT_INDEX_FILE")}
    env |= {"GIT_CONFIG_GLOBAL": os.devnull}
    git = ["git", f"--git-dir={folder}/.git", "-c", "user.name=test", "-c", "user.email=test@test"]
    run("git", "init", folder, env=env)
    run(*git, f"--work-tree={ROOT}", "add", "--all", env=env)
    run(*git, "commit", "--message=Snapshot", cwd=folder, env=env)
    url = f"git+{folder.as_uri()}"
    run("uv", "pip", "install", "--no-cache", "--no-deps", "--python", python, url, env=env)


def installed(install, python, folder):
    """How to run a program that sees only the installed package."""
    source = folder / "source"
    source.mkdir()
    install(python, source)
    shutil.rmtree(source)
    outside = {"cwd": folder, "env": {"PYTHONPATH": ""}}

    imported = run(python, "-c", "import probkv_vllm; print(probkv_vllm.__file__)", **outside)
    assert Path(imported).is_relative_to(python.parents[1])
    assert "doctor" in run(python.parent / "probkv", "--help", **outside)
    return outside


def test_a_git_url_installs_every_file_of_the_package(python, tmp_path):
    installed(from_a_git_url, python, tmp_path)

    def files(package):
        found = (path for path in package.rglob("*.*") if "__pycache__" not in path.parts)
        return {path.relative_to(package) for path in found}

    (package,) = python.parents[1].glob("lib/*/site-packages/probkv_vllm")
    assert files(package) == files(ROOT / "probkv_vllm")


def test_the_installed_package_serves_a_compressed_request(python, tiny_llama, tmp_path):
    outside = installed(as_the_dockerfile_does, python, tmp_path)
    arguments = ["--dtype=float32", "--num-gpu-blocks-override=64", "--max-model-len=512"]
    options = {"python": python, "api_key": "secret", "log": tmp_path / "server.log", **outside}
    with running(tiny_llama, *arguments, **options) as server:
        report = server.generate(random_tokens(400), {"ratio": 0.75}).report
        assert report["ratio"] == pytest.approx(0.75, abs=0.01)
        assert report["blocks_after"] < report["blocks_before"] / 2

        # The image's health check knows no API key.
        (check,) = dockerfile("HEALTHCHECK")
        run(*json.loads(check.partition("CMD")[2].replace("http://127.0.0.1:8000", server.url)))
