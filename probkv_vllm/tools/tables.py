"""Tables, for the terminal and as Markdown."""

from dataclasses import dataclass

import rich.box
import rich.table
from rich.console import Console

_UNBOUNDED = 10_000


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
        rows = [tuple(self.columns), ("---",) * len(self.columns), *self.rows]
        return "\n".join([f"### {self.title}", "", *(f"| {' | '.join(row)} |" for row in rows)])
