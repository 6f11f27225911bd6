"""Users' xarray objects as pandas ones, so that their labels are matched by name and never by position."""

from typing import Any

import pandas as pd
import xarray as xr


def record_from_xarray(name: str, data: xr.Dataset | xr.DataArray) -> pd.DataFrame | pd.Series:
    """A table over (time, column)."""
    if "time" not in data.indexes:
        raise ValueError(f"{name} has the dimensions {tuple(data.dims)}. Give it a time dimension with labels.")
    data = data.squeeze([dim for dim in data.dims if dim != "time" and data.sizes[dim] == 1])
    if isinstance(data, xr.Dataset):
        # A file's time bounds describe the time axis, and are no measurement.
        data = data.drop_vars(data["time"].attrs.get("bounds", []), errors="ignore")
        if len(data.data_vars) != 1:
            return _columns(name, data)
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
