"""What the comparisons share: the model, the text, and the way to our server."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from transformers.utils.logging import disable_progress_bar

from probkv_vllm.tools.client import Client
from probkv_vllm.tools.launch import serve

PASSAGE = Path(__file__).with_name("passage.txt")

# The environment that `make install` builds. This one has kvpress, and no vLLM.
_SERVER_PYTHON = Path(__file__).parents[1] / ".venv/bin/python"


def new_parser(description: str | None) -> argparse.ArgumentParser:
    disable_progress_bar()  # In a log, it prints a line for every tensor that is loaded.
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--url", help="a running server with the same model and dtype")
    return parser


@contextmanager
def connect(
    args: argparse.Namespace, dtype: str, tokens: int, requests: int, flags: Sequence[str] = ()
) -> Iterator[Client]:
    """The server at --url, or a new one with room for that many plain requests of `tokens`."""
    if args.url:
        yield Client(args.url, args.model)
        return
    # One request more leaves room to pack into.
    blocks = (requests + 1) * (tokens // 16 + 2)
    arguments = [f"--dtype={dtype}", f"--max-model-len={tokens}", *flags]
    arguments += ["--block-size=16", f"--num-gpu-blocks-override={blocks}"]
    with serve(args.model, arguments, python=str(_SERVER_PYTHON)) as url:
        yield Client(url)
