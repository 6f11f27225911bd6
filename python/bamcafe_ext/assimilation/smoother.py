"""What every smoother does: it takes an ensemble through a record, any number of rows at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bamcafe_ext._native import core
from bamcafe_ext._runtime.progress import Report, part
from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext._runtime.seeds import Purpose
from bamcafe_ext.assimilation.problem import Problem
from bamcafe_ext.data.conventions import with_cf_names
from bamcafe_ext.data.records import Rows
from bamcafe_ext.models.integration import DivergenceError, Integration
from bamcafe_ext.models.starts import climate, for_members, given_start
from bamcafe_ext.models.stepper import SAVED

DIMENSIONS = {
    "filtered_samples": ("time", "member", "variable"),
    "filtered_mean": ("time", "variable"),
    "filtered_std": ("time", "variable"),
    "samples": ("time", "member", "variable"),
    "smoothed_mean": ("time", "variable"),
    "smoothed_std": ("time", "variable"),
    "innovation": ("time", "observed"),
    "innovation_std": ("time", "observed"),
    "log_likelihood": ("time",),
    "effective_size": ("time",),
    "inflation": ("time",),
    "skipped": ("time", "observed"),
}
REVISABLE = 16  # the last rows, whose values may still come or change


class Summary(NamedTuple):
    """The ensemble at some times."""

    samples: np.ndarray  # (time, trajectory, variable)
    mean: np.ndarray  # (time, variable)
    std: np.ndarray  # (time, variable)

    def rows(self, rows: slice | np.ndarray) -> "Summary":
        return Summary(*(array[rows] for array in self))


class Batch(NamedTuple):
    """What some rows gave. `smoothed` also covers the earlier times that these rows could still change."""

    filtered: Summary
    smoothed: Summary
    innovation: np.ndarray  # (time, column)
    innovation_std: np.ndarray  # (time, column)
    log_likelihood: np.ndarray  # (time,)
    effective_size: np.ndarray | None  # (time,), where members have weights
    inflation: np.ndarray | None  # (time,), where it is estimated
    skipped: np.ndarray | None  # (time, column), where outliers are

    def up_to(self, rows: int) -> "Batch":
        """Its summaries end after so many of its rows."""
        later = len(self.log_likelihood) - rows
        smoothed = self.smoothed.rows(slice(len(self.smoothed.mean) - later))
        return self._replace(filtered=self.filtered.rows(slice(rows)), smoothed=smoothed)

    def by_name(self) -> dict[str, np.ndarray]:
        """Each with one row for each of the batch's own rows."""
        smoothed = self.smoothed.rows(slice(len(self.smoothed.mean) - len(self.log_likelihood), None))
        arrays = zip(DIMENSIONS, (*self.filtered, *smoothed, *self[2:]), strict=True)
        return {name: array for name, array in arrays if array is not None}


@dataclass(frozen=True)
class Snapshot:
    """All that the smoother needs to go on, since its random numbers are keyed by cycle."""

    time: float
    cycles: int
    state: np.ndarray  # (member, variable)
    window: np.ndarray  # (time, member, kept variable): the last `lag` times
    memory: np.ndarray | None = None  # what the inflation, the gate and the iterations go on from


