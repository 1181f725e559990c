import json
import os
from contextlib import chdir

import pytest

from tests.deploy.project import ROOT, dockerfile, run


@pytest.fixture(scope="session")
def parse():
    """Reads the arguments of `vllm` as vLLM does, and checks them short of loading a model."""
    from vllm.entrypoints.cli.serve import ServeSubcommand
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    parser, serve = FlexibleArgumentParser(), ServeSubcommand()
    serve.subparser_init(parser.add_subparsers(dest="subparser"))

    def parse(*arguments):
        with chdir(ROOT):
            parsed = parser.parse_args(list(arguments))
        serve.validate(parsed)
        parsed.model = parsed.model_tag or parsed.model
        return parsed

    return parse


@pytest.fixture
def stub_bin(tmp_path):
    """A folder whose `vllm` prints its arguments, one to a line."""
    stub = tmp_path / "bin/vllm"
    stub.parent.mkdir()
    stub.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    stub.chmod(0o755)
    return stub.parent


@pytest.fixture
def container(parse, stub_bin):
    """What vLLM would be told in a container that was given these arguments."""

    def container(*arguments):
        entrypoint = json.loads(*dockerfile("ENTRYPOINT"))
        arguments = arguments or json.loads(*dockerfile("CMD"))
        path = f"{stub_bin}{os.pathsep}{os.environ['PATH']}"
        return parse(*run(*entrypoint, *arguments, env={"PATH": path}).splitlines())

    return container
