"""The flags that several commands share, and what they stand for."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from probkv_vllm.options.errors import nearest
from probkv_vllm.options.presets import PRESETS
from probkv_vllm.tools.client import Client
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.launch import serve
from probkv_vllm.tools.methods import Trial, trials
from probkv_vllm.tools.reading import read_text

SERVER_LOG = "server.log"


def add_server(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", help="the model to serve; optional with --url")
    parser.add_argument("--url", help="use this running server instead of starting one")
    parser.add_argument("--api-key", metavar="KEY", help="the server's (default: $VLLM_API_KEY)")
    parser.set_defaults(vllm_arguments=[])
    parser.epilog = "Arguments after -- go to vllm serve, as in: -- --max-model-len 8192"


def add_methods(parser: argparse.ArgumentParser, methods: list[str], ratios: list[str]) -> None:
    parser.add_argument(
        "--methods",
        nargs="+",
        default=methods,
        metavar="METHOD",
        help=f"presets, with any overrides: paper,correction=false (default: {' '.join(methods)})",
    )
    add_ratios(parser, ratios)
    parser.epilog = f"Without --ratios, compact runs once, at its own ratio.\n{parser.epilog}"


def add_ratios(parser: argparse.ArgumentParser, default: list[str]) -> None:
    parser.add_argument(
        "--ratios",
        nargs="+",
        default=default,
        metavar="RATIO",
        help=f"fractions of the entries to evict (default: {' '.join(default)})",
    )


def add_prompt(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--prompt", metavar="TEXT", help="the prompt")
    source.add_argument("--prompt-file", type=Path, metavar="FILE", help="a text file with it")


def add_output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(default),
        metavar="FOLDER",
        help="where to write (default: %(default)s)",
    )


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number, at least 1; got {text!r}")
    return int(text)


def share(text: str) -> float:
    with suppress(ValueError):
        if 0 < (value := float(text.removesuffix("%")) / (100 if "%" in text else 1)) <= 1:
            return value
    raise argparse.ArgumentTypeError(f"must be above 0 and at most 1, as 0.1 or 10%; got {text!r}")


def prompt(args: argparse.Namespace) -> str:
    text = read_text(args.prompt_file) if args.prompt_file else args.prompt
    if not text.strip():
        raise CommandError("the prompt is empty.")
    return text.strip()


def chosen_trials(args: argparse.Namespace) -> list[Trial]:
    """A slip in a preset's name is caught now, unless the server may have presets of its own."""
    chosen = trials(args.methods, args.ratios)
    if not args.url and not any("config" in argument for argument in args.vllm_arguments):
        for name in {trial.options["preset"] for trial in chosen} - PRESETS.keys():
            raise CommandError(
                f"there is no preset {name!r}.{nearest(name, PRESETS)} "
                f"The presets are {', '.join(PRESETS)}."
            )
    return chosen


def precision(args: argparse.Namespace) -> str | None:
    """Its own server's arguments that change the numbers, rather than the speed or the memory."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--dtype", default="auto")
    parser.add_argument("--quantization", "-q")
    known, _ = parser.parse_known_args(args.vllm_arguments)
    return None if args.url else " ".join(filter(None, [known.dtype, known.quantization]))


def check_server(args: argparse.Namespace) -> None:
    if args.url and args.vllm_arguments:
        raise CommandError("arguments after -- are for starting a server, but --url has one.")
    if not args.url and not args.model:
        raise CommandError("name a model to serve, or a running server with --url.")


@contextmanager
def connect(args: argparse.Namespace, server_arguments: Sequence[str] = ()) -> Iterator[Client]:
    """A client of the server at --url, or of one that runs until the block ends."""
    check_server(args)
    args.output.mkdir(parents=True, exist_ok=True)
    if args.url:
        yield Client(args.url, args.model, args.api_key)
        return
    log_path = args.output / SERVER_LOG
    print(f"Starting {args.model}; its log is {log_path}", file=sys.stderr)
    arguments = [*server_arguments, *args.vllm_arguments]
    with log_path.open("w+b") as log, serve(args.model, arguments, log=log) as url:
        yield Client(url, api_key=args.api_key)
