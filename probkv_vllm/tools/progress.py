"""Progress bars, on standard error."""

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

# The estimate of the time left looks this far back. Results arrive in bursts, a prompt at a time.
_PACE_SECONDS = 3600


def bars() -> Progress:
    """Where standard error is not a terminal, they show only at the end."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True, markup=False, highlight=False, soft_wrap=True),
        speed_estimate_period=_PACE_SECONDS,
    )
