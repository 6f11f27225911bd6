"""The regular steps of a record, whose own times may be uneven or have gaps."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import number, positive, shown
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.data.clock import PER_YEAR, Clock, nearest
from bamcafe_ext.data.records import Rows

TOLERANCE = 0.02  # of a step: a row this near a point stands for it
REACH = 0.25  # of a step: how far from a valid time an observation may be, and still be its outcome
_MOST_POINTS = 10**7


@dataclass(frozen=True)
class Steps:
    """The points origin + k·step. They have their own unit, as a record of days is not regular in a model's months."""

    clock: Clock
    step: float
    origin: float

    @classmethod
    def of(cls, labels: np.ndarray, clock: Clock, model_unit: str | None, step: float | str | None) -> Self:
        """Through the last label. `step` is from `checked_step`, and by default the median gap."""
        if isinstance(step, str):
            if clock.unit is None:
                raise ValueError("step is a span of time, but the record has no dates. Give a number.")
            clock, step = clock.counting("day"), pd.Timedelta(step) / pd.Timedelta(days=1)
        elif step is not None:
            clock = clock.counting(model_unit)
        elif len(labels) < 2:
            raise ValueError("The record has 1 row, which tells no step. Give a longer record, or give step.")
        else:
            gaps = np.diff(times := clock.times(labels))
            step = np.sort(gaps)[(len(gaps) - 1) // 2]
            if (np.abs(gaps / step - (whole := np.rint(gaps / step))) < TOLERANCE).all():
                step = (times[-1] - times[0]) / whole.sum()  # more digits than any one gap has
        step = positive("step", step)
        if clock.day and model_unit in ("month", "year"):
            months = step * 12 / PER_YEAR[clock.unit or "month"]
            if clock.unit == "day" or abs(months - round(months)) > 0.01 * months:
                raise ValueError("The record is monthly, so step must be whole months, in the model's time unit.")
            clock, step = clock.counting("month"), round(months)
        return cls(clock, float(step), float(clock.times(labels[-1:])[0]))

    @property
    def per_year(self) -> float | None:
        if self.clock.unit in (None, *PER_YEAR):
            return PER_YEAR[self.clock.unit] / self.step if self.clock.unit else None
        return (self.clock.weekdays or "").count("1") * PER_YEAR["day"] / 7 / self.step

    def positions(self, labels: np.ndarray) -> np.ndarray:
        """In steps from the origin."""
        return (self.clock.times(labels) - self.origin) / self.step

    def labels(self, positions: np.ndarray) -> np.ndarray:
        times = self.origin + self.step * positions
        if self.clock.unit is not None:
            return self.clock.labels(times.ravel()).reshape(times.shape)
        # Rounding lets users select 0.3. Each time has its own digits, so a label never depends on the later ones.
        size = np.maximum(np.abs(times), max(abs(self.origin), self.step))
        factor = 10.0 ** np.minimum(14 - np.ceil(np.log10(size)), 22)
        return np.rint(times * factor) / factor

    def years(self, positions: np.ndarray) -> np.ndarray:
        return self.clock.years(self.origin + self.step * positions)

    def fill(self, rows: Rows, after: float | None = None) -> Rows:
        """`rows`, with an empty row at each point that has none, from the first row or just `after` a position."""
        if not len(rows):
            return rows
        positions = self.positions(rows.labels)
        if (same := np.diff(positions) <= 0).any():
            kind, span = ("monthly", "month") if self.clock.day else ("regular", "step")
            when = self.clock.spell(rows.labels[same.argmax()])
            raise ValueError(f"The record is {kind}, but the {span} of {when} has two rows. Keep one.")
        first = np.ceil(positions[0] - TOLERANCE) if after is None else np.floor(after + TOLERANCE) + 1
        count, remedy = positions[-1] - first, "Give a longer step, or check the first and last times."
        if count > _MOST_POINTS:
            raise ValueError(
                f"The record spans {count:.3g} steps of {self.step:g}, and the limit is {_MOST_POINTS:,}. {remedy}"
            )
        require_memory(32 * count * rows.values.shape[1], f"A record of {count:,.0f} steps of {self.step:g}", remedy)
        points = np.arange(first, np.floor(positions[-1] + TOLERANCE) + 1)
        if not len(absent := points[nearest(positions, points, TOLERANCE) < 0]):
            return rows
        before = np.searchsorted(positions, absent)
        return Rows(
            np.insert(rows.labels, before, self.labels(absent)),
            np.insert(rows.values, before, np.nan, axis=0),
            np.insert(rows.error_std, before, 1.0, axis=0),
            None if rows.places is None else np.insert(rows.places, before, np.nan, axis=0),
        )

    def regular(self, labels: np.ndarray) -> np.ndarray:
        """The numbers of the rows that stand for the points, among rows that `fill` gave."""
        positions = self.positions(labels)
        return nearest(positions, np.arange(np.ceil(positions[0] - TOLERANCE), np.floor(positions[-1] + TOLERANCE) + 1))

    def state(self) -> dict[str, Any]:
        return {"clock": self.clock.state(), "step": self.step, "origin": self.origin}

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Self:
        return cls(Clock.restored(state["clock"]), positive("step", state["step"]), number("origin", state["origin"]))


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
