"""`probkv bench suite`: starts each server once, and runs every chosen part on it."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from probkv_vllm.tools import arguments
from probkv_vllm.tools.bench import servers
from probkv_vllm.tools.bench.driver import Driver, Side
from probkv_vllm.tools.bench.hardware import has_gpu, software, this_machine
from probkv_vllm.tools.bench.servers import CACHE_TYPES, PROBKV, STOCK, Servers
from probkv_vllm.tools.bench.suite import dummy
from probkv_vllm.tools.bench.suite.parts import PARTS, Part, figures_of, server_sizes, shortfall
from probkv_vllm.tools.bench.suite.results import Measurement, Results, Setup
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.methods import AMOUNTS, split_settings

Work = list[tuple[str, Part, Side]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", help=f"the model to serve (default: {dummy.NAME})")
    parser.add_argument(
        "--servers",
        nargs="+",
        choices=[PROBKV, STOCK, *CACHE_TYPES],
        default=[PROBKV, STOCK],
        help=f"the last two are stock with these caches: {', '.join(CACHE_TYPES.values())} "
        "(default: probkv stock)",
    )
    parser.add_argument(
        "--parts",
        nargs="+",
        choices=PARTS,
        default=list(PARTS),
        metavar="PART",
        help="requests × tokens in / out, clients (default: all): "
        + "; ".join(f"{name}, {part}" for name, part in PARTS.items()),
    )
    parser.add_argument(
        "--methods",
        nargs="+",
        default=["compact", "balanced"],
        metavar="METHOD",
        help="presets, with any overrides: balanced,scope=head. Each part has its ratios, but "
        "compact keeps its own (default: compact balanced)",
    )
    parser.add_argument(
        "--scale",
        type=arguments.share,
        default=1.0,
        help="shrinks the requests' number and lengths, and the pool, for a rehearsal (default: 1)",
    )
    parser.add_argument(
        "--combine",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="start no server, and make one table of these runs' JSON files",
    )
    arguments.add_output(parser, "probkv-bench")
    parser.set_defaults(vllm_arguments=[])
    parser.epilog = "Arguments after -- go to every vllm serve, as in: -- --load-format dummy"


def run(args: argparse.Namespace) -> int:
    """1 if a request was not compressed as asked."""
    if args.combine and (args.model or args.vllm_arguments):
        raise CommandError("--combine starts no server, so it takes no model or vLLM arguments.")
    path = args.output / "-".join(["suite", *([] if args.combine else sorted({*args.servers}))])
    path = path.with_suffix(".json")
    results = Results.combine(args.combine) if args.combine else _measure(args, path)
    args.output.mkdir(parents=True, exist_ok=True)
    results.write(path)
    table = results.table()
    table.show()
    path.with_suffix(".md").write_text(table.markdown() + "\n", encoding="utf-8")
    print(f"Wrote {path.name}, {path.stem}.md in {args.output}", file=sys.stderr)
    return int(any(each.shortfall for each in results.measurements))


def _measure(args: argparse.Namespace, path: Path) -> Results:
    servers.require_hardware(args.servers)
    if args.scale == 1 and not has_gpu():
        raise CommandError(
            "the suite is sized for a GPU, and torch finds none. "
            "To rehearse it, name a small model and add --scale 0.03."
        )
    _check_methods(args)
    work = {name: _work(name, args) for name in args.servers}
    model, given = args.model, args.vllm_arguments
    if not model:
        model, given = dummy.write(args.output / "model"), ["--load-format=dummy", *given]
    longest, pool_tokens = server_sizes(args.scale)
    given = [f"--max-model-len={longest}", *given]
    fleet = Servers(args.servers, model, given, pool_tokens, args.output)
    setup = Setup(
        model=args.model or dummy.NAME,
        scale=args.scale,
        pool_bytes=fleet.pool_bytes,
        vllm_arguments=list(fleet.arguments),
        hardware=this_machine(),
        software=software(),
    )
    results = Results(setup=setup, notes=servers.notes(args.servers), measurements=[])
    for name, own in work.items():
        with fleet.running(name) as driver:
            for measurement in _measurements(driver, own):
                results.measurements.append(measurement)
                results.write(path)  # What has been measured outlasts a failure or a time limit.
    return results


def _check_methods(args: argparse.Namespace) -> None:
    for method in args.methods:
        for amount in split_settings(method)[1].keys() & AMOUNTS:
            raise CommandError(f"in {method!r}, leave out {amount}: each part sets its own.")
    arguments.chosen_trials(argparse.Namespace(**vars(args), url=None, ratios=["0.5"]))


def _work(server: str, args: argparse.Namespace) -> Work:
    work = []
    for name in dict.fromkeys(args.parts):
        part = PARTS[name].scaled(args.scale)
        ours = [Side("plain"), *part.compressed_sides(args.methods)]
        sides = ours if server == PROBKV else [Side(server, stock=True)]
        work += [(name, part, side) for side in sides]
    return work


def _measurements(driver: Driver, work: Work) -> Iterator[Measurement]:
    # All the warm-ups come first, so that a side that the server refuses wastes no long run.
    for _, part, side in work:
        part.warm_up(driver, side)
    for name, part, side in work:
        run = part.run(driver, side)
        shortfalls = (shortfall(stream, side.options) for stream in run.streams if side.options)
        measurement = Measurement(
            part=name,
            sizes=part,
            name=side.name,
            options=side.options,
            pool=run.scrapes[0].pool,
            figures=figures_of(run),
            shortfall=next(filter(None, shortfalls), None),
        )
        print("{}, {}: {:,.1f} {}".format(name, side.name, *measurement.headline), file=sys.stderr)
        yield measurement
