"""`probkv bench kernels`: attention beside vLLM's own or torch's, and a read of the same memory."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from probkv_vllm.tools.arguments import positive
from probkv_vllm.tools.bench import attention, kernel_tables, pools, timing
from probkv_vllm.tools.bench.attention import Workload
from probkv_vllm.tools.bench.pools import BLOCK_SIZE, Step
from probkv_vllm.tools.errors import CommandError

_SIZES = {
    "requests": "requests in one decode step",
    "entries": f"entries in each of its heads, a multiple of {BLOCK_SIZE}",
    "megabytes": "the least that a step reads; keep it well above the caches' size",
    "run": "a head's mean number of entries in each arena of a chain",
}


def add_arguments(parser: ArgumentParser) -> None:
    timing.add_arguments(parser)
    for name, meaning in _SIZES.items():
        described = f"{meaning} (default: {getattr(Workload, name)})"
        parser.add_argument(f"--{name}", type=positive, metavar="N", help=described)
    parser.add_argument(
        "--steps",
        nargs="+",
        type=_step,
        metavar="ROWSxQUERIESxENTRIES",
        help="instead of that decode step (default on a GPU: twelve, from 1x1x4096 to 1x4096x8192)",
    )
    parser.add_argument(
        "--heads",
        type=Path,
        metavar="FILE",
        help='a response with "report": "heads", whose uneven heads to copy (default: log-normal)',
    )
    parser.add_argument(
        "--variants",
        nargs="+",
        type=_variant,
        default=(),
        metavar="NAME=N[,NAME=N]",
        help="other tunings of the Triton kernels, to time beside chained, such as waves=2",
    )
    parser.epilog = (
        "paged is a plain request. packed has one arena with even heads, uneven has one with "
        "uneven heads, chained has those in a chain of arenas, and quantised has that chain as "
        "compact stores it. All attend to as many entries."
    )


def run(args: Namespace) -> int:
    sizes = {name: size for name in _SIZES if (size := getattr(args, name))}
    one_decode = bool(args.requests or args.entries)
    if args.steps and one_decode:
        raise CommandError("--steps replaces --requests and --entries; give one or the other.")
    heads = pools.read_heads(args.heads) if args.heads else None
    workload = Workload(**sizes, rounds=args.rounds, heads=heads, variants=tuple(args.variants))
    if workload.entries % BLOCK_SIZE:
        raise CommandError(f"--entries must be a multiple of {BLOCK_SIZE}; got {args.entries}.")
    kernels, device = timing.kernels_on(args.device)
    if args.variants and device.type == "cpu":
        raise CommandError("--variants tunes the Triton kernels, and needs a GPU.")
    steps = args.steps or [Step(workload.requests, 1, workload.entries)]
    if device.type == "cpu" and not args.steps:
        shapes, table = attention.CPU_SHAPES, kernel_tables.speeds
    else:
        shapes, table = [attention.GPU_SHAPE], kernel_tables.times
        steps = steps if args.steps or one_decode else attention.GPU_STEPS
    measurements = [
        attention.measure(kernels, device, shape, step, workload)
        for shape in shapes
        for step in steps
    ]
    table(measurements, workload.dtype).show()
    if args.json:
        timing.save(args.json, "kernels", device, workload=workload, measurements=measurements)
    return 0


def _step(text: str) -> Step:
    if sizes := re.fullmatch(r"(\d+)[x×](\d+)[x×](\d+)", text):
        step = Step(*map(int, sizes.groups()))
        if min(step) and step.queries <= step.entries and not step.entries % BLOCK_SIZE:
            return step
    raise ArgumentTypeError(
        f"must be like 32x4x4096, with entries a multiple of {BLOCK_SIZE} "
        f"and no fewer than the queries; got {text!r}"
    )


def _variant(text: str) -> dict[str, int]:
    from probkv_vllm.kernels.gpu.spec import Tuning

    setting = rf"({'|'.join(Tuning._fields)})=(\d+)"
    if re.fullmatch(f"{setting}(,{setting})*", text):
        variant: dict[str, Any] = {name: int(value) for name, value in re.findall(setting, text)}
        if (tuning := Tuning(**variant)).waves and tuning.decode_pairs in (16, 32, 64):
            return variant
    raise ArgumentTypeError(
        f"must be like waves=2,bundles=0, naming some of {', '.join(Tuning._fields)}, with waves "
        f"from 1 and decode_pairs 16, 32 or 64; got {text!r}"
    )
