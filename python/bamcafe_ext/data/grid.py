"""The regular steps of a record, whose own times may be uneven or have gaps."""

import datetime
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import positive, shown
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.data.clock import Clock, spell
from bamcafe_ext.data.observations import Rows

TOLERANCE = 0.02  # of a step: a row this near a grid point stands for it
_MOST_POINTS = 10**7
_PER_YEAR = {"hour": 24 * 365.2425, "day": 365.2425, "month": 12, "year": 1}


@dataclass(frozen=True)
class Grid:
    """The points origin + k·step on a clock of its own, as a record of days is not regular in a model's months."""

    clock: Clock
    step: float
    origin: float

    @classmethod
    def of(cls, labels: np.ndarray, model_clock: Clock, step: float | str | None) -> Self:
        """The grid through the last label. `step` is from `checked_step`, and by default the median gap."""
        clock = model_clock
        if isinstance(step, str):
            if clock.unit is None:
                raise ValueError("step is a span of time, but the record has no dates. Give a number.")
            clock, step = Clock("day"), pd.Timedelta(step) / pd.Timedelta(days=1)
        elif step is None and clock.unit is not None:
            clock = Clock("month", clock.day) if clock.day else Clock("day")
        times = clock.times(labels)
        if step is None:
            if len(times) < 2:
                raise ValueError("The record has 1 row, and a forecaster needs many more rows. Give a longer record.")
            gaps = np.diff(times)
            step = np.sort(gaps)[(len(gaps) - 1) // 2]
            if (np.abs(gaps / step - (whole := np.rint(gaps / step))) < TOLERANCE).all():
                step = (times[-1] - times[0]) / whole.sum()  # more digits than any one gap has
        step = positive("step", step)
        if model_clock.day and model_clock.unit in ("month", "year"):
            months = step * 12 / _PER_YEAR[clock.unit or "month"]
            if clock.unit == "day" or abs(months - round(months)) > 0.01 * months:
                raise ValueError("The record is monthly, so step must be whole months, in the model's time unit.")
            clock, step = Clock("month", clock.day), round(months)
        return cls(clock, float(step), float(clock.times(labels[-1:])[0]))

    @property
    def steps_per_year(self) -> float | None:
        return None if self.clock.unit is None else _PER_YEAR[self.clock.unit] / self.step

    def positions(self, labels: np.ndarray) -> np.ndarray:
        """In steps from the origin."""
        return (self.clock.times(labels) - self.origin) / self.step

    def labels(self, positions: np.ndarray) -> np.ndarray:
        times = self.origin + self.step * positions
        if self.clock.unit is not None:
            return self.clock.labels(times)
        # Rounding lets users select 0.3. Each time has its own digits, so a label never depends on the later ones.
        size = np.maximum(np.abs(times), max(abs(self.origin), self.step))
        factor = 10.0 ** np.minimum(14 - np.ceil(np.log10(size)), 22)
        return np.rint(times * factor) / factor

    def years(self, positions: np.ndarray) -> np.ndarray:
        """In years since 1970, or zeros if the record has no dates."""
        if self.clock.unit is None:
            return np.zeros(len(positions))
        return (self.origin + self.step * positions) / _PER_YEAR[self.clock.unit]

    def fill(self, rows: Rows, after: float | None = None) -> tuple[Rows, np.ndarray]:
        """`rows`, with an empty row at each grid point that has none, and the numbers of the rows on the grid.

        The points run from the first row, or from just after the position `after`, to the last row.
        """
        positions = self.positions(rows.labels)
        if (same := np.diff(positions) <= 0).any():
            raise ValueError(
                f"The record is monthly, but the month of {spell(rows.labels[same.argmax()])} has two rows."
            )
        first = np.ceil(positions[0] - TOLERANCE) if after is None else np.floor(after + TOLERANCE) + 1
        if positions[-1] - first > _MOST_POINTS:
            raise ValueError(
                f"The record spans {positions[-1] - first:.3g} steps of {self.step:g}, and the limit is "
                f"{_MOST_POINTS:,}. Give a longer step, or check the first and last times."
            )
        count = positions[-1] - first
        what = f"A record of {count:,.0f} steps of {self.step:g}"
        require_memory(
            32 * count * rows.values.shape[1], what, "Give a longer step, or check the first and last times."
        )
        points = np.arange(first, np.floor(positions[-1] + TOLERANCE) + 1)
        nearest = np.searchsorted((positions[1:] + positions[:-1]) / 2, points)
        absent = np.abs(positions[nearest] - points) > TOLERANCE
        if not absent.any():
            return rows, nearest
        before = np.searchsorted(positions, points[absent])
        filled = Rows(
            np.insert(rows.labels, before, self.labels(points[absent])),
            np.insert(rows.values, before, np.nan, axis=0),
            np.insert(rows.error_std, before, 1.0, axis=0),
        )
        positions = self.positions(filled.labels)
        return filled, np.searchsorted((positions[1:] + positions[:-1]) / 2, points)


def checked_step(step: Any) -> float | str | None:
    """A number in the model's unit, or a span of time as text."""
    if not isinstance(step, str | datetime.timedelta | np.timedelta64):
        return None if step is None else positive("step", step)
    try:
        span = pd.Timedelta(step)
    except (ValueError, OverflowError):
        span = pd.NaT
    if not span >= pd.Timedelta(milliseconds=1):  # text with no unit is read as nanoseconds
        raise ValueError(f"step is {shown(step)}. Give a number in the model's unit, or a span such as '6h'.")
    return str(span)
