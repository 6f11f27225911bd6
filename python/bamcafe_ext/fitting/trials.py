"""The likelihood of a record at trial values of some parameters, many at a time."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bamcafe_ext._runtime.cluster import on_workers
from bamcafe_ext._runtime.progress import Report
from bamcafe_ext._runtime.resources import resolve_threads, thread_pool
from bamcafe_ext.assimilation.methods import smoother_for
from bamcafe_ext.assimilation.problem import Problem
from bamcafe_ext.assimilation.smoother import Smoother
from bamcafe_ext.fitting.axes import ERROR, Axis, model_with, record_with
from bamcafe_ext.models.integration import DivergenceError

_TELLING_CHANGE = 0.3  # of a row's log-likelihood, as a root mean square


@dataclass(frozen=True)
class Trial:
    problem: Problem
    axes: list[Axis]
    skipped: int = 0  # the first rows with a value, while the filter forgets its start

    @property
    def start(self) -> np.ndarray:
        return np.array([axis.coordinate(axis.start) for axis in self.axes])

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest coordinates."""
        ends = np.array([[axis.coordinate(end) for end in axis.bounds] for axis in self.axes]).reshape(-1, 2)
        return ends[:, 0], ends[:, 1]

    def changed(self, **parts: Any) -> "Trial":
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, **parts))

    def values(self, point: np.ndarray) -> dict[str, float]:
        return {axis.name: axis.value(at) for axis, at in zip(self.axes, point, strict=True)}

    def problem_at(self, point: np.ndarray) -> Problem:
        return self.problem_with(self.values(point))

    def problem_with(self, values: Mapping[str, float]) -> Problem:
        factors = {
            axis.name: values[axis.name] / axis.start
            for axis in self.axes
            if axis.name.startswith(ERROR) and axis.name in values
        }
        model, record = model_with(self.problem.model, values), record_with(self.problem.record, factors)
        return dataclasses.replace(self.problem, model=model, record=record)

    def prior(self, point: np.ndarray) -> np.ndarray:
        """As two rows for each prior, whose sum is its logarithm, and whose scores carry its information."""
        pairs = zip(self.axes, point, strict=True)
        z = np.array([(axis.value(at) - axis.prior[0]) / axis.prior[1] for axis, at in pairs if axis.prior])
        return np.append(z / math.sqrt(2) - z**2 / 4, -z / math.sqrt(2) - z**2 / 4)

    def attempt(self, point: np.ndarray) -> np.ndarray | None:
        rows = guarded(lambda: self.problem_at(point))
        return None if rows is None else np.append(rows[self.skipped :], self.prior(point))


@dataclass
class Bench:
    """Runs trials side by side, on threads or on a cluster, and counts their rows."""

    client: Any
    threads: int | None
    report: Report
    expected: float  # rows; the true number is not known in advance
    rows: int = 0

    def evaluate(self, trial: Trial, points: Sequence[np.ndarray]) -> list[np.ndarray | None]:
        return self.run([(trial, point) for point in points])

    def run(self, jobs: Sequence[tuple[Trial, np.ndarray]]) -> list[np.ndarray | None]:
        threads = min(resolve_threads(self.threads), len(jobs))
        if self.client is not None and len(jobs) > 1:
            trials = {id(trial): trial.changed(threads=1) for trial, _ in jobs}
            results = on_workers(self.client, _attempt, trials, [(id(trial), point) for trial, point in jobs])
            return [self._counted(job, rows) for job, rows in zip(jobs, results, strict=True)]
        if threads < 2 or not jobs[0][0].problem.structure.stepper.is_native:
            return [self._counted(job, job[0].attempt(job[1])) for job in jobs]
        each = resolve_threads(self.threads) // threads
        with thread_pool(threads) as pool:  # one small filter cannot keep the cores busy
            return list(
                map(self._counted, jobs, pool.map(lambda job: job[0].changed(threads=each).attempt(job[1]), jobs))
            )

    def _counted(self, job: tuple[Trial, np.ndarray], rows: np.ndarray | None) -> np.ndarray | None:
        self.rows += len(job[0].problem.record.rows)
        self.report(1 - math.exp(-self.rows / self.expected))
        return rows


def _attempt(trials: Mapping[int, Trial], job: tuple[int, np.ndarray]) -> np.ndarray | None:
    return trials[job[0]].attempt(job[1])


def started(problem: Problem) -> Smoother:
    (smoother := smoother_for(problem)).start()
    return smoother


def log_likelihood(problem: Problem) -> np.ndarray:
    """Of each row that has a value."""
    rows = problem.record.rows
    return started(problem).assimilate(rows).log_likelihood[rows.observed()]


def guarded(problem: Callable[[], Problem]) -> np.ndarray | None:
    """The starting values ran, so a failure now is due to the trial's."""
    try:
        with np.errstate(all="ignore"):
            rows = log_likelihood(problem())
    except MemoryError:  # the machine's fault, not the values'
        raise
    except (DivergenceError, ValueError, OverflowError, ZeroDivisionError):
        return None
    return rows if np.isfinite(rows).all() else None


def with_scale(axis: Axis, trial: Trial, here: np.ndarray) -> Axis:
    """A start at or near zero says nothing of a parameter's size. So find the move that changes the rows' fit much."""
    low, high = axis.bounds
    sign, room = max((1, high - axis.start), (-1, axis.start - low), key=lambda side: side[1])

    def change(move: float) -> float:
        rows = guarded(lambda: trial.problem_with({axis.name: axis.start + sign * min(move, room)}))
        return np.inf if rows is None else float(np.sqrt(np.mean((rows - here) ** 2)))

    if axis.positive or (axis.scale and change(axis.scale) > 0.02 * _TELLING_CHANGE):
        return axis
    short, long = -40.0, min(40.0, math.log(room))  # logarithms of moves
    if change(math.exp(long)) < _TELLING_CHANGE:
        return dataclasses.replace(axis, scale=room if room < np.inf else axis.scale or 1.0)
    while long - short > 0.05:
        middle = (short + long) / 2
        short, long = (middle, long) if change(math.exp(middle)) < _TELLING_CHANGE else (short, middle)
    return dataclasses.replace(axis, scale=max(math.exp(long), axis.scale))
