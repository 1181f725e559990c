"""`probkv summarize`: the tables and plots of saved results."""

import argparse
import sys
from pathlib import Path

from pydantic import TypeAdapter

from probkv_vllm.tools.errors import CommandError
from probkv_vllm.tools.methods import method_name
from probkv_vllm.tools.quality.plots import plot_summary
from probkv_vllm.tools.quality.results import FILE_NAME, FULL, RESULTS
from probkv_vllm.tools.quality.summary import Summary, summarize
from probkv_vllm.tools.quality.tables import summary_tables
from probkv_vllm.tools.tables import markdown_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", type=Path, help=f"a run's folder, or its {FILE_NAME}")
    parser.add_argument("--methods", nargs="+", default=[], metavar="METHOD", help="only these")
    parser.add_argument(
        "--tasks", nargs="+", default=[""], metavar="TASK", help="only those that begin like these"
    )
    parser.add_argument(
        "--output", type=Path, metavar="FOLDER", help="where to write (default: the run's folder)"
    )


def run(args: argparse.Namespace) -> int:
    path = args.results / FILE_NAME if args.results.is_dir() else args.results
    header, results = RESULTS.read(path)
    methods = list(dict.fromkeys(map(method_name, args.methods)))
    saved_methods = sorted({result.method for result in results} - {FULL})
    saved_tasks = sorted({result.task for result in results})
    for method in methods:
        if method not in saved_methods:
            raise CommandError(f"{path} has no {method}; it has {' '.join(saved_methods)}.")
    for start in filter(None, args.tasks):
        if not any(task.startswith(start) for task in saved_tasks):
            raise CommandError(f"{path} has no {start}; it has {' '.join(saved_tasks)}.")
    chosen = [result for result in results if result.task.startswith(tuple(args.tasks))]
    present(summarize(header.model, chosen, methods), args.output or path.parent)
    return 0


def present(summary: Summary, folder: Path) -> None:
    """Print the tables, and write them and the plots to `folder`."""
    if not summary.sections:
        raise CommandError(" ".join(["there is nothing to compare.", *summary.notes]))
    tables = summary_tables(summary)
    for table in tables:
        table.show()
    notes = ["Brackets hold 95% confidence intervals.", *summary.notes]
    print("", *notes, sep="\n")
    folder.mkdir(parents=True, exist_ok=True)
    page = [f"## {markdown_text(summary.model)}", *(table.markdown() for table in tables)]
    page += map(markdown_text, notes)
    (folder / "summary.md").write_text("\n\n".join(page) + "\n", encoding="utf-8")
    (folder / "summary.json").write_bytes(TypeAdapter(Summary).dump_json(summary) + b"\n")
    names = ["summary.md", "summary.json", *(plot.name for plot in plot_summary(summary, folder))]
    print(f"Wrote {', '.join(names)} in {folder}", file=sys.stderr)
