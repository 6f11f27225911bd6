"""Drives the native smoother through a record, any number of rows at a time."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from bamcafe_ext._native import core
from bamcafe_ext._runtime.arguments import listed, near_miss
from bamcafe_ext._runtime.progress import Report
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.assimilation.diagnostics import warn_of_swamping
from bamcafe_ext.assimilation.localization import GLOBAL, Sparse, localize
from bamcafe_ext.assimilation.settings import Settings
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.observations import Instruments, Rows
from bamcafe_ext.models.integration import Integration
from bamcafe_ext.models.model import Model
from bamcafe_ext.models.starts import climate, for_members, given_start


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


@dataclass(frozen=True)
class Snapshot:
    """All that the smoother needs to go on, since its random numbers are keyed by cycle."""

    time: float
    cycles: int
    state: np.ndarray  # (member, variable)
    window: np.ndarray  # (time, member, kept variable): the last `lag` times


class Smoother:
    def __init__(self, model: Model, settings: Settings, instruments: Instruments, clock: Clock, threads: int) -> None:
        self.settings, self.clock = settings, clock
        self.run = Integration(model, settings.dt, settings.scheme, settings.dtype, settings.seed, threads, clock)
        self._time, self._columns = 0.0, list(instruments.operator)
        weights, localization = variable_weights(model, instruments), GLOBAL
        if settings.localization is not None and model._structure.geometry is not None:
            if instruments.correlation is not None:
                raise ValueError("error_correlation cannot be combined with localisation. Give localization=None.")
            localization = localize(model._structure.geometry, weights, settings.localization, settings.taper)
        rows = 6 * len(model.variables) + (settings.lag + 1) * len(settings.variables) + 6 * len(weights)
        require_memory(
            8 * settings.members * rows,
            f"A lag window of {settings.lag:,} rows for {settings.members:,} members",
            "Lower members or lag, or keep fewer variables. A store does not help with this part.",
        )
        equation = model._equation()
        self._steps_in_python = equation is None
        self._allocate = partial(
            core.Smoother64 if settings.dtype == "float64" else core.Smoother32,
            equation,
            weights,
            instruments.correlation,
            localization,
            variables=len(model.variables),
            members=settings.members,
            lag=settings.lag,
            trajectories=settings.trajectories,
            kept=model._indices(settings.variables) if settings.variables else [],
            perturbed=settings.method == "perturbed",
            scheme=settings.scheme,
            inflation=settings.inflation,
            seed=settings.seed,
            model_purpose=Purpose.SMOOTHER,
            perturbation_purpose=Purpose.PERTURBATION,
            threads=threads,
        )

    @cached_property
    def _core(self) -> "core.Smoother64":
        """Made on first use, so that a result that is too large is refused before the lag window is filled."""
        return self._allocate()

    @property
    def state(self) -> np.ndarray:
        """A copy of the ensemble (member, variable)."""
        return self._core.state

    def start(self, rows: Rows, x0: Any) -> None:
        """Set the ensemble at the time of the first of `rows`."""
        self._time = float(self.clock.times(rows.labels[:1])[0])
        if x0 is None:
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

    def bytes_per_row(self, columns: int) -> int:
        each = (self.settings.trajectories + 2) * len(self.settings.variables)
        return 2 * each * np.dtype(self.run.dtype).itemsize + 24 * columns + 64

    def assimilate(self, rows: Rows, report: Report | None = None) -> Batch:
        times = self.clock.times(rows.labels)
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

        if self._steps_in_python and len(rows):
            parts = []
            for row, leg in enumerate(legs):
                rng = generator(self.run.seed, Purpose.SMOOTHER, before + row)
                self._core.state = self.run.step_in_python(self._core.state, leg, rng)
                parts.append(cycles(row, row + 1, None))
                if report:
                    report((row + 1) / len(rows))
            innovations = tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        else:
            innovations = cycles(0, len(rows), report)
        warn_of_swamping(innovations[1], rows.error_std, self._columns)
        self._core.describe_pending(smoothed.rows(slice(finished(len(rows)), None)))
        self._time = float(times[-1]) if len(rows) else self._time
        return Batch(filtered, smoothed, *innovations)

    def _empty(self, rows: int) -> Summary:
        variables, dtype = len(self.settings.variables), self.run.dtype
        samples = np.empty((rows, self.settings.trajectories, variables), dtype)
        return Summary(samples, np.empty((rows, variables), dtype), np.empty((rows, variables), dtype))


def within_record(settings: Settings, rows: Rows) -> Settings:
    """A lag longer than the record gives the same result as one that just covers it."""
    return dataclasses.replace(settings, lag=min(settings.lag, len(rows)))


def variable_weights(model: Model, instruments: Instruments) -> Sparse:
    """Each column's (position in the state, weight) pairs."""
    position = {name: index for index, name in enumerate(model.variables)}
    for column, weights in instruments.operator.items():
        for name in (name for name in weights if name not in position):
            whose = f"{type(model).__name__} ({listed(model.variables)})"
            hint = near_miss(name, model.variables[:1000])
            if name != column:
                raise ValueError(f"The operator of column {column!r} names {name!r}, not a variable of {whose}.{hint}")
            raise ValueError(
                f"Column {column!r} is not a variable of {whose}.{hint} Rename it, or define it with "
                f"operator={{{column!r}: {{{model.variables[0]!r}: 1}}}}."
            )
    return [[(position[name], weight) for name, weight in row.items()] for row in instruments.operator.values()]