class Smoother(ABC):
    """A kind gives the native object that does its cycles. `methods.smoother_for` makes one."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.settings, self.run = problem, problem.settings, problem.integration()
        self._time, self._measurements, settings = 0.0, problem.measurements(), problem.settings
        self.earlier: Snapshot | None = None  # on the way, it keeps the one after `pause` cycles
        self.pause = 0
        rows = 6 * len(problem.model.variables) + (settings.lag + 1) * len(settings.variables)
        require_memory(
            8 * settings.members * (rows + 6 * len(problem.record.columns)),
            f"A lag window of {settings.lag:,} rows for {settings.members:,} members",
            "Lower members or lag, or keep fewer variables. A store does not help with this part.",
        )

    @abstractmethod
    def _allocate(self, native: Any, *parts: Any, **shared: Any) -> "core.Smoother64":
        """`parts` and `shared` are the arguments that all kinds give the `native` class."""

    @cached_property
    def _core(self) -> "core.Smoother64":
        """Made on first use, so that a result that is too large is refused before the lag window is filled."""
        settings, structure = self.settings, self.run.structure
        times = self.run.clock.times(self.problem.record.rows.labels)
        steps = len(times) + (times[-1] - times[0]) / settings.dt if len(times) else 0
        return self._allocate(
            core.Smoother64 if settings.dtype == "float64" else core.Smoother32,
            structure.stepper.equation_for(
                settings.members * steps, settings.scheme, settings.increments, settings.dtype
            ),
            [measurement.native for measurement in self._measurements],
            self.problem.record.instruments.correlation,
            members=settings.members,
            lag=settings.lag,
            trajectories=settings.trajectories,
            kept=structure.indices(settings.variables) if settings.variables else [],
            scheme=settings.scheme,
            increments=settings.increments,
            seed=settings.seed,
            model_purpose=Purpose.SMOOTHER,
            perturbation_purpose=Purpose.PERTURBATION,
            threads=self.run.threads,
            limits=self.problem.limits() if settings.outliers == "skip" else [],
            field=self.problem.sites and self.problem.sites.places,
            move=None if structure.stepper.is_native else partial(_moved, self.run),
        )

    @property
    def state(self) -> np.ndarray:
        """A copy of the ensemble (member, variable)."""
        return self._core.state

    @property
    def cycles(self) -> int:
        return self._core.cycles

    def start(self) -> None:
        """Set the ensemble at the time of the record's first row."""
        self._time = float(self.run.clock.times(self.problem.record.rows.labels[:1])[0])
        self.problem.require_possible(rows := self.problem.record.rows)
        if (x0 := self.problem.x0) is None:
            step = np.inf
            if steps := self.run.steps:
                step = self._time - self.run.clock.times(steps.labels(steps.positions(rows.labels[:1]) - 1))[0]
            state = climate(self.run, self.settings.members, self._time, Purpose.SMOOTHER_START, step=step)
        else:
            state = for_members(given_start(x0, self.run.model, self.run.dtype), self.settings.members)
        self._core.state = np.ascontiguousarray(state, self.run.dtype)

    def snapshot(self) -> Snapshot:
        return Snapshot(self._time, self._core.cycles, self._core.state, self._core.window(), self._core.memory)

    def restore(self, snapshot: Snapshot) -> None:
        self._time = snapshot.time
        self._core.state = np.ascontiguousarray(snapshot.state, self.run.dtype)
        self._core.restore_window(snapshot.cycles, np.ascontiguousarray(snapshot.window, self.run.dtype))
        if snapshot.memory is not None:
            self._core.memory = snapshot.memory

    def bytes_per_row(self) -> int:
        each = (self.settings.trajectories + 2) * len(self.settings.variables)
        return 2 * each * np.dtype(self.run.dtype).itemsize + 24 * len(self.problem.record.columns) + 64

    def assimilate(self, rows: Rows, report: Report | None = None) -> Batch:
        times = self.run.clock.times(rows.labels)
        legs = self.run.legs(self._time, times)
        lag, before = self.settings.lag, self._core.cycles
        filtered, smoothed = self._empty(len(rows)), self._empty(min(lag, before) + len(rows))

        def finished(count: int) -> int:
            """How many times have left the lag window after `count` of these rows."""
            return max(before + count - lag, 0) - max(before - lag, 0)

        def cycles(first: int, last: int) -> tuple[np.ndarray, ...]:
            these, final = slice(first, last), slice(finished(first), finished(last))
            some = rows[these]
            observed = (some.values, np.ascontiguousarray(some.error_std), some.places)
            edges, share = (
                np.append(0, np.flatnonzero(legs[:, SAVED]) + 1),
                report and part(report, first, last - first, len(rows)),
            )
            with self.run.naming_divergence():
                results = self._core.run(
                    legs[edges[first] : edges[last]], *observed, filtered.rows(these), smoothed.rows(final), share
                )
            self._time = float(times[last - 1]) if last else self._time
            return results

        if 0 < (pause := self.pause - before) <= len(rows):
            early, self.earlier, late = cycles(0, pause), self.snapshot(), cycles(pause, len(rows))
            results = [np.concatenate(pair) for pair in zip(early, late, strict=True)]
        else:
            results = list(cycles(0, len(rows)))
        if report:
            report(1)
        self._core.describe_pending(smoothed.rows(slice(finished(len(rows)), None)))
        batch, settings = Batch(filtered, smoothed, *results), self.settings
        return batch._replace(
            inflation=batch.inflation if settings.inflation == "auto" else None,
            skipped=batch.skipped if settings.outliers == "skip" else None,
        )

    def _empty(self, rows: int) -> Summary:
        variables, dtype = len(self.settings.variables), self.run.dtype
        samples = np.empty((rows, self.settings.trajectories, variables), dtype)
        return Summary(samples, np.empty((rows, variables), dtype), np.empty((rows, variables), dtype))


def _moved(run: Integration, state: np.ndarray, legs: np.ndarray, purpose: int, cycle: int) -> np.ndarray | None:
    """The core calls this to step a model that it cannot step itself."""
    try:
        return run.paths(state, legs, range(state.shape[1]), Purpose(purpose), cycle=cycle)[0]
    except DivergenceError:
        if purpose != Purpose.SILENCE:  # else it is an iteration, which the core gives up
            raise
        return None


def labelled(values: dict[str, Any], rows: Rows, problem: Problem) -> xr.Dataset:
    """The posterior, as users get it."""
    coords = {"time": rows.labels, "variable": problem.settings.variables, "observed": problem.record.columns}
    if rows.places is not None:
        coords |= {f"observed_{axis}": (("time", "observed"), rows.places[..., k]) for k, axis in enumerate("yx")}
    posterior = xr.Dataset(
        {name: (DIMENSIONS[name], array) for name, array in values.items()},
        coords,
        attributes(model=repr(problem.model), **problem.settings.recorded(), **problem.record.clock.recorded()),
    )
    return with_cf_names(posterior)
