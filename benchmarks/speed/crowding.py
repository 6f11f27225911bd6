"""Two threads against one, on cores that other processes keep busy."""

import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from speed.measure import Options, Result, timed
from speed.setups import ensemble_near, paper_record, paper_smoother

_BUSY = (0, 1, 2, 3)
# It also ends by itself, if the job is killed.
_SPIN = "import os, sys\nprint(flush=True)\nwhile os.getppid() == int(sys.argv[1]): sum(range(100_000))"


@contextmanager
def _busy_processes(count: int) -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(count):
            command = [sys.executable, "-c", _SPIN, str(os.getpid())]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            process.stdout.readline()  # it has started
        yield


def crowded(options: Options) -> Result:
    """Medians, because the best run is the one that the scheduler happened to spare."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])  # later threads and processes inherit this
    rows, loads = options.size(200, 20), []
    run = paper_smoother(rows, x0=ensemble_near(paper_record(rows)[0][0], 300))
    run(threads=2)
    for busy in _BUSY:
        with _busy_processes(busy):
            runs = [[timed(partial(run, threads=n))[0] for n in (1, 2)] for _ in range(options.size(5, 1))]
        one, two = map(statistics.median, zip(*runs, strict=True))
        loads.append({"busy": busy, "one": one, "two": two, "runs": runs})
    return {"loads": loads}
