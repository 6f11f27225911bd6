"""Step 3 of the method: the ensemble as it stands now, and its recent past."""

import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np

from bamcafe_ext._runtime.arguments import listed, near_miss
from bamcafe_ext.assimilation.settings import Settings
from bamcafe_ext.assimilation.smoother import Batch, Smoother, Snapshot
from bamcafe_ext.data.clock import Clock, spell
from bamcafe_ext.data.grid import TOLERANCE, Grid
from bamcafe_ext.data.observations import Instruments, Observations, Rows, require_observations
from bamcafe_ext.models.model import Model


@dataclass(frozen=True)
class Recent:
    """The last rows of what the networks read: filtered trajectories, or smoothed ones."""

    positions: np.ndarray  # (time,), on the grid
    samples: np.ndarray  # (time, member, variable)
    mean: np.ndarray  # (time, variable)

    def extended(self, positions: np.ndarray, batch: Batch, inputs: str, keep: tuple[int, int]) -> "Recent":
        new = batch.filtered if inputs == "filtered" else batch.smoothed
        positions = np.concatenate([self.positions, positions])
        unchanged = len(positions) - len(new.mean)
        first = first_needed(positions, *keep)
        skip = max(first - unchanged, 0)
        samples = np.concatenate([self.samples[first:unchanged], new.samples[skip:]])
        return Recent(positions[first:], samples, np.concatenate([self.mean[first:unchanged], new.mean[skip:]]))

    def window(self, length: int) -> "Recent":
        """At whole steps back from the last row. Between the rows of an uneven record, it interpolates."""
        wanted = self.positions[-1] - np.arange(length)[::-1]
        place = np.interp(wanted, self.positions, np.arange(len(self.positions)))
        nearest = np.rint(place).astype(int)
        place = np.where(np.abs(self.positions[nearest] - wanted) <= TOLERANCE, nearest, place)
        low, high, share = np.floor(place).astype(int), np.ceil(place).astype(int), (place % 1)[:, None]
        samples = self.samples[low] + share[:, None] * (self.samples[high] - self.samples[low])
        return Recent(wanted, samples, self.mean[low] + share * (self.mean[high] - self.mean[low]))


def first_needed(positions: np.ndarray, window: int, lag: int) -> int:
    """The first row of the last window or of the last lag + 1 rows, whichever is earlier."""
    in_window = np.searchsorted(positions, positions[-1] - (window - 1) + TOLERANCE, side="right") - 1
    return max(min(int(in_window), len(positions) - lag - 1), 0)


@dataclass(frozen=True)
class Tracker:
    """A value: moving on gives a new one, so a failed update leaves the forecaster as it was."""

    model: Model
    settings: Settings
    instruments: Instruments
    clock: Clock
    grid: Grid
    seen: Rows  # the record so far, up to its last real value
    snapshot: Snapshot
    recent: Recent

    def smoother(self, threads: int) -> Smoother:
        smoother = Smoother(self.model, self.settings, self.instruments, self.clock, threads)
        smoother.restore(self.snapshot)
        return smoother

    def later_rows(self, obs: Observations) -> Rows:
        """The rows of `obs` after those seen, in the fitted columns. It warns of earlier values that have changed."""
        rows = self._in_fitted_columns(require_observations(obs))
        positions, known = self.grid.positions(rows.labels), self.grid.positions(self.seen.labels)
        later = positions > known[-1] + 1e-6
        earlier = rows[~later]
        match = np.searchsorted((known[1:] + known[:-1]) / 2, positions[~later])
        before = np.where(np.abs(known[match] - positions[~later])[:, None] <= 1e-6, self.seen.values[match], np.nan)
        revised = ~np.isnan(earlier.values) & ~(np.abs(earlier.values - before) <= 1e-6 * np.abs(before))
        revised &= positions[~later, None] >= known[0] - 1e-6
        if revised.any():
            row, column = np.argwhere(revised)[0]
            warnings.warn(
                f"Earlier values were revised ({revised.sum():,} in all), first "
                f"{list(self.instruments.operator)[column]!r} at {spell(earlier.labels[row])}. "
                "They are not assimilated again. Fit again to use them.",
                stacklevel=3,
            )
        return rows[later]

    def filled(self, rows: Rows) -> Rows:
        return self.grid.fill(rows, after=self.recent.positions[-1])[0] if len(rows) else rows

    def after(self, rows: Rows, snapshot: Snapshot, recent: Recent) -> "Tracker":
        joined = (np.concatenate([getattr(self.seen, name), values]) for name, values in vars(rows).items())
        return dataclasses.replace(self, seen=Rows(*joined), snapshot=snapshot, recent=recent)

    def _in_fitted_columns(self, obs: Observations) -> Rows:
        fitted, given = self.instruments, obs._instruments
        columns, rows = list(fitted.operator), obs._rows
        for column, weights in given.operator.items():
            if column not in fitted.operator:
                raise ValueError(
                    f"Column {column!r} was not in the fitted record ({listed(columns)})."
                    + (near_miss(column, columns) or " Rename it, or drop it.")
                )
            if weights not in (fitted.operator[column], {column: 1.0}):
                raise ValueError(f"Column {column!r} has another operator than in the fitted record. Fit again.")
        places = [columns.index(column) for column in given.operator]
        expected = np.eye(len(columns)) if fitted.correlation is None else fitted.correlation
        if given.correlation is not None and not np.allclose(given.correlation, expected[np.ix_(places, places)]):
            raise ValueError("error_correlation differs from the fitted record's. Leave it out, or fit again.")
        values, errors = np.full((len(rows), len(columns)), np.nan), np.ones((len(rows), len(columns)))
        values[:, places], errors[:, places] = rows.values, rows.error_std
        return Rows(rows.labels, values, errors)


def up_to_last_value(rows: Rows) -> Rows:
    """A forecast starts from the last real observation, and a later update can still fill the rows after it."""
    observed = rows.observed()
    count = observed[-1] + 1 if len(observed) else 0
    if 0 < count < len(rows):
        warnings.warn(
            f"The last {len(rows) - count} rows of the record are missing, so the forecast starts from the last real "
            f"observation, at {spell(rows.labels[count - 1])}.",
            stacklevel=3,
        )
    return rows[:count]
