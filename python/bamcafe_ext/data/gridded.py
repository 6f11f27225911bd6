"""A record over (time, y, x), as a table with a column for each site."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import real_array
from bamcafe_ext._runtime.resources import require_memory

MOST_ON_GRID = 1 << 22  # variables, of which each has a name

_NOT_OF_SPACE = {"time", "member", "variable", "observed", "lead", "init"}
_ACROSS = {"x", "lon", "longitude"}


def fields_in(data: Any) -> dict[Hashable, xr.DataArray]:
    """Those of its arrays that are over time and two axes of space, each as (time, y, x)."""
    arrays = data.data_vars if isinstance(data, xr.Dataset) else {data.name: data} if hasattr(data, "coords") else {}
    found = {}
    for label, array in arrays.items():
        axes = [dim for dim in array.dims if dim not in _NOT_OF_SPACE]
        axes = [dim for dim in axes if array.sizes[dim] > 1 or (dim in ("y", "x") and {"y", "x"} <= set(axes))]
        spare = [dim for dim in array.dims if dim not in ("time", *axes)]
        if "time" in array.dims and len(axes) == 2 and all(array.sizes[dim] == 1 for dim in spare):
            found[label] = array.squeeze(spare).transpose(
                "time", *sorted(axes, key=lambda dim: str(dim).lower() in _ACROSS)
            )
    return found


def is_in_cells(field: xr.DataArray) -> bool:
    """Whole numbers along y and x name their cells, as in `as_field`. Any other array is a whole grid."""
    return all(axis in field.indexes and field[axis].dtype.kind in "iu" and field[axis].min() >= 0 for axis in "yx")


def by_site(name: str, label: Hashable, field: xr.DataArray) -> pd.DataFrame:
    """With the columns u1_1, u1_2, …"""
    if label is None:
        raise ValueError(f"{name} has no name. Name it after the field that it measures, with .rename('u').")
    times, height, width = field.shape
    if height * width > MOST_ON_GRID:
        raise ValueError(f"{name} has {height:,} × {width:,} points, and the limit is {MOST_ON_GRID:,}. Coarsen it.")
    if field.dtype.kind not in "fiu":
        raise TypeError(f"{label!r} in {name} holds {field.dtype} values. Convert it to numbers, or drop it.")
    require_memory(32 * field.size, f"A record of {times:,} × {height:,} × {width:,} values", "Give less of it.")
    rows, columns = (
        field[dim].values.tolist() if is_in_cells(field) else range(field.sizes[dim]) for dim in field.dims[1:]
    )
    names = [f"{label}{y + 1}_{x + 1}" for y in rows for x in columns]
    return pd.DataFrame(field.values.reshape(times, -1), field.indexes["time"], names, copy=False)


def errors_by_site(error_std: Any, fields: dict[Hashable, xr.DataArray]) -> Any:
    """A field's errors may be a number, a map or an array like it. They are returned as the table's would be given."""
    if not fields or error_std is None or np.isscalar(error_std) or isinstance(error_std, pd.DataFrame | pd.Series):
        return error_std
    given = dict(error_std) if isinstance(error_std, Mapping) else dict.fromkeys(fields, error_std)
    tables = []
    for label in (label for label in fields if label in given):
        errors, field = given.pop(label), fields[label]
        try:
            if isinstance(errors, xr.DataArray):
                errors = (
                    xr.align(errors, field, join="right", copy=False)[0].broadcast_like(field).transpose(*field.dims)
                )
            values = np.broadcast_to(real_array("error_std", errors), field.shape)
        except ValueError:
            raise ValueError(
                f"error_std does not fit {label!r}, which is {dict(field.sizes)}. "
                "Give a number, a map or an array like it."
            ) from None
        tables.append(by_site("error_std", label, field.copy(data=values)))
    return pd.concat(tables, axis=1).assign(**given) if tables else error_std
