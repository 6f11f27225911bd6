"""Step 3 of the method: the ensemble as it stands now, and its recent past."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import choice, listed, number, whole
from bamcafe_ext._runtime.progress import Report, progress
from bamcafe_ext.assimilation.methods import Past, smoother_for
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.assimilation.smoother import REVISABLE, Batch, Smoother, Snapshot, labelled
from bamcafe_ext.assimilation.trouble import warn_of_trouble
from bamcafe_ext.data.clock import nearest
from bamcafe_ext.data.inputs import Inputs
from bamcafe_ext.data.records import Rows
from bamcafe_ext.data.steps import TOLERANCE, Steps
from bamcafe_ext.forecasting.revisions import SAME, merged, news_in
from bamcafe_ext.learning.lags import History
from bamcafe_ext.models.description import describe, rebuild, require_size
from bamcafe_ext.models.integration import Integration
from bamcafe_ext.models.uncertainty import draws_state, with_restored_draws
from bamcafe_ext.observing.observations import restored_record
from bamcafe_ext.observing.record import Record
from bamcafe_ext.storage.archive import finite, require

_BYTES_AT_ONCE = 16 << 20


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
    smoother: Smoother,
    steps: Steps,
    recent: Recent,
    rows: Rows,
    values: np.ndarray,
    done: int,
    counts: np.ndarray,
    report: Report,
) -> Iterator[Start]:
    """The start after each of the increasing `counts` of `rows`, for a smoother that has `done` some of them.

    `values` are those of the rows, less the outliers that were skipped so far.
    """
    positions, values, first = steps.positions(rows.labels), values.copy(), done
    at_once = max(1, _BYTES_AT_ONCE // smoother.bytes_per_row())
    for count in counts.tolist():
        while done < count:
            these = slice(done, done := min(count, done + at_once))
            recent = recent.extended(positions[these], batch := smoother.assimilate(rows[these]), smoother.settings.lag)
            if batch.skipped is not None:
                values[these][batch.skipped] = np.nan
            report((done - first) / (counts[-1] - first))
        seen = History(positions[:count], values[:count], rows.error_std[:count])
        yield Start(smoother.run, steps, rows.labels[[count - 1]], smoother.state, recent, seen, smoother.cycles)


class Moment(NamedTuple):
    """All that is needed to go on from one row."""

    snapshot: Snapshot
    recent: Recent

    @classmethod
    def of(cls, past: Past, snapshot: Snapshot, steps: Steps, variables: list[str], kind: str, length: int) -> Self:
        """It follows only `variables`, of which a store may hold more."""
        positions = steps.positions(past.problem.record.rows.labels)[: snapshot.cycles]
        last = slice(_first_needed(positions, length, past.problem.settings.lag), len(positions))
        kept = past.posterior.indexes["variable"].get_indexer(variables)
        keys = ("samples", "smoothed_mean") if kind == "smoothed" else ("filtered_samples", "filtered_mean")
        arrays = (past.posterior[key][last].values.take(kept, -1) for key in keys)
        window = snapshot.window[..., kept]
        return cls(dataclasses.replace(snapshot, window=window), Recent(kind, length, positions[last], *arrays))

    @property
    def position(self) -> float:
        return float(self.recent.positions[-1])

    def state(self) -> dict[str, Any]:
        snapshot = self.snapshot
        own = {"cycles": snapshot.cycles, "state": snapshot.state, "lag_window": snapshot.window}
        return own | {"time": snapshot.time, "memory": snapshot.memory, "recent": vars(self.recent)}

    @classmethod
    def restored(cls, state: Mapping[str, Any], problem: Problem, time: float) -> Self:
        settings, given, cycles = problem.settings, state["recent"], whole("cycles", state["cycles"], 1, 2**53)
        positions, kept = finite(given, "positions", None), len(settings.variables)
        recent = Recent(
            choice("kind", given["kind"], ("filtered", "smoothed")),
            whole("length", given["length"], 1),
            positions,
            finite(given, "samples", len(positions), settings.trajectories, kept),
            finite(given, "mean", len(positions), kept),
        )
        lag = min(settings.lag, cycles)
        require((np.diff(positions) > 0).all() and len(positions) >= max(lag, 1), "the recent positions")
        snapshot = Snapshot(
            time,
            cycles,
            finite(state, "state", settings.members, len(problem.model.variables)),
            finite(state, "lag_window", lag, settings.members, kept),
            None if state.get("memory") is None else finite(state, "memory", None),
        )
        return cls(snapshot, recent)


@dataclass(frozen=True)
class Present:
    """A value: moving on gives a new one, so a failed update leaves the forecaster as it was."""

    problem: Problem  # with the record so far, up to its last real value
    steps: Steps
    now: Moment
    earlier: Moment  # from which late and revised values are assimilated again
    skipped: np.ndarray  # (outlier, 2): the position and the column of each

    @classmethod
    def after(cls, past: Past, record: Record, steps: Steps, variables: list[str], kind: str, length: int) -> Self:
        now, earlier = (
            Moment.of(past, snapshot, steps, variables, kind, length)
            for snapshot in (past.snapshot, past.earlier or past.snapshot)
        )
        problem = dataclasses.replace(past.problem.with_settings(variables=variables), record=record, x0=None)
        return cls(problem, steps, now, earlier, _skipped(past.posterior, steps))

    @property
    def record(self) -> Record:
        return self.problem.record

    @property
    def recent(self) -> Recent:
        return self.now.recent

    def smoother(self, moment: Moment | None = None, rows: Rows | None = None) -> Smoother:
        """For the `rows` to come, which may be wider than the record if they are scattered."""
        smoother = smoother_for(
            self.problem if rows is None else self.problem.with_rows(self.record.rows.widened(rows.values.shape[1]))
        )
        smoother.restore((moment or self.now).snapshot)
        return smoother

    def start(self) -> Start:
        rows, snapshot = self.record.rows, self.now.snapshot
        seen = History(self.steps.positions(rows.labels), self._trusted(rows), rows.error_std)
        return Start(
            self.problem.integration(), self.steps, rows.labels[-1:], snapshot.state, self.recent, seen, snapshot.cycles
        )

    def _trusted(self, rows: Rows) -> np.ndarray:
        values, (positions, columns) = rows.values.copy(), self.skipped.T
        values[nearest(self.steps.positions(rows.labels), positions), columns.astype(int)] = np.nan
        return values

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
        later = news_in(other, self.record, self.steps, np.inf).later
        self.problem.require_possible(later)
        return later

    def filled(self, rows: Rows) -> Rows:
        return self.steps.fill(rows, after=self.now.position)

    def updated(self, other: Record) -> tuple["Present", xr.Dataset | None]:
        """The present after what is new in `other`, and the posterior from the first row that changed."""
        steps, (snapshot, recent), lag = self.steps, self.earlier, self.problem.settings.lag
        later, revised = news_in(other, self.record, steps, reach := self.earlier.position)
        later = self.record.with_rows(later).up_to_last_value(stacklevel=4).rows
        if not len(later) + len(revised):
            return self, None
        self.problem.require_possible(revised + later)
        problem = self.problem.with_rows(seen := merged(self.record.rows, revised, steps) + later)
        rows = steps.fill(seen[steps.positions(seen.labels) > reach + SAME], after=reach)
        positions, smoother = steps.positions(rows.labels), self.smoother(self.earlier, rows)
        final = max(len(rows) - REVISABLE, 0)
        with progress("Updating") as report:
            smoother.pause = snapshot.cycles + final
            batch = smoother.assimilate(rows, report)
        now = Moment(smoother.snapshot(), recent.extended(positions, batch, lag))
        earlier = self.earlier
        if final and smoother.earlier:
            earlier = Moment(smoother.earlier, recent.extended(positions[:final], batch.up_to(final), lag))
        posterior = labelled(batch.by_name(), rows, problem)
        skipped = np.vstack([self.skipped[self.skipped[:, 0] <= reach + SAME], _skipped(posterior, steps)])
        changed = steps.positions(revised.labels).min(initial=self.now.position + 2 * SAME)
        warn_of_trouble(posterior, problem, first := int(np.searchsorted(positions, changed - SAME)))
        return Present(problem, steps, now, earlier, skipped), posterior.isel(time=slice(first, None))

    def follow(self, rows: Rows, counts: np.ndarray, report: Report) -> Iterator[Start]:
        """The start after each of the increasing `counts` of the `filled` rows."""
        done, rows = len(self.record.rows), self.record.rows + rows
        return follow(
            self.smoother(rows=rows), self.steps, self.recent, rows, self._trusted(rows), done, done + counts, report
        )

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
            **self.now.state(),
            "earlier": self.earlier.state(),
            "skipped": self.skipped.tolist(),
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
        problem, last = Problem(model, record, settings, threads, None, steps), record.rows.labels[-1:]
        earlier = now = Moment.restored(state, problem, float(problem.clock.times(last)[0]))
        if "earlier" in state:
            earlier = Moment.restored(state["earlier"], problem, number("time", state["earlier"]["time"]))
        require(abs(now.position - steps.positions(last)[0]) < TOLERANCE, "the last position")
        require(np.ptp(now.recent.positions) >= now.recent.length - 1 - 2 * TOLERANCE, "the window")
        require(now.snapshot.cycles >= len(record.rows), "the number of cycles")
        is_before = now.position - REVISABLE - 1 < earlier.position <= now.position
        require(is_before and earlier.snapshot.time <= now.snapshot.time, "the earlier ensemble")
        skipped = np.array(state.get("skipped", []), float).reshape(-1, 2)
        require(np.isfinite(skipped).all() and np.isin(skipped[:, 1], range(len(record.columns))).all(), "the outliers")
        return cls(problem, steps, now, earlier, skipped)


def _skipped(posterior: xr.Dataset, steps: Steps) -> np.ndarray:
    rows, columns = np.nonzero(posterior["skipped"].values) if "skipped" in posterior else np.empty((2, 0), int)
    return np.column_stack([steps.positions(posterior["time"].values[rows]), columns])


def _first_needed(positions: np.ndarray, window: int, lag: int) -> int:
    """The first row of the last window or of the last lag + 1 rows, whichever is earlier."""
    in_window = np.searchsorted(positions, positions[-1] - (window - 1) + TOLERANCE, side="right") - 1
    return max(min(int(in_window), len(positions) - lag - 1), 0)
