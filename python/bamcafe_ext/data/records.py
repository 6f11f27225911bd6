"""The one way in for a table by time, whether it is observed, scored against or drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import shown
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.gridded import by_site, fields_in


@dataclass(frozen=True)
class Rows:
    """The numbers of a record, in the order of time."""

    labels: np.ndarray  # (time,), numbers or dates
    values: np.ndarray  # (time, column), NaN where nothing was observed
    error_std: np.ndarray  # (time, column)
    places: np.ndarray | None = None  # (time, column, 2) as (y, x), if the record is scattered

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: slice | np.ndarray) -> "Rows":
        return Rows(
            self.labels[rows],
            self.values[rows],
            self.error_std[rows],
            None if self.places is None else self.places[rows],
        )

    def __add__(self, later: "Rows") -> "Rows":
        width = max(self.values.shape[1], later.values.shape[1])
        pairs = zip(vars(self.widened(width)).values(), vars(later.widened(width)).values(), strict=True)
        return Rows(*(np.concatenate(pair) for pair in pairs if pair[0] is not None))

    def widened(self, width: int) -> "Rows":
        """Scattered rows, with empty columns up to `width`."""
        if self.places is None or (more := width - self.values.shape[1]) <= 0:
            return self
        pad = ((0, 0), (0, more))
        values, errors = (
            np.pad(self.values, pad, constant_values=np.nan),
            np.pad(self.error_std, pad, constant_values=1),
        )
        return Rows(self.labels, values, errors, np.pad(self.places, (*pad, (0, 0)), constant_values=np.nan))

    def widths(self) -> np.ndarray:
        """By row, the number of columns up to its last value."""
        return np.asarray(np.where(np.isnan(self.values), 0, 1 + np.arange(self.values.shape[1])).max(axis=1))

    def observed(self) -> np.ndarray:
        """The numbers of the rows that have a value."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=1))


class Table(NamedTuple):
    """A user's table, with its rows as they came."""

    columns: list[Any]
    stamps: pd.Index
    clock: Clock
    labels: np.ndarray
    values: np.ndarray  # (time, column)


def take_in(name: str, data: Any, clock: Clock | None = None, wanted: Sequence[Any] | None = None) -> Table:
    """`data` as `clock` reads it, or as its own clock does. With `wanted`, other columns are left out unread."""
    frame = as_frame(name, data, wanted)
    if wanted is not None:
        frame = frame.loc[:, frame.columns.isin(wanted)]
    if not len(frame) or (wanted is None and frame.empty):
        raise ValueError(f"{name} has {len(frame)} rows and {frame.shape[1]} columns. Give at least one of each.")
    if (names := frame.columns.map(str)).has_duplicates:
        raise ValueError(f"{name} has two columns named {names[names.duplicated()][0]!r}. Rename one.")
    for place in (place for place, dtype in enumerate(frame.dtypes) if dtype.kind not in "fiu"):
        cells = frame.iloc[:, place].dropna()
        if len(cells) and pd.api.types.infer_dtype(cells) not in ("floating", "integer", "mixed-integer-float"):
            raise TypeError(
                f"Column {names[place]!r} holds {shown(cells.iloc[0])}. Convert it to numbers, or drop it. "
                f"If it holds the times, use set_index({names[place]!r})."
            )
    clock = clock or Clock.of(f"The times of {name}", frame.index)
    labels = clock.read(f"The times of {name}", frame.index)
    if not np.isfinite(labels).all():
        raise ValueError(f"Row {np.argmin(np.isfinite(labels))} of {name} has no time. Drop it.")
    values = np.array(frame.to_numpy(float, na_value=np.nan), order="C")
    return Table(list(frame.columns), frame.index, clock, labels, values)


def as_frame(name: str, data: Any, wanted: Sequence[Any] | None = None) -> pd.DataFrame:
    """Over (time, column). A series with no name is the one column that is `wanted`."""
    if isinstance(data, xr.Dataset | xr.DataArray):
        data = _from_xarray(name, data, wanted)
    if isinstance(data, pd.Series):
        if data.name is None and len(wanted or ()) != 1:
            raise ValueError(f"{name} has no name. Name it after the variable that it measures, with .rename('T').")
        data = data.to_frame(wanted[0] if wanted and data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"{name} is a {type(data).__name__}. Give a DataFrame, a Series or an xarray object.")
    is_numbered = data.index.dtype.kind in "iu" and data.index.name is None
    return data.set_index("time") if is_numbered and "time" in data.columns else data


def _from_xarray(name: str, data: xr.Dataset | xr.DataArray, wanted: Sequence[Any] | None) -> pd.DataFrame | pd.Series:
    if "time" not in data.indexes:
        raise ValueError(f"{name} has the dimensions {tuple(data.dims)}. Give it a time dimension with labels.")
    if fields := fields_in(data):
        tables = [by_site(name, label, field) for label, field in fields.items()]
        if isinstance(data, xr.Dataset):  # a mask or a depth is no measurement
            tables.append(
                _columns(name, data[[label for label, array in data.items() if array.dims == ("time",)] + ["time"]])
            )
        return pd.concat(tables, axis=1)
    data = data.squeeze([dim for dim in data.dims if dim != "time" and data.sizes[dim] == 1])
    if isinstance(data, xr.Dataset):
        # A file's time bounds describe the time axis, and are no measurement.
        data = data.drop_vars(data["time"].attrs.get("bounds", []), errors="ignore")
        if wanted is not None and (named := [column for column in data.data_vars if column in wanted]):
            return _columns(name, data[named])
        if len(data.data_vars) != 1:
            return _columns(name, data) if wanted is None else pd.DataFrame(None, data.indexes["time"], list(data))
        (data,) = data.data_vars.values()
    others = [dim for dim in data.dims if dim != "time"]
    if "time" not in data.dims or len(others) > 1 or others == ["member"]:
        raise ValueError(f"{name} has the dimensions {data.dims}. Keep time and variable, as with isel(member=0).")
    if others:
        return data.transpose("time", ...).to_pandas()
    label = next((data[dim].item() for dim in ("variable", "observed") if dim in data.coords), data.name)
    return pd.Series(data.values, data.indexes["time"], name=label)


def _columns(name: str, data: xr.Dataset) -> pd.DataFrame:
    for column, array in data.data_vars.items():
        if array.dims != ("time",):
            raise ValueError(
                f"{column!r} in {name} has the dimensions {array.dims}. Keep only the series over time that were "
                "observed, as in data[['T']]."
            )
    return pd.DataFrame({column: array.values for column, array in data.data_vars.items()}, data.indexes["time"])


def keeping_labels(value: Any) -> Any:
    """A Series or DataFrame for an xarray object that has labels and no time. Any other value is left as it is."""
    if isinstance(value, xr.Dataset) and not value.dims:
        return pd.Series({name: array.item() for name, array in value.data_vars.items()})
    if isinstance(value, xr.DataArray) and "time" not in value.dims:
        value = value.squeeze([dim for dim in value.dims if dim not in value.indexes and value.sizes[dim] == 1])
        if value.ndim in (1, 2) and value.dims[0] in value.indexes:
            return value.to_pandas()
    return value
