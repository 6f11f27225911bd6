"""Progress bars for work that turns out to be slow. They show on a terminal or in a notebook, and never in a pipe."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

Report = Callable[[float], None]

_DELAY = 1.0  # seconds
_ONE_BAR = threading.Lock()  # the outermost job owns the screen


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _new_bar() -> "Progress":
    from rich import progress as columns
    from rich.console import Console

    return columns.Progress(
        columns.TextColumn("{task.description}", markup=False),
        columns.BarColumn(),
        columns.TaskProgressColumn(),
        columns.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )


@contextmanager
def progress(description: str) -> Iterator[Report]:
    """Yields a function that takes the share of the work that is done."""
    if not _watched() or not _ONE_BAR.acquire(blocking=False):
        yield lambda share: None
        return
    started, bar = time.monotonic(), _new_bar()
    task = bar.add_task(description, total=1)

    def report(share: float) -> None:
        bar.update(task, completed=share)
        if not bar.live.is_started and time.monotonic() - started > _DELAY:
            bar.start()

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
        _ONE_BAR.release()


def part(report: Report, done: float, size: float, total: float) -> Report:
    """The report for a part of a job, which covers `size` of its `total` units after the first `done`."""
    return lambda share: report((done + share * size) / total)
