"""`probkv bench`: plain against compressed serving, and both against stock vLLM."""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields

from probkv_vllm.planning.geometry import ceil_div
from probkv_vllm.tools import arguments
from probkv_vllm.tools.bench import servers
from probkv_vllm.tools.bench.driver import Driver, Side
from probkv_vllm.tools.bench.hardware import software, this_machine
from probkv_vllm.tools.bench.latency import Chat, Overhead, Reuse
from probkv_vllm.tools.bench.load import Answers, Documents, Throughput
from probkv_vllm.tools.bench.results import Results
from probkv_vllm.tools.bench.servers import CACHE_TYPES, PROBKV, STOCK, STOCK_BLOCK_SIZE, Servers
from probkv_vllm.tools.bench.workload import Measured, Workload
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.methods import DefaultRatios

WORKLOADS: dict[str, type[Workload]] = {
    kind.__name__.lower(): kind for kind in (Throughput, Answers, Documents, Reuse, Chat, Overhead)
}

_SIZES = {
    "prompt_tokens": "in a prompt, a document or a chat's last turn",
    "output_tokens": "in each answer",
    "requests": "requests, questions or turns, on each side",
    "clients": "requests in flight",
    "documents": "documents that the questions share",
}
_POOL_REQUESTS = 4
_BLOCK_SIZE = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_server(parser)
    parser.add_argument(
        "--workload",
        choices=WORKLOADS,
        default="throughput",
        help=" ".join(
            f"{name}: {(kind.__doc__ or '').splitlines()[0]}" for name, kind in WORKLOADS.items()
        )
        + " (default: %(default)s)",
    )
    for name, meaning in [
        ("methods", "presets, with any overrides: compact paper,correction=false"),
        ("ratios", "fractions of the entries to evict. Without this, compact keeps its own"),
    ]:
        parser.add_argument(
            _flag(name), nargs="+", metavar=name[:-1].upper(), help=_help(name, meaning)
        )
    for name, meaning in _SIZES.items():
        parser.add_argument(
            _flag(name), type=arguments.positive, metavar="N", help=_help(name, meaning)
        )
    parser.add_argument(
        "--pool",
        type=arguments.positive,
        metavar="N",
        help=f"plain requests that the started server's cache holds (default: {_POOL_REQUESTS}). "
        f"Without --baseline it assumes blocks of {_BLOCK_SIZE}: with another --block-size, give "
        "vLLM --num-gpu-blocks-override too",
    )
    parser.add_argument(
        "--baseline",
        action="store_true",
        help="also serve without probkv, on a pool of the same bytes, and compare with that",
    )
    for name, cache in CACHE_TYPES.items():
        meaning = f"--baseline, and also stock vLLM with its {cache} cache, on a GPU"
        parser.add_argument(_flag(name), action="store_true", help=meaning)
    arguments.add_output(parser, "probkv-bench")


def run(args: argparse.Namespace) -> int:
    workload = _workload(args)
    args.methods = args.methods or workload.methods
    args.ratios = args.ratios or DefaultRatios(workload.ratios)
    chosen = (Side(str(trial), trial.options) for trial in arguments.chosen_trials(args))
    sides = [Side("plain"), *map(workload.adapted, chosen)]
    if args.url and args.pool:
        raise CommandError("--pool sizes a server that this command starts, but --url has one.")
    quantised = [name for name in CACHE_TYPES if getattr(args, name)]
    stock = [STOCK, *quantised] if args.baseline or quantised else []
    fleet = _fleet(args, workload, stock) if stock else None
    load_average = os.getloadavg()[0]
    with fleet.running(PROBKV) if fleet else _only_server(args, workload) as driver:
        model, pool = driver.model, driver.scrape().pool
        measured = _measure(driver, workload, sides)
    if fleet:
        for name in stock:
            with fleet.running(name) as driver:
                measured += _measure(driver, workload, [Side(name, stock=True)])
    results = Results(
        workload=args.workload,
        sizes=asdict(workload),
        model=model,
        pool=pool,
        started_server=not args.url,
        hardware=this_machine(),
        software=software(),
        load_average=load_average,
        sides=measured,
        baseline=STOCK if stock else "plain",
        notes=servers.notes(stock) if stock else [],
    )
    path = args.output / f"{args.workload}.json"
    path.write_text(results.model_dump_json(indent=2) + "\n", encoding="utf-8")
    results.table().show()
    plot = results.plot(path.with_suffix(".png"))
    print(f"Wrote {path.name}, {plot.name} in {args.output}", file=sys.stderr)
    return 0


def _measure(driver: Driver, workload: Workload, sides: list[Side]) -> list[Measured]:
    before, measured = driver.scrape(), []
    if before.running:
        print("The server is busy with other requests, which will count too.", file=sys.stderr)
    workload.warm_up(driver, sides)
    for side, figures in zip(sides, workload.measure(driver, sides), strict=True):
        measured.append(
            Measured(name=side.name, options=side.options, figures=figures, pool=before.pool)
        )
        print(f"Measured {side.name} ({len(measured)} of {len(sides)})", file=sys.stderr)
    return measured


@contextmanager
def _only_server(args: argparse.Namespace, workload: Workload) -> Iterator[Driver]:
    with arguments.connect(args, server_arguments(workload, args.pool or _POOL_REQUESTS)) as client:
        yield Driver(client)


def _fleet(args: argparse.Namespace, workload: Workload, stock: list[str]) -> Servers:
    """The pool is rounded to stock's larger blocks, or it would hold a request fewer there."""
    if args.url or not args.model:
        raise CommandError("--baseline starts every server itself: name a model, and no --url.")
    servers.require_hardware(stock)
    blocks = _blocks(workload, args.pool or _POOL_REQUESTS, STOCK_BLOCK_SIZE)
    given = [f"--max-model-len={workload.tokens}", *args.vllm_arguments]
    return Servers(stock, args.model, given, blocks * STOCK_BLOCK_SIZE, args.output, args.api_key)


def _blocks(workload: Workload, pool: int, block_size: int) -> int:
    """A cache for exactly `pool` plain requests, and the block that vLLM keeps for itself."""
    return pool * ceil_div(workload.tokens, block_size) + 1


def server_arguments(workload: Workload, pool: int) -> list[str]:
    return [
        f"--max-model-len={workload.tokens}",
        f"--block-size={_BLOCK_SIZE}",
        f"--num-gpu-blocks-override={_blocks(workload, pool, _BLOCK_SIZE)}",
    ]


def _workload(args: argparse.Namespace) -> Workload:
    kind = WORKLOADS[args.workload]
    given = {name: size for name in _SIZES if (size := getattr(args, name))}
    own = [field.name for field in fields(kind)]
    for name in given.keys() - own:
        raise CommandError(
            f"{args.workload} has no {_flag(name)}; its sizes are {', '.join(map(_flag, own))}."
        )
    return kind(**given)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _help(name: str, meaning: str) -> str:
    defaults = (
        f"{workload} {default if isinstance(default, int) else ' '.join(default)}"
        for workload, kind in WORKLOADS.items()
        if (default := getattr(kind, name, None))
    )
    return f"{meaning} (default: {', '.join(defaults)})"
