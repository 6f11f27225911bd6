"""What a forecast is scored against, and which of its rows belongs to each valid time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


@dataclass(frozen=True)
class Truth:
    """A table of outcomes. Each column is a weighted sum of a forecast's variables."""

    times: np.ndarray  # (time,), increasing
    values: np.ndarray  # (time, column), NaN where unknown
    error_std: np.ndarray  # (time, column), 0 for an exact truth
    columns: dict[Any, dict[int, float]]  # column -> {position of a forecast variable: weight}

    def at(self, valid_time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and their errors over (init, lead, column), NaN at the times that the table lacks."""
        rows = _match(self.times, valid_time)
        values = np.where(rows[..., None] >= 0, self.values[rows], np.nan)
        return values, np.where(np.isnan(values), np.nan, self.error_std[rows])


def read_truth(truth: Any, variables: list[Any]) -> Truth:
    """Keep the columns of `truth` that a forecast of `variables` can be scored on."""
    if isinstance(truth, pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset):
        table = _table(truth, variables)
        errors, operator = None, {column: {column: 1.0} for column in table.columns}
    elif all(hasattr(truth, name) for name in ("data", "error_std", "operator")):
        table, errors, operator = truth.data, truth.error_std, truth.operator
    else:
        raise TypeError(
            f"truth is a {type(truth).__name__}, which has no times or names. "
            "Give a DataFrame, an xarray object over (time, variable), or Observations."
        )
    position = {name: index for index, name in enumerate(variables)}
    usable = [column for column in table.columns if all(name in position for name in operator[column])]
    if not usable:
        raise ValueError(
            f"The forecast ({_listed(variables)}) and the truth ({_listed(list(table.columns))}) share no variable. "
            "Rename the truth's columns."
        )
    if len(set(usable)) < len(usable):
        raise ValueError("The truth has two columns with one name. Drop or rename one.")
    usable.sort(key=lambda column: position.get(column, len(position)))

    times = _times(table.index)
    order = np.argsort(times)
    values = table[usable].to_numpy(float, na_value=np.nan)[order]
    if np.isinf(values).any():
        raise ValueError("The truth has infinite values. Mark what is unknown with NaN.")
    error_std = np.broadcast_to(0.0, values.shape) if errors is None else errors[usable].to_numpy(float)[order]
    columns = {column: {position[name]: weight for name, weight in operator[column].items()} for column in usable}
    return Truth(times[order], values, error_std, columns)


def _listed(names: list[Any]) -> str:
    return ", ".join(map(str, names[:6])) + (", …" if len(names) > 6 else "")


def _table(truth: Any, variables: list[Any]) -> pd.DataFrame:
    if isinstance(truth, xr.Dataset | xr.DataArray):
        if "time" not in truth.indexes:
            raise ValueError(f"The truth has the dimensions {tuple(truth.dims)}. Give it a time dimension with labels.")
        if isinstance(truth, xr.Dataset):
            wanted = [name for name in truth.data_vars if name in variables]
            if not wanted:
                return pd.DataFrame(index=truth.indexes["time"], columns=list(truth.data_vars))
            truth = truth[wanted].to_dataarray("variable")
        for dim in set(truth.dims) - {"time", "variable"}:
            if truth.sizes[dim] != 1:
                raise ValueError(f"The truth has {truth.sizes[dim]} values along {dim}. Pick one with isel({dim}=0).")
            truth = truth.isel({dim: 0})
        if "variable" in truth.dims:
            return truth.transpose("time", "variable").to_pandas()
        name = truth["variable"].item() if "variable" in truth.coords else truth.name
        truth = pd.Series(truth.values, truth.indexes["time"], name=name)
    if isinstance(truth, pd.Series):
        return truth.to_frame(variables[0] if truth.name is None and len(variables) == 1 else truth.name)
    return truth


def _times(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    times = index.to_numpy()
    if not len(times):
        raise ValueError("The truth has no rows. Give the record that the forecast covers.")
    if times.dtype.kind not in "fiuM":
        raise TypeError(f"The truth's times are such as {times[0]!r}. Give numbers, or dates from pandas.to_datetime.")
    if index.hasnans:
        raise ValueError("The truth has a row with no time. Drop it.")
    if index.has_duplicates:
        raise ValueError(f"The truth has the time {index[index.duplicated()][0]} twice. Keep one row for each time.")
    return times


def _match(times: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The row of `times` for each valid time (init, lead), or -1."""
    dated = times.dtype.kind == "M"
    if dated != (valid.dtype.kind == "M"):
        kinds = ("dates", "numbers") if dated else ("numbers", "dates")
        raise TypeError(f"The truth's times are {kinds[0]} and the forecast's are {kinds[1]}. Use one kind for both.")
    if dated:
        stamps = [np.unique(dates[~np.isnat(dates)]) for dates in (times, valid)]
        by_month = all(map(_is_monthly, stamps)) and max(map(len, stamps)) > 1
        unit = "datetime64[M]" if by_month else "datetime64[us]"  # nanoseconds would overflow before 1678
        times, valid = times.astype(unit), valid.astype(unit)
        rows = np.searchsorted(times[:-1], valid)
        return np.where(times[rows] == valid, rows, -1)

    precision = max(np.finfo(array.dtype if array.dtype.kind == "f" else float).eps for array in (times, valid))
    times, valid = times.astype(float), valid.astype(float)
    steps = np.abs(np.concatenate([np.diff(times), np.diff(valid).ravel()]))
    step, size = steps[steps > 0].min(initial=np.inf), np.abs(times).max()
    # Allow for the precision of the stored times, and for the drift of a sum of many steps, but never for a real step.
    tolerance = min(max(4 * precision * size, min(1e-4 * step, 1e-6 * size)), step / 4)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, valid)
    return np.where(np.abs(times[nearest] - valid) <= tolerance, nearest, -1)


def _is_monthly(dates: np.ndarray) -> bool:
    """Whether there is at most one date a month, always on about the same day (a month ends on day 28 to 31)."""
    months = dates.astype("datetime64[M]")
    days = (dates.astype("datetime64[D]") - months).astype(int)
    return 0 < len(dates) == len(np.unique(months)) and bool(np.ptp(days) <= 3)
