"""Progress bars for work that turns out to be slow. They show on a terminal or in a notebook, and never in a pipe."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[float], None]

_DELAY = 1.0  # seconds
_ONE_BAR = threading.Lock()  # the outermost job owns the screen


@contextmanager
def progress(description: str) -> Iterator[Report]:
    """Yields a function that takes the share of the work that is done."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not is_watched or not _ONE_BAR.acquire(blocking=False):
        yield lambda share: None
        return
    from rich import progress as bars
    from rich.console import Console

    title = bars.TextColumn("{task.description}", markup=False)
    columns = title, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    console = Console(stderr=True)
    bar = bars.Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    started, task = time.monotonic(), bar.add_task(description, total=1)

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
