"""What a forecast is scored against, and which of its rows belongs to each valid time."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext.data.clock import Clock, nearest, spell
from bamcafe_ext.data.records import as_frame, take_in
from bamcafe_ext.observing.observations import Observations, record_of
from bamcafe_ext.observing.scattered import Sites


@dataclass(frozen=True)
class Truth:
    """A table of outcomes. Each column is a weighted sum of a forecast's variables."""

    times: np.ndarray  # (time,), increasing
    values: np.ndarray  # (time, column), NaN where unknown
    error_std: np.ndarray  # (time, column), 0 for an exact truth
    columns: dict[Any, dict[int, float]]  # column -> {position of a forecast variable: weight}
    clock: Clock
    precision: float  # of the times as they were given
    sites: Sites | None = None  # these two if the values are scattered, and the columns then have no weights
    places: np.ndarray | None = None  # (time, column, 2)

    def at(self, valid_time: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The values, their errors and any places over (init, lead, column), NaN at the times that the table lacks."""
        rows = self._match(valid_time)
        values = np.where(rows[..., None] >= 0, self.values[rows], np.nan)
        errors = np.where(np.isnan(values), np.nan, self.error_std[rows])
        return values, errors, None if self.places is None else self.places[rows]

    def _match(self, valid: np.ndarray) -> np.ndarray:
        """The row for each valid time (init, lead), or -1."""
        if self.clock.unit:
            known = ~np.isnat(valid)
            times, wanted = self.clock.times(self.times), np.where(known, self.clock.times(valid), np.nan)
            return nearest(times, wanted, reach=1e-8)  # under a millisecond
        precision = max(self.precision, np.finfo(valid.dtype if valid.dtype.kind == "f" else float).eps)
        steps = np.abs(np.concatenate([np.diff(self.times), np.diff(valid.astype(float)).ravel()]))
        step, size = steps[steps > 0].min(initial=np.inf), np.abs(self.times).max()
        # Allow for the precision of the stored times, and for the drift of a long sum, but never for a real step.
        return nearest(self.times, valid, min(max(4 * precision * size, min(1e-4 * step, 1e-6 * size)), step / 4))


def read_truth(truth: Any, variables: list[Any], valid: np.ndarray, attrs: Mapping[Any, Any]) -> Truth:
    """The columns that a forecast of `variables` can be scored on, read by the clock in its `attrs`."""
    recorded, drawn = Clock.recorded_in(attrs), json.loads(attrs.get("drawn", "{}"))
    sites, places = None, None
    if isinstance(truth, Observations):
        record = record_of(truth)
        frame, operator = record.frame(record.rows.values), record.instruments.operator
        frame.index = frame.index if record.stamps is None else record.stamps
        errors, places = record.frame(record.rows.error_std), record.rows.places
        if (field := record.instruments.field) is not None:
            (sites := Sites.among(variables, field)).require_inside(record.rows, record.clock)
    elif isinstance(truth, pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset):
        frame = as_frame("The truth", truth, variables)
        errors, operator = None, {column: {column: 1.0} for column in frame.columns}
    elif all(hasattr(truth, name) for name in ("data", "error_std", "operator")):
        frame, errors, operator = truth.data, truth.error_std, truth.operator
    else:
        raise TypeError(
            f"truth is a {type(truth).__name__}, which has no times or names. "
            "Give a DataFrame, an xarray object over (time, variable), or Observations."
        )
    # A column with a law is scored against its draws, which have its error already.
    operator = {
        **operator,
        **{column: {name: 1.0} for column, name in drawn.items() if errors is not None and name in variables},
    }
    position = {name: index for index, name in enumerate(variables)}
    usable = [column for column in frame.columns if all(name in position for name in operator[column])]
    if not usable:
        raise ValueError(
            f"The forecast ({listed(variables)}) and the truth ({listed(frame.columns)}) share no variable. "
            "Rename the truth's columns."
        )
    usable.sort(key=lambda column: position.get(column, len(position)))
    table = take_in("The truth", frame, wanted=usable)
    clock = _shared_clock(table.clock, table.labels, valid, recorded)
    times = clock.read("The truth's times", table.stamps)
    order = np.argsort(times)
    if (twice := np.diff(clock.times(times[order])) == 0).any():
        raise ValueError(f"The truth has the time {spell(times[order][twice.argmax()])} twice. Keep one row for each.")
    if np.isinf(values := table.values[order][:, pd.Index(table.columns).get_indexer(usable)]).any():
        raise ValueError("The truth has infinite values. Mark what is unknown with NaN.")
    error_std = np.broadcast_to(0.0, values.shape) if errors is None else errors[usable].to_numpy(float)[order]
    exact = [drawn.get(column) in position for column in usable]
    error_std = np.where(np.isnan(error_std) | exact, 0.0, error_std) if errors is not None else error_std
    columns = {column: {position[name]: weight for name, weight in operator[column].items()} for column in usable}
    precision = np.finfo(np.float32 if table.stamps.dtype == np.float32 else float).eps
    return Truth(
        times[order],
        values,
        error_std,
        columns,
        clock,
        float(precision),
        sites,
        None if places is None else places[order],
    )


def _shared_clock(own: Clock, labels: np.ndarray, valid: np.ndarray, recorded: Clock | None) -> Clock:
    """Stamps stand for their whole months, weeks or days only if both sides' do. Otherwise, times must agree."""
    if (own.unit is None) == (valid.dtype.kind == "M"):
        kinds = ("dates", "numbers") if own.unit else ("numbers", "dates")
        raise TypeError(f"The truth's times are {kinds[0]} and the forecast's are {kinds[1]}. Use one kind for both.")
    if own.unit is None:
        return own
    if recorded is None:
        dates = np.unique(valid[~np.isnat(valid)])
        monthly = own.day and Clock.of("valid_time", dates).day and max(len(labels), len(dates)) > 1
        recorded = own if monthly else dataclasses.replace(own, unit="day")
    is_whole = str(recorded.unit).startswith("whole") and np.diff(recorded.times(np.unique(labels))).all()
    if (recorded.day and own.day) or is_whole:
        return recorded
    return dataclasses.replace(recorded, unit="day", stamps=recorded.stamps.replace("local times", "instants"))
