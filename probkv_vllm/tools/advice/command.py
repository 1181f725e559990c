"""`probkv advise`: replay a traffic log under candidate settings, and recommend a config."""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path

from pydantic import TypeAdapter
from rich.prompt import Confirm

from probkv_vllm.tools import arguments, progress
from probkv_vllm.tools.advice import candidates, folder, tables
from probkv_vllm.tools.advice.advice import Advice, Comparison
from probkv_vllm.tools.advice.answers import ANSWERS, Header
from probkv_vllm.tools.advice.page import page
from probkv_vllm.tools.advice.replay import Replay, block_size
from probkv_vllm.tools.advice.speed import speeds
from probkv_vllm.tools.advice.verdict import need, too_few
from probkv_vllm.tools.arguments import positive, share
from probkv_vllm.tools.bench.driver import Driver
from probkv_vllm.tools.bench.hardware import has_gpu
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.logs.kinds import SHAPE, kind
from probkv_vllm.tools.logs.log import Log
from probkv_vllm.tools.logs.sampling import Drawn, by_kind, sample
from probkv_vllm.tools.methods import DefaultRatios

_METHODS = ["compact", "balanced", "documents"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, help="requests, as JSON Lines or a JSON array")
    arguments.add_server(parser)
    arguments.add_methods(parser, _METHODS, DefaultRatios(["0.25", "0.5", "0.75"]))
    for flag, parse, default, meaning in (
        ("--tolerance", share, "10%", "the answers that may change, beyond what a rerun changes"),
        ("--overlap", share, "100%", "the words that an answer must share to count as the same"),
        ("--samples", positive, 400, "the requests to replay of each kind"),
        ("--answer-tokens", positive, 256, "the longest answer"),
        ("--concurrency", positive, 16, "the requests under way at once"),
        ("--seed", int, 0, "chooses the sample"),
    ):
        metavar, text = "SHARE" if parse is share else "N", f"{meaning} (default: %(default)s)"
        parser.add_argument(flag, type=parse, default=default, metavar=metavar, help=text)
    parser.add_argument(
        "--by",
        default=SHAPE,
        metavar="FIELDS",
        help="what splits the traffic: shape, a field of the log such as team, or several with "
        "commas (default: %(default)s)",
    )
    parser.add_argument("--anyway", action="store_true", help="replay a log that is too small")
    parser.add_argument(
        "--speed",
        action=argparse.BooleanOptionalAction,
        help="time the advice beside plain (default: if it starts its own server on a GPU)",
    )
    arguments.add_output(parser, "probkv-advise")


def run(args: argparse.Namespace) -> int:
    trials = arguments.chosen_trials(args)
    for trial in trials:
        candidates.check(trial)
    arguments.check_server(args)
    drawn, notes = _draw(args)
    _check_size(drawn, args.tolerance, args.anyway)
    folder.prepare(args.output)
    if not args.url:
        folder.private(args.output / arguments.SERVER_LOG)
    with arguments.connect(args) as client:
        settings, refused = candidates.accepted(client, trials, optional=args.methods is _METHODS)
        header = Header(
            model=client.model, precision=arguments.precision(args), block_size=block_size(client)
        )
        with ANSWERS.open(folder.private(args.output / folder.ANSWERS), header) as journal:
            replay = Replay(client, settings, journal, header.block_size, args.answer_tokens)
            replay.check(drawn)
            comparison = _compare(replay, drawn, args.concurrency)
        notes += [*refused, *replay.refusals.notes()]
        advice = comparison.advice(header, args.tolerance, args.overlap, notes)
        if advice.verdict.config and (args.speed or (args.speed is None and _owns_gpu(args))):
            advice = _timed(advice, comparison, replay, args)
    _present(advice, comparison, args.output)
    return 0


def _draw(args: argparse.Namespace) -> tuple[list[Drawn], list[str]]:
    by = [name.strip().lower() for name in args.by.split(",") if name.strip()]
    fields = [name for name in by if name != SHAPE]
    log = Log(args.log, fields)
    drawn = sample(log, args.samples, args.seed, partial(kind, by=by))
    print(*log.notes, sep="\n", file=sys.stderr)
    for index, name in enumerate(fields):
        if not any(each.request.labels[index] for each in drawn):
            raise CommandError(f"--by names {name!r}, but no request of {args.log} has that field.")
    return drawn, log.notes


def _check_size(drawn: Sequence[Drawn], tolerance: float, anyway: bool) -> None:
    problems = {name: too_few(some, tolerance) for name, some in by_kind(drawn).items()}
    if few := [f"Too few of the kind {name}. {why}" for name, why in problems.items() if why]:
        print(need(tolerance), *few, sep="\n", file=sys.stderr)
    if anyway or not all(problems.values()):
        return
    question = "The log is too small to tell. Replay it for a look at the answers?"
    if not (_is_attended() and Confirm.ask(question, default=False)):
        raise CommandError("the log is too small to tell. For a look at the answers, add --anyway.")


def _is_attended() -> bool:
    return sys.stdin.isatty() and sys.stdout.isatty()


def _compare(replay: Replay, drawn: Sequence[Drawn], concurrency: int) -> Comparison:
    left = [each for each in drawn if replay.pending(each)]
    totals, todo = (Counter(each.kind for each in some) for some in (drawn, left))
    progress.follow(replay.run(left, concurrency), totals, todo, "requests to replay")
    if not (answered := [each for each in drawn if not replay.pending(each)]):
        raise CommandError(" ".join(["nothing was answered.", *replay.refusals.notes()]))
    defaults = {candidate.name: candidate.default for candidate in replay.candidates}
    return Comparison(answered, replay.journal.results, defaults, [*filter(replay.pending, drawn)])


def _owns_gpu(args: argparse.Namespace) -> bool:
    """A server that somebody else started may be in service, so it gets no full load unasked."""
    return not args.url and has_gpu()


def _timed(
    advice: Advice, comparison: Comparison, replay: Replay, args: argparse.Namespace
) -> Advice:
    """The lowest ranks of all kinds have the log's own mix."""
    mix = sorted(sorted(comparison.requests)[: args.samples], key=attrgetter("position"))
    advised = comparison.advised(advice.kinds)
    requests = [(*replay.call(drawn), advised(drawn)) for drawn in mix]
    print(f"Timing {len(mix)} requests, plain and as advised.", file=sys.stderr)
    try:
        measured = speeds(Driver(replay.client), requests, args.concurrency)
        return replace(advice, speeds=list(measured))
    except CommandError as error:
        return replace(advice, notes=[*advice.notes, f"Not timed, as {error}"])


def _present(advice: Advice, comparison: Comparison, output: Path) -> None:
    html, figures = page(advice, comparison), TypeAdapter(Advice).dump_json(advice)
    folder.private(output / folder.FIGURES).write_bytes(figures + b"\n")
    # A log may hold half of a surrogate pair.
    folder.private(output / folder.PAGE).write_text(html, "utf-8", errors="replace")
    for each in advice.kinds:
        tables.settings(each).show()
        print(each.verdict.headline, each.verdict.explanation)
    for table in tables.summary(advice):
        table.show()
    verdict = advice.verdict
    print("", *advice.notes, "", verdict.headline, verdict.explanation, sep="\n")
    if verdict.config:
        print(f"\n{verdict.config}")
    print(f"Wrote {folder.PAGE}, {folder.FIGURES}, {folder.ANSWERS} in {output}", file=sys.stderr)
