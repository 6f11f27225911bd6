"""What every smoother does: it takes an ensemble through a record, any number of rows at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bamcafe_ext._native import core
from bamcafe_ext._runtime.progress import Report
from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext._runtime.seeds import Purpose
from bamcafe_ext.assimilation.problem import Problem
from bamcafe_ext.data.records import Rows
from bamcafe_ext.models.starts import climate, for_members, given_start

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
}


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

    def by_name(self) -> dict[str, np.ndarray]:
        """Each with one row for each of the batch's own rows."""
        smoothed = self.smoothed.rows(slice(len(self.smoothed.mean) - len(self.log_likelihood), None))
        return dict(zip(DIMENSIONS, (*self.filtered, *smoothed, *self[2:]), strict=True))


@dataclass(frozen=True)
class Snapshot:
    """All that the smoother needs to go on, since its random numbers are keyed by cycle."""

    time: float
    cycles: int
    state: np.ndarray  # (member, variable)
    window: np.ndarray  # (time, member, kept variable): the last `lag` times


class Smoother(ABC):
    """A kind gives the native object that does its cycles. `methods.smoother_for` makes one."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.settings, self.run = problem, problem.settings, problem.integration()
        self._time, settings = 0.0, problem.settings
        rows = 6 * len(problem.model.variables) + (settings.lag + 1) * len(settings.variables)
        require_memory(
            8 * settings.members * (rows + 6 * len(problem.record.columns)),
            f"A lag window of {settings.lag:,} rows for {settings.members:,} members",
            "Lower members or lag, or keep fewer variables. A store does not help with this part.",
        )

    @abstractmethod
    def _allocate(self, **shared: Any) -> "core.Smoother64":
        """`shared` holds the native settings that all kinds take."""

    @abstractmethod
    def _warn(self, batch: Batch, rows: Rows) -> None:
        """Of the trouble that this kind is prone to."""

    @cached_property
    def _core(self) -> "core.Smoother64":
        """Made on first use, so that a result that is too large is refused before the lag window is filled."""
        settings, structure = self.settings, self.run.structure
        return self._allocate(
            variables=len(structure.variables),
            members=settings.members,
            lag=settings.lag,
            trajectories=settings.trajectories,
            kept=structure.indices(settings.variables) if settings.variables else [],
            scheme=settings.scheme,
            seed=settings.seed,
            model_purpose=Purpose.SMOOTHER,
            perturbation_purpose=Purpose.PERTURBATION,
            threads=self.run.threads,
        )

    @property
    def state(self) -> np.ndarray:
        """A copy of the ensemble (member, variable)."""
        return self._core.state

    def start(self) -> None:
        """Set the ensemble at the time of the record's first row."""
        self._time = float(self.run.clock.times(self.problem.record.rows.labels[:1])[0])
        if (x0 := self.problem.x0) is None:
            state = climate(self.run, self.settings.members, self._time, Purpose.SMOOTHER_START)
        else:
            state = for_members(given_start(x0, self.run.model, self.run.dtype), self.settings.members)
        self._core.state = np.ascontiguousarray(state, self.run.dtype)

    def snapshot(self) -> Snapshot:
        return Snapshot(self._time, self._core.cycles, self._core.state, self._core.window())

    def restore(self, snapshot: Snapshot) -> None:
        self._time = snapshot.time
        self._core.state = np.ascontiguousarray(snapshot.state, self.run.dtype)
        self._core.restore_window(snapshot.cycles, np.ascontiguousarray(snapshot.window, self.run.dtype))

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

        def cycles(first: int, last: int, report: Report | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            these, final = slice(first, last), slice(finished(first), finished(last))
            observed = (rows.values[these], np.ascontiguousarray(rows.error_std[these]))
            with self.run.naming_divergence():
                return self._core.run(legs[these], *observed, filtered.rows(these), smoothed.rows(final), report)

        if self.run.structure.stepper.equation is None and len(rows):
            parts, everything = [], range(len(self.run.model.variables))
            for row, leg in enumerate(legs[:, None]):
                (self._core.state,) = self.run.paths(self.state, leg, everything, Purpose.SMOOTHER, cycle=before + row)
                parts.append(cycles(row, row + 1, None))
                if report:
                    report((row + 1) / len(rows))
            innovations = tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        else:
            innovations = cycles(0, len(rows), report)
        self._core.describe_pending(smoothed.rows(slice(finished(len(rows)), None)))
        self._time = float(times[-1]) if len(rows) else self._time
        self._warn(batch := Batch(filtered, smoothed, *innovations), rows)
        return batch

    def _empty(self, rows: int) -> Summary:
        variables, dtype = len(self.settings.variables), self.run.dtype
        samples = np.empty((rows, self.settings.trajectories, variables), dtype)
        return Summary(samples, np.empty((rows, variables), dtype), np.empty((rows, variables), dtype))


def labelled(values: dict[str, Any], labels: np.ndarray, problem: Problem) -> xr.Dataset:
    """The posterior, as users get it."""
    return xr.Dataset(
        {name: (DIMENSIONS[name], array) for name, array in values.items()},
        {"time": labels, "variable": problem.settings.variables, "observed": problem.record.columns},
        attributes(model=repr(problem.model), **problem.settings.recorded(), **problem.record.clock.recorded()),
    )
