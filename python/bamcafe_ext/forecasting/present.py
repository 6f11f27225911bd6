"""Step 3 of the method: the ensemble as it stands now, and its recent past."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import choice, listed, whole
from bamcafe_ext._runtime.progress import Report, progress
from bamcafe_ext.assimilation.methods import Past, smoother_for
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.assimilation.smoother import Batch, Smoother, Snapshot, labelled
from bamcafe_ext.data.clock import nearest
from bamcafe_ext.data.inputs import Inputs
from bamcafe_ext.data.records import Rows
from bamcafe_ext.data.steps import TOLERANCE, Steps
from bamcafe_ext.learning.lags import History
from bamcafe_ext.models.description import describe, rebuild, require_size
from bamcafe_ext.models.integration import Integration
from bamcafe_ext.models.uncertainty import draws_state, with_restored_draws
from bamcafe_ext.observing.observations import restored_record
from bamcafe_ext.observing.record import Record
from bamcafe_ext.storage.archive import finite, require

_BYTES_AT_ONCE = 16 << 20
_SAME = 1e-6  # of a step


@dataclass(frozen=True)
class Recent:
    """The last rows of the trajectories that a source reads."""

    kind: str  # "filtered" or "smoothed"
    length: int  # of the source's window, in steps
    positions: np.ndarray  # (time,), in steps
    samples: np.ndarray  # (time, member, variable)
    mean: np.ndarray  # (time, variable)

    def extended(self, positions: np.ndarray, batch: Batch, lag: int) -> "Recent":
        new = batch.filtered if self.kind == "filtered" else batch.smoothed
        positions = np.concatenate([self.positions, positions])
        unchanged = len(positions) - len(new.mean)
        first = _first_needed(positions, self.length, lag)
        skip = max(first - unchanged, 0)
        samples = np.concatenate([self.samples[first:unchanged], new.samples[skip:]])
        mean = np.concatenate([self.mean[first:unchanged], new.mean[skip:]])
        return Recent(self.kind, self.length, positions[first:], samples, mean)

    def window(self) -> "Recent":
        """At whole steps back from the last row. Between the rows of an uneven record, it interpolates."""
        wanted = self.positions[-1] - np.arange(self.length)[::-1]
        found = nearest(self.positions, wanted, TOLERANCE)
        place = np.where(found >= 0, found, np.interp(wanted, self.positions, np.arange(len(self.positions))))
        low, high, share = np.floor(place).astype(int), np.ceil(place).astype(int), (place % 1)[:, None]
        samples = self.samples[low] + share[:, None] * (self.samples[high] - self.samples[low])
        mean = self.mean[low] + share * (self.mean[high] - self.mean[low])
        return Recent(self.kind, self.length, wanted, samples, mean)


@dataclass(frozen=True)
class Start:
    """All that a source may know when it issues a forecast."""

    run: Integration
    steps: Steps
    label: np.ndarray  # (1,)
    state: np.ndarray  # (member, variable)
    recent: Recent
    seen: History  # the record so far
    cycles: int  # of the smoother, which with the seed fix the random numbers
    runs: dict[Any, np.ndarray] = field(default_factory=dict, init=False)  # of the model, for all that ask for them

    def valid_labels(self, leads: list[int]) -> np.ndarray:
        return self.steps.labels(self.recent.positions[-1] + np.array(leads))

    def legs(self, leads: list[int]) -> np.ndarray:
        times = self.run.clock.times(np.append(self.label, self.valid_labels(leads)))
        return self.run.legs(times[0], times[1:])

    def inside_bounds(self, draws: np.ndarray, variables: list[str]) -> np.ndarray:
        return draws.clip(*self.run.structure.limits(variables)) if self.run.structure.bounds else draws

    def holding_inputs(self) -> "Start":
        """With the last inputs in place of any that are not known, for leads whose forecasts nobody will see."""
        inputs = self.run.inputs and dataclasses.replace(self.run.inputs, holds=True)
        return dataclasses.replace(self, run=dataclasses.replace(self.run, inputs=inputs))


def inputs_at(run: Integration, steps: Steps, ends: np.ndarray) -> np.ndarray:
    """The mean inputs (step, input) over the steps that end at some consecutive positions."""
    if run.inputs is None:
        return np.empty((len(ends), 0))
    return run.inputs.means(run.clock.times(steps.labels(np.append(ends[0] - 1, ends))))


def follow(
    smoother: Smoother, steps: Steps, recent: Recent, rows: Rows, done: int, counts: np.ndarray, report: Report
) -> Iterator[Start]:
    """The start after each of the increasing `counts` of `rows`, for a smoother that has `done` some of them."""
    positions, first = steps.positions(rows.labels), done
    at_once = max(1, _BYTES_AT_ONCE // smoother.bytes_per_row())
    for count in counts.tolist():
        while done < count:
            these = slice(done, done := min(count, done + at_once))
            recent = recent.extended(positions[these], smoother.assimilate(rows[these]), smoother.settings.lag)
            report((done - first) / (counts[-1] - first))
        seen = History(positions[:count], rows.values[:count], rows.error_std[:count])
        yield Start(smoother.run, steps, rows.labels[[count - 1]], smoother.state, recent, seen, smoother.cycles)


@dataclass(frozen=True)
class Present:
    """A value: moving on gives a new one, so a failed update leaves the forecaster as it was."""

    problem: Problem  # with the record so far, up to its last real value
    steps: Steps
    snapshot: Snapshot
    recent: Recent

    @classmethod
    def after(cls, past: Past, record: Record, steps: Steps, variables: list[str], kind: str, length: int) -> Self:
        """It follows only `variables`, of which a store may hold more."""
        positions = steps.positions(past.problem.record.rows.labels)
        last = slice(_first_needed(positions, length, past.problem.settings.lag), None)
        kept = past.posterior.indexes["variable"].get_indexer(variables)
        keys = ("samples", "smoothed_mean") if kind == "smoothed" else ("filtered_samples", "filtered_mean")
        recent = Recent(
            kind, length, positions[last], *(past.posterior[key][last].values.take(kept, -1) for key in keys)
        )
        problem = dataclasses.replace(past.problem.with_settings(variables=variables), record=record, x0=None)
        return cls(problem, steps, dataclasses.replace(past.snapshot, window=past.snapshot.window[..., kept]), recent)

    @property
    def record(self) -> Record:
        return self.problem.record

    def smoother(self) -> Smoother:
        smoother = smoother_for(self.problem)
        smoother.restore(self.snapshot)
        return smoother

    def start(self) -> Start:
        rows, snapshot = self.record.rows, self.snapshot
        seen, run = History(self.steps.positions(rows.labels), rows.values, rows.error_std), self.problem.integration()
        return Start(run, self.steps, rows.labels[-1:], snapshot.state, self.recent, seen, snapshot.cycles)

    def knowing(self, other: Record) -> "Present":
        """With the inputs that `other` has for the times to come."""
        return self._with_record(self.record.with_inputs_of(other))

    def supposing(self, inputs: Any) -> "Present":
        """With a user's table in place of the inputs for the times to come."""
        names, record = self.problem.structure.inputs, self.record
        if not names or record.inputs is None:
            raise ValueError(f"inputs were given, but {self.problem.structure.name} has none. Leave them out.")
        given = Inputs.of(inputs, record.clock, names)
        if given.frame.columns.empty:
            raise ValueError(f"inputs has none of the model's inputs ({listed(names)}). Rename its columns.")
        replaced = record.inputs.replaced(given, record.rows.labels[-1])
        return self._with_record(dataclasses.replace(record, inputs=replaced))

    def _with_record(self, record: Record) -> "Present":
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, record=record))

    def later_rows(self, other: Record) -> Rows:
        """The rows of `other` after those seen, in the fitted columns. It warns of earlier values that have changed."""
        rows, seen = self.record.rows_of(other), self.record.rows
        positions, known = self.steps.positions(rows.labels), self.steps.positions(seen.labels)
        later = positions > known[-1] + _SAME
        earlier, match = rows[~later], nearest(known, positions[~later], _SAME)
        before = np.where(match[:, None] >= 0, seen.values[match], np.nan)
        revised = ~np.isnan(earlier.values) & ~(np.abs(earlier.values - before) <= 1e-6 * np.abs(before))
        revised &= positions[~later, None] >= known[0] - _SAME
        if revised.any():
            row, column = np.argwhere(revised)[0]
            warnings.warn(
                f"Earlier values were revised ({revised.sum():,} in all), first {self.record.columns[column]!r} at "
                f"{self.record.clock.spell(earlier.labels[row])}. They are not assimilated again. "
                "Fit again to use them.",
                stacklevel=3,
            )
        self.problem.require_possible(rows[later])
        return rows[later]

    def filled(self, rows: Rows) -> Rows:
        return self.steps.fill(rows, after=self.recent.positions[-1])

    def moved_on(self, new: Rows) -> tuple["Present", xr.Dataset]:
        """The present after some later rows, and their posterior."""
        rows, smoother = self.filled(new), self.smoother()
        with progress("Updating") as report:
            batch = smoother.assimilate(rows, report)
        recent = self.recent.extended(self.steps.positions(rows.labels), batch, smoother.settings.lag)
        present = Present(self.problem.with_rows(self.record.rows + new), self.steps, smoother.snapshot(), recent)
        return present, labelled(batch.by_name(), rows.labels, self.problem)

    def follow(self, rows: Rows, counts: np.ndarray, report: Report) -> Iterator[Start]:
        """The start after each of the increasing `counts` of the `filled` rows."""
        seen = self.record.rows
        return follow(self.smoother(), self.steps, self.recent, seen + rows, len(seen), len(seen) + counts, report)

    def counts_of(self, starts: Any, rows: Rows) -> np.ndarray:
        """How many of the `filled` rows each start has seen."""
        if not np.size(starts):
            raise ValueError("starts is empty. Give at least one time of the record.")
        given, spell = self.record.clock.read("starts", starts), self.record.clock.spell
        labels = np.append(self.record.rows.labels[-1:], rows.labels)
        wanted, positions = self.steps.positions(given), self.steps.positions(labels)
        counts = nearest(positions, wanted, TOLERANCE / 20)
        for index in np.flatnonzero(counts < 0):
            start = spell(given[index])
            if wanted[index] < positions[0]:
                raise ValueError(
                    f"The start {start} is before {spell(labels[0])}, the last row that the forecaster was trained or "
                    "updated on, so its score would flatter. Start from that row or later, or fit on a shorter record."
                )
            closest = spell(labels[nearest(positions, wanted)[index]])
            raise ValueError(f"The start {start} is not a time of the record. The nearest is {closest}.")
        if len(np.unique(counts)) < len(counts):
            raise ValueError("starts names a time twice. Give each once.")
        return counts

    def state(self) -> dict[str, Any]:
        return {
            "model": describe(self.problem.model),
            "parameter_draws": draws_state(self.problem.model),
            "settings": dataclasses.asdict(self.problem.settings),
            "record": self.record.state(),
            "steps": self.steps.state(),
            "cycles": self.snapshot.cycles,
            "state": self.snapshot.state,
            "lag_window": self.snapshot.window,
            "recent": vars(self.recent),
        }

    @classmethod
    def restored(cls, state: Mapping[str, Any], code: Any, threads: int | None) -> Self:
        require_size(state["model"], state["state"].shape[1])
        model, record, steps = (
            with_restored_draws(rebuild(state["model"], code), state.get("parameter_draws")),
            restored_record(state["record"]),
            Steps.restored(state["steps"]),
        )
        settings = Settings.checked(model, **state["settings"] | {"seed": int(state["settings"]["seed"])})
        problem, last, given = (
            Problem(model, record, settings, threads, None, steps),
            record.rows.labels[-1:],
            state["recent"],
        )
        positions, kept = finite(given, "positions", None), len(settings.variables)
        recent = Recent(
            choice("kind", given["kind"], ("filtered", "smoothed")),
            whole("length", given["length"], 1),
            positions,
            finite(given, "samples", len(positions), settings.trajectories, kept),
            finite(given, "mean", len(positions), kept),
        )
        require(abs(positions[-1] - steps.positions(last)[0]) < TOLERANCE, "the last position")
        require((np.diff(positions) > 0).all() and len(positions) >= settings.lag, "the recent positions")
        require(np.ptp(positions) >= recent.length - 1 - 2 * TOLERANCE, "the window")
        snapshot = Snapshot(
            float(problem.clock.times(last)[0]),
            whole("cycles", state["cycles"], len(record.rows), 2**53),
            finite(state, "state", settings.members, len(model.variables)),
            finite(state, "lag_window", settings.lag, settings.members, kept),
        )
        return cls(problem, steps, snapshot, recent)


def _first_needed(positions: np.ndarray, window: int, lag: int) -> int:
    """The first row of the last window or of the last lag + 1 rows, whichever is earlier."""
    in_window = np.searchsorted(positions, positions[-1] - (window - 1) + TOLERANCE, side="right") - 1
    return max(min(int(in_window), len(positions) - lag - 1), 0)
