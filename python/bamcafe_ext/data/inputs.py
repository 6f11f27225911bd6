"""Series that are known, such as rain. A row's value holds from the row before up to its own time."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed, near_miss
from bamcafe_ext.data.calendars import DATES, MODEL_YEARS
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.records import Rows, take_in
from bamcafe_ext.data.steps import TOLERANCE, Steps


@dataclass(frozen=True)
class Inputs:
    frame: pd.DataFrame  # (label, input), in the order of time
    stamps: pd.Index | None = None  # as they were given

    @classmethod
    def of(cls, data: Any, clock: Clock, wanted: Sequence[str] | None = None) -> Self:
        table = take_in("inputs", data, clock, wanted)
        order = np.argsort(table.labels, kind="stable")
        frame = pd.DataFrame(table.values[order], table.labels[order], [str(name) for name in table.columns])
        repeated = frame.set_axis(range(frame.shape[1]), axis=1).reset_index().duplicated().to_numpy()
        if (twice := (frame := frame[~repeated]).index.duplicated()).any():
            raise ValueError(f"inputs has two rows for the time {clock.spell(frame.index.values[twice][0])}. Keep one.")
        return cls(frame, table.stamps[order][~repeated])

    def read_by(self, clock: Clock) -> "Inputs":
        return self if self.stamps is None else Inputs(self.frame.set_axis(clock.read("inputs", self.stamps)))

    def continued(self, other: "Inputs", after: Any) -> "Inputs":
        """With the values that `other` has `after` a label in place of these."""
        return Inputs(other.frame[other.frame.index > after].combine_first(self.frame)[self.frame.columns])

    def replaced(self, other: "Inputs", after: Any) -> "Inputs":
        """With the rows of `other` alone `after` a label. An input that it lacks keeps its values."""
        later = other.frame[other.frame.index > after]
        kept = self.frame.drop(columns=later.columns, errors="ignore").reindex(later.index)
        return Inputs(pd.concat([self.frame[self.frame.index <= after], later.join(kept)]))

    def state(self) -> dict[str, Any]:
        labels = self.frame.index.to_numpy()
        time = labels.astype(DATES).view(np.int64) if labels.dtype.kind == "M" else labels
        return {"names": list(self.frame), "time": time, "values": self.frame.to_numpy()}

    @classmethod
    def restored(cls, state: Mapping[str, Any], clock: Clock) -> "Inputs":
        labels = state["time"].view(DATES) if clock.unit else state["time"]
        return Inputs(cls.of(pd.DataFrame(state["values"], labels, state["names"]), clock).frame)


def scenarios(data: Any) -> list[Any]:
    """A table by time for each ``member``, which may be a dimension, a level of the index or a column."""
    if isinstance(data, xr.Dataset | xr.DataArray) and data.sizes.get("member"):
        return [data.isel(member=member, drop=True) for member in range(data.sizes["member"])]
    if isinstance(data, pd.DataFrame) and "member" in data.columns:
        data = data.set_index("member", append=True)
    if (
        isinstance(data, pd.DataFrame | pd.Series)
        and data.index.nlevels > 1
        and "member" in data.index.names
        and len(data)
    ):
        return [table.droplevel("member") for _, table in data.groupby(level="member", sort=False)]
    return [data]


@dataclass(frozen=True)
class Timetable:
    """A model's inputs, in model time. Each gap has a row of NaN, and so has the step after the last row."""

    names: tuple[str, ...]
    clock: Clock
    labels: np.ndarray  # (row,)
    times: np.ndarray  # (row,)
    values: np.ndarray  # (row, input)
    step: float  # the usual one
    holds: bool = False  # whether the last row holds for ever, as it may for leads that are not scored

    @classmethod
    def of(cls, inputs: Inputs | None, names: tuple[str, ...], clock: Clock) -> Self:
        given = [] if inputs is None else list(inputs.frame)
        if inputs is None or not set(names) <= set(given):
            absent = next(name for name in names if name not in given)
            raise ValueError(
                f"The model has the input {absent!r}, but inputs has {listed(given) or 'not been given'}."
                f"{near_miss(absent, given)} Give inputs=, a table by time with the columns {listed(names)}."
            )
        values = inputs.frame[list(names)].to_numpy()
        rows = Rows(inputs.frame.index.to_numpy(), np.where(np.isfinite(values), values, np.nan), values)
        own = (
            clock.counting("day")
            if clock.calendar in MODEL_YEARS and not clock.day
            else Clock.of("inputs", rows.labels)
        )
        after = rows.labels[-1:]
        if len(rows) > 1:
            steps = Steps.of(rows.labels, own, None, None)
            positions, after = steps.positions(rows.labels), steps.labels(np.ones(1))
            rows = steps.fill(rows) if np.abs(positions - positions.round()).max() < TOLERANCE else rows
        labels = np.append(rows.labels, after)
        times = (clock if own.day else dataclasses.replace(clock, day=None)).times(labels)
        values = np.vstack([rows.values, np.full(len(names), np.nan)])
        return cls(names, clock, labels, times, values, float(np.median(np.diff(times))))

    @property
    def rounding(self) -> float:
        return 1e-4 * self.step

    def during(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """(span, input), for spans that each lie within a row's."""
        rows = np.minimum(np.searchsorted(self.times, ends - self.rounding), len(self.times) - 1)
        if self.holds:
            rows = np.minimum(rows, np.flatnonzero(~np.isnan(self.values).any(axis=1)).max(initial=0))
        if len(starts) and self.step and starts[0] < self.times[0] - 1.1 * self.step:
            raise ValueError(
                f"The inputs have no value for {self.clock.spell(self.clock.labels(starts[:1])[0])}: they begin at "
                f"{self.clock.spell(self.labels[0])}. Give inputs from the start on."
            )
        if np.isnan(values := self.values[rows]).any():
            span, column = np.argwhere(np.isnan(values))[0]
            is_past = np.isnan(self.values[rows[span] :, column]).all()
            raise ValueError(
                f"The input {self.names[column]!r} has no value for {self.clock.spell(self.labels[rows[span]])}. "
                + (
                    "Give inputs up to the last lead or saved time: as further rows, or to forecast(inputs=...)."
                    if is_past
                    else "An input may have no gaps. Fill them, for example with interpolate() or fillna(0)."
                )
            )
        return values

    def means(self, edges: np.ndarray) -> np.ndarray:
        """(span, input), between increasing times. Before the first row, its values stand in."""
        inner = self.times[(self.times > edges[0]) & (self.times < edges[-1] - self.rounding)]
        stops = np.union1d(edges, inner)
        amounts = self.during(np.maximum(stops[:-1], self.times[0]), stops[1:]) * np.diff(stops)[:, None]
        return np.add.reduceat(amounts, np.searchsorted(stops, edges[:-1])) / np.diff(edges)[:, None]
