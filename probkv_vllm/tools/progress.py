"""Progress bars, on standard error."""

from collections import Counter
from collections.abc import Iterable

from rich import progress
from rich.console import Console

# The estimate of the time left looks this far back. Results arrive in bursts, a prompt at a time.
_PACE_SECONDS = 3600
_STEPS_A_LINE = 20


def follow(steps: Iterable[str], totals: Counter[str], left: Counter[str], what: str) -> None:
    """Each step names its bar. Bars need a terminal, so a log file gets lines instead."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    console.print(f"{left.total()} of {totals.total()} {what}.")
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        speed_estimate_period=_PACE_SECONDS,
    ) as shown:
        bars = {
            name: shown.add_task(name, total=total, completed=total - left[name])
            for name, total in totals.items()
        }
        for done, name in enumerate(steps, 1):
            shown.advance(bars[name])
            if done % _STEPS_A_LINE == 0 and not console.is_terminal:
                console.print(f"{done} of {left.total()} done.")
