"""`probkv eval`: score methods and ratios on tasks, through a real server."""

import argparse
import sys
from collections import Counter
from dataclasses import replace
from typing import get_args

from probkv_vllm.tools import arguments, progress
from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.methods import DefaultRatios
from probkv_vllm.tools.quality import divergence
from probkv_vllm.tools.quality.cases import Case, Placement, prepare
from probkv_vllm.tools.quality.commands.summarize import present
from probkv_vllm.tools.quality.results import FILE_NAME, RESULTS, Header
from probkv_vllm.tools.quality.resuming import check_cases, check_methods
from probkv_vllm.tools.quality.runner import Runner
from probkv_vllm.tools.quality.summary import summarize
from probkv_vllm.tools.quality.tasks import FROM_FILES, KINDS, defaults, parse_tasks

_SETTINGS = """
settings:
  answer_tokens  the longest answer; where it has no default, the benchmark's own,
                 or for squad enough for the expected answer
  length         a context's tokens, at most; a file's longer contexts are left
                 out, and never truncated
  questions      asked about each sample's context; once all of a file's contexts
                 have had a turn, each gets new questions
  skip           the file's first documents to leave out: contexts, articles, or
                 the paragraphs of plain text
  documents      how many to use after those
  fill           set a shorter article among the others, up to this many tokens
  scored         the tokens scored at a stretch's end (default: half of it)
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_server(parser)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument(
        "--tasks",
        nargs="+",
        default=["ruler"],
        metavar="TASK",
        help="see below; with any settings: needle,length=4096 (default: ruler, the first six)",
    )
    ratios = DefaultRatios(["0.5", "0.75", "0.9"])
    arguments.add_methods(parser, ["compact", "balanced", "topk_snapkv"], ratios)
    parser.epilog = f"{_tasks_help()}\n{parser.epilog}"
    parser.add_argument(
        "--samples", type=int, default=20, metavar="N", help="contexts a task (default: 20)"
    )
    parser.add_argument(
        "--question",
        choices=[*get_args(Placement), "both"],
        default="both",
        help="inside the compressed text, or after it (default: both)",
    )
    parser.add_argument("--seed", type=int, default=0, help="chooses the samples (default: 0)")
    arguments.add_output(parser, "probkv-eval")


def run(args: argparse.Namespace) -> int:
    if args.samples < 1:
        raise CommandError(f"--samples must be at least 1; got {args.samples}.")
    trials, tasks = arguments.chosen_trials(args), parse_tasks(args.tasks)
    notes = [note for task in tasks.values() for note in task.notes]
    sys.stderr.writelines(f"{note}\n" for note in notes)
    placements = get_args(Placement) if args.question == "both" else [args.question]
    with arguments.connect(args, divergence.SERVER_ARGUMENTS) as client:
        teacher = divergence.Teacher.best_for(client)
        if not teacher.token_route:
            advice = " ".join(divergence.SERVER_ARGUMENTS)
            print(f"KL would be faster and tighter on a server with {advice}.", file=sys.stderr)
        header = Header(
            model=client.model,
            precision=arguments.precision(args),
            seed=args.seed,
            kl_top_tokens=teacher.top_tokens,
            kl_same_tokens=teacher.token_route,
        )
        with RESULTS.open(args.output / FILE_NAME, header) as journal:
            cases = prepare(client, tasks, args.samples, placements, args.seed)
            check_cases(journal, cases)
            runner = Runner(teacher, trials, journal)
            growing = {trial.method for case in cases for _, trial in runner.pending(case)}
            check_methods(client, journal, growing)
            _run_all(runner, cases)
    methods = list(dict.fromkeys(trial.method for trial in trials))
    summary = summarize(header.model, runner.results(cases), methods)
    present(replace(summary, notes=notes + summary.notes), args.output)
    return 0


def _tasks_help() -> str:
    lines = ["tasks, with their settings and defaults:"]
    for kind in KINDS:
        settings = (f"{name}={x}" if x else name for name, x in defaults(kind).items())
        head = f"{kind}:FILE" if kind in FROM_FILES else kind
        lines.append(f"  {head:<17}{' '.join(settings)}")
    return "\n".join([*lines, _SETTINGS])


def _run_all(runner: Runner, cases: list[Case]) -> None:
    totals = Counter(case.task for case in cases for _ in runner.jobs(case))
    left = Counter(case.task for case in cases for _ in runner.pending(case))
    steps = (case.task for case in cases for _ in runner.run(case))
    progress.follow(steps, totals, left, "measurements to make")
