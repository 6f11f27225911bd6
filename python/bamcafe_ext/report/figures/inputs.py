"""Check what a figure is given, and choose the part of it to draw."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed

Record: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series


def require(name: str, array: xr.DataArray, *dims: str) -> xr.DataArray:
    """`array` over exactly `dims`, in that order. A dimension that was selected away counts as one of length 1."""
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"{name} is a {type(array).__name__}. Give a DataArray over {dims}.")
    array = array.expand_dims([dim for dim in dims if dim not in array.dims and dim in array.coords])
    if set(array.dims) != set(dims) or not array.size:
        raise ValueError(f"{name} needs the dimensions {dims}, none of them empty, but has {dict(array.sizes)}.")
    return array.transpose(*dims)


def field(name: str, dataset: xr.Dataset, key: str, *dims: str) -> xr.DataArray:
    """One array of `dataset`, as `require` gives it."""
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(f"{name} is a {type(dataset).__name__}. Give a Dataset that has {key!r}.")
    if key not in dataset:
        raise ValueError(f"{name} has no {key!r}. It has {listed(dataset.data_vars)}.")
    return require(f"{name}[{key!r}]", dataset[key], *dims)


def choose(array: xr.DataArray, dim: str, wanted: Any, most: int) -> list[Any]:
    """The labels `wanted` along `dim`, or else the first `most`."""
    labels = array[dim].values.tolist()
    if wanted is None:
        return labels[:most]
    chosen = np.atleast_1d(wanted).tolist()
    if not chosen:
        raise ValueError(f"No {dim} was chosen. Give at least one of {listed(labels)}.")
    for label in chosen:
        if label not in labels:
            raise ValueError(f"There is no {dim} {label!r}. Choose from {listed(labels)}.")
    return chosen


def choose_leads(array: xr.DataArray, wanted: Sequence[float] | None, most: int) -> list[Any]:
    """The leads `wanted`, or else the first, the last and some between, closer together where the change is fast."""
    if wanted is not None or array.sizes["lead"] <= most:
        return choose(array, "lead", wanted, most)
    spare = array.sizes["lead"] - most
    positions = np.arange(most) + np.round(spare * np.linspace(0, 1, most) ** 2).astype(int)
    return array["lead"].values[positions].tolist()


def series(record: Record | None, variable: Any) -> pd.Series | None:
    """The known values of one variable in time order, or None if the record has none."""
    if record is None:
        return None
    if isinstance(record, xr.DataArray):
        if record.sizes.get("member") == 1:
            record = record.isel(member=0)
        if record.dims == ("time",) and "variable" not in record.coords:
            record = record.to_series()
        else:
            record = require("A record", record, "time", "variable").to_pandas()
    if isinstance(record, pd.Series):
        if record.name is None:
            raise ValueError(f"A record has no name, so no panel can take it. Use rename({variable!r}).")
        record = record.to_frame()
    if not isinstance(record, pd.DataFrame | xr.Dataset):
        raise TypeError(f"A record cannot be a {type(record).__name__}. Give a DataFrame, such as Observations.data.")
    if variable not in record:
        return None
    column = record[variable]
    values = require("A record", column, "time").to_series() if isinstance(column, xr.DataArray) else column
    if getattr(values.index, "tz", None) is not None:
        values = values.tz_convert(None)
    values = values.dropna().sort_index()
    return values if len(values) else None
