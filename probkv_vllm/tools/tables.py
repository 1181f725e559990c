"""Tables, for the terminal and as Markdown."""

import re
from dataclasses import dataclass

import rich.box
import rich.table
from rich.console import Console

_UNBOUNDED = 10_000
# Only what Markdown would act on, so that topk_snapkv and [0.1, 0.2] stay easy to read.
_MARKUP = re.compile(r"[\\`*|<>&~#$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(:]|^[-+](?![\d.])")


def markdown_text(text: str) -> str:
    """On one line, and shown as it is."""
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


@dataclass(frozen=True)
class Table:
    title: str
    columns: dict[str, list[str]]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.columns.values(), strict=True))

    def show(self) -> None:
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for heading in self.columns:
            table.add_column(heading, overflow="fold")
        for row in self.rows:
            table.add_row(*row)
        # Names come from users' files, so they are not markup. A pipe has no width to keep to.
        width = None if Console().is_terminal else _UNBOUNDED
        console = Console(markup=False, emoji=False, highlight=False, width=width)
        console.print(f"\n{self.title}", style="bold")
        console.print(table)

    def markdown(self) -> str:
        head, *body = (" | ".join(map(markdown_text, row)) for row in (self.columns, *self.rows))
        rows = (f"| {row} |" for row in (head, " | ".join(["---"] * len(self.columns)), *body))
        return "\n".join([f"### {markdown_text(self.title)}", "", *rows])
