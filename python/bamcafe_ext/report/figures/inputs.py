"""Check what a figure is given, and choose the part of it to draw."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.records import as_frame, take_in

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


def columns(record: Record | None, variables: list[Any], labelled: xr.DataArray | xr.Dataset) -> dict[Any, pd.Series]:
    """The known values of each variable that `record` has, in time order, on the clock that `labelled` records."""
    if record is None:
        return {}
    frame = as_frame("A record", record, variables)
    if frame.empty:
        return {}
    clock = Clock.recorded_in(labelled.attrs) if frame.index.dtype.kind not in "fiu" else None
    table = take_in("A record", frame, clock, variables)
    frame = pd.DataFrame(table.values, table.labels, table.columns).sort_index()
    return {name: values.dropna() for name, values in frame.items() if values.notna().any()}
