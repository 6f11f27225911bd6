"""Timing, memory and fresh processes."""

import ctypes
import math
import multiprocessing
import os
import pkgutil
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

Result = dict[str, Any]

# A contender runs again while it is under both limits of either pair: (runs, seconds in all).
_REPEATS = ((3, 12.0), (15, 1.0))


@dataclass(frozen=True)
class Options:
    thread_counts: tuple[int, ...]
    quick: bool

    @property
    def threads(self) -> int:
        return max(self.thread_counts)

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full


@dataclass
class Contender:
    """One entry in a race. A slice of the job has its time multiplied by `scale`, and `note` says what ran."""

    run: Callable[[], Any]
    warm_up: Callable[[], Any] | None = None  # by default, the run itself
    scale: float = 1.0
    note: str = ""
    output: Any = None


def race(contenders: Mapping[str, Contender], options: Options) -> Result:
    """Each contender's best time. They take turns, so that a slow spell of the machine falls on all."""
    for contender in contenders.values():
        (contender.warm_up or contender.run)()
    runs: dict[str, list[float]] = {name: [] for name in contenders}
    limits = ((1, math.inf),) if options.quick else _REPEATS
    while due := [name for name, done in runs.items() if any(len(done) < n and sum(done) < s for n, s in limits)]:
        for name in due:
            seconds, contenders[name].output = timed(contenders[name].run)
            runs[name].append(seconds)
    return {
        name: {"seconds": min(runs[name]) * entry.scale, "scale": entry.scale, "note": entry.note, "runs": runs[name]}
        for name, entry in contenders.items()
    }


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    output = run()
    return time.perf_counter() - began, output


def check(what: str, value: float, limit: float) -> Result:
    """NaN fails."""
    return {"what": what, "value": float(value), "limit": float(limit), "passed": bool(value <= limit)}


def new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def call(function: str, *arguments: Any) -> Any:
    """Call "module:function". Sent by name, it is imported only by the process that runs it."""
    return pkgutil.resolve_name(function)(*arguments)


def in_new_process(function: str, *arguments: Any, **environment: str) -> Any:
    with mock.patch.dict(os.environ, environment), new_process() as process:
        return process.submit(call, function, *arguments).result()


def megabytes(field: str) -> float:
    """VmRSS is this process's memory now, and VmHWM its peak. Unlike getrusage's, that peak is not inherited."""
    words = Path("/proc/self/status").read_text().split()
    return int(words[words.index(f"{field}:") + 1]) * 1024 / 1e6


def in_fork(run: Callable[[], Any], warm_up: Callable[[], Any], repeats: int) -> Result:
    """The best time of `run`, and the most that it adds to the memory of a process that has not run it before."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def measure() -> None:
        warm_up()
        before, first = megabytes("VmRSS"), timed(run)[0]
        added = megabytes("VmHWM") - before
        sender.send({"seconds": min([first, *(timed(run)[0] for _ in range(repeats - 1))]), "megabytes": added})

    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)  # or the child would fill the parent's freed pages unseen
    child = context.Process(target=measure)
    child.start()
    child.join()
    if child.exitcode:
        raise RuntimeError(f"The measuring process ended with the status {child.exitcode}.")
    return receiver.recv()
