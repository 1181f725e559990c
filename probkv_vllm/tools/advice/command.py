"""`probkv advise`: replay a traffic log under candidate defaults, and recommend one."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from pydantic import TypeAdapter

from probkv_vllm.tools import arguments, progress
from probkv_vllm.tools.advice import candidates
from probkv_vllm.tools.advice.advice import Advice, Comparison, table
from probkv_vllm.tools.advice.answers import ANSWERS, FILE_NAME, Header
from probkv_vllm.tools.advice.page import page
from probkv_vllm.tools.advice.replay import Replay, block_size
from probkv_vllm.tools.logs.log import Log
from probkv_vllm.tools.logs.sampling import Drawn, sample
from probkv_vllm.tools.methods import DefaultRatios

_METHODS = ["compact", "balanced", "documents"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, help="requests, as JSON Lines or a JSON array")
    arguments.add_server(parser)
    arguments.add_methods(parser, _METHODS, DefaultRatios(["0.25", "0.5", "0.75"]))
    parser.epilog = f"Without --ratios, compact runs at its own ratio. {parser.epilog}"
    for flag, kind, default, meaning in (
        ("--tolerance", _share, "10%", "the answers that may change, beyond what a rerun changes"),
        ("--overlap", _share, "100%", "the words that an answer must share to count as the same"),
        ("--samples", arguments.positive, 400, "the requests to replay"),
        ("--answer-tokens", arguments.positive, 256, "the longest answer"),
        ("--concurrency", arguments.positive, 16, "the requests under way at once"),
        ("--seed", int, 0, "chooses the sample"),
    ):
        metavar, text = "SHARE" if kind is _share else "N", f"{meaning} (default: %(default)s)"
        parser.add_argument(flag, type=kind, default=default, metavar=metavar, help=text)
    arguments.add_output(parser, "probkv-advise")


def run(args: argparse.Namespace) -> int:
    trials = arguments.chosen_trials(args)
    for trial in trials:
        candidates.check(trial)
    arguments.check_server(args)
    log = Log(args.log)
    drawn = sample(log, args.samples, args.seed)
    print(*log.notes, sep="\n", file=sys.stderr)
    with arguments.connect(args) as client:
        settings, refused = candidates.accepted(client, trials, optional=args.methods is _METHODS)
        header = Header(
            model=client.model, precision=arguments.precision(args), block_size=block_size(client)
        )
        with ANSWERS.open(args.output / FILE_NAME, header) as journal:
            replay = Replay(client, settings, journal, header.block_size, args.answer_tokens)
            replay.check(drawn)
            _run_all(replay, drawn, args.concurrency)
    comparison = Comparison.of(replay, drawn)
    advice = comparison.advice(header, args.tolerance, args.overlap, [*log.notes, *refused])
    _present(advice, comparison, args.output)
    return 0


def _share(text: str) -> float:
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = -1
    if not 0 < share <= 1:
        raise argparse.ArgumentTypeError(f"must be a share, such as 0.1 or 10%; got {text!r}")
    return share


def _run_all(replay: Replay, drawn: Sequence[Drawn], concurrency: int) -> None:
    left = [each for each in drawn if replay.pending(each)]
    with progress.bars() as bars:
        bars.console.print(f"{len(left)} of {len(drawn)} requests to replay.")
        bar = bars.add_task("requests", total=len(drawn), completed=len(drawn) - len(left))
        for number, _ in enumerate(replay.run(left, concurrency), 1):
            bars.advance(bar)
            if number % 20 == 0 and not bars.console.is_terminal:
                bars.console.print(f"Request {number} of {len(left)}")


def _present(advice: Advice, comparison: Comparison, folder: Path) -> None:
    (folder / "advice.json").write_bytes(TypeAdapter(Advice).dump_json(advice) + b"\n")
    # A log may hold half of a surrogate pair.
    (folder / "advice.html").write_text(page(advice, comparison), "utf-8", errors="replace")
    table(advice).show()
    verdict = advice.verdict
    print("", *advice.notes, "", verdict.headline, verdict.explanation, sep="\n")
    if verdict.config:
        print(f"\n{verdict.config}")
    print(f"Wrote advice.html, advice.json, {FILE_NAME} in {folder}", file=sys.stderr)
