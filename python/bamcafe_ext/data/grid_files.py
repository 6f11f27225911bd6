"""A NetCDF file's fields over time and two axes, as arrays. `read_table` would make a column of every point."""

import math
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext.data.tables.files import first_bytes, opened
from bamcafe_ext.data.tables.frame import build_frame
from bamcafe_ext.data.tables.missing import blank_marks
from bamcafe_ext.data.tables.netcdf import NETCDF_SIGNATURES, Variable, time_axis, times_of, variables_in
from bamcafe_ext.data.tables.reading import Choices, Reading, Record, checked_overrides
from bamcafe_ext.data.tables.refusals import CELLS, COLUMNS, OverridableError, counted, listed, quoted

_OVERRIDES = ("format", "time", "time_format", "monthly", "missing", "member")
_ACROSS = {"x", "nx", "lon", "longitude", "easting", "degrees_east", "projection_x_coordinate", "grid_longitude"}


def read_grids(
    path: Path,
    overrides: Mapping[str, Any],
    earlier: Choices | None = None,
    wanted: Collection[str] = (),
    least: int = 1,
) -> tuple[xr.Dataset, Reading] | None:
    """The fields as (time, y, x) under the file's own dimensions, and its series. None if it has no field.

    A field has at `least` so many points. If any is `wanted`, the others are left unread, as are maps with no time.
    """
    reading = Reading(checked_overrides(overrides), earlier or Choices(), pd.DataFrame())
    if not os.path.isfile(os.path.expanduser(path)):  # noqa: PTH111, PTH113, and a pipe can be read only once
        return None
    try:
        with opened(path, reading) as stream:
            if not first_bytes(stream, 4).startswith(NETCDF_SIGNATURES):
                return None
            with np.errstate(all="ignore"), variables_in(first_bytes(stream)) as variables:
                grids = _grids(variables, wanted, least, reading)
        for key in (key for key in overrides if key not in _OVERRIDES and grids is not None):
            raise ValueError(f"{key}= does not apply to the fields of a NetCDF file. Leave it out.")
    except ValueError as error:
        error.args = (f"{path.name}: {error}",)
        raise
    return None if grids is None else (grids, reading)


def _grids(variables: dict[str, Variable], wanted: Collection[str], least: int, reading: Reading) -> xr.Dataset | None:
    time, along, length = time_axis(variables, reading.overrides.time)
    numeric = {name: each for name, each in variables.items() if each.is_numeric and 0 not in each.shape}
    axes = {name: _axes(each, along, variables) for name, each in numeric.items() if name not in each.dimensions}
    by_time = [name for name in axes if variables[name].dimensions.count(along) == 1 and variables[name] is not time]
    of_words = {name for name, each in variables.items() if each.is_text}  # a dimension of names is no axis
    fields = [name for name in by_time if len(axes[name]) >= 2 and not of_words & set(axes[name])]
    points = {name: size for name in fields if (size := math.prod(variables[name].shape) // length) >= least}
    chosen = (
        [name for name in points if name in wanted]
        or [name for name in points if len(axes[name]) == 2]
        or [name for name in points if points[name] > COLUMNS.most]
    )
    if not chosen:
        return None
    for name in (name for name in chosen if len(axes[name]) > 2):
        raise ValueError(
            f"{quoted(name)} is over {listed(variables[name].dimensions)}, and a field has time and two axes. "
            f"Save one level of it, as with xarray's isel({axes[name][0]}=0)."
        )
    series = [
        name for name in by_time if not axes[name] and " since " not in variables[name].attributes.get("units", "")
    ]
    maps = [name for name in axes if name in wanted and axes[name] and along not in variables[name].dimensions]
    CELLS.check(sum(math.prod(variables[name].shape) for name in (*chosen, *series, *maps)))

    reading.add("format", "NetCDF.")
    grids = xr.Dataset({name: _array(variables[name], along, axes[name]) for name in (*chosen, *series, *maps)})
    for dim in (str(dim) for dim in grids.dims if dim != "time"):
        if dim in numeric and numeric[dim].dimensions == (dim,) and np.isfinite(values := numeric[dim].numbers()).all():
            grids.coords[dim] = (dim, values, {"units": numeric[dim].attributes.get("units", "")})
    for name in chosen:
        (down, across), (_, rows, columns) = axes[name], grids[name].shape
        reading.add("layout", f"{quoted(name)} is a field of {rows:,} × {columns:,} points over ({down}, {across}).")
    grids = _in_order(grids, times_of(time, length, variables, reading), [*chosen, *series], reading)
    _blank(grids, [*chosen, *series], reading)
    for name in chosen:
        if masked := int(grids[name].isnull().all("time").sum()):
            reading.add("missing", f"{quoted(name)} never has a value at {counted(masked, 'point')}.")
    return grids


def _axes(variable: Variable, along: str, variables: dict[str, Variable]) -> list[str]:
    """Its dimensions of space as they are stored, except that one which is known to be x goes last."""

    def is_across(dim: str) -> bool:
        attributes = variables[dim].attributes if dim in variables else {}
        words = [dim, *(attributes.get(key, "") for key in ("axis", "units", "standard_name"))]
        return any(word.lower() in _ACROSS for word in words)

    sizes = zip(variable.dimensions, variable.shape, strict=True)
    return sorted(dict.fromkeys(dim for dim, size in sizes if dim != along and size > 1), key=is_across)


def _array(variable: Variable, along: str, axes: list[str]) -> xr.Variable:
    sizes = zip(variable.dimensions, variable.shape, strict=True)
    kept = {dim: size for dim, size in sizes if dim == along or size > 1}
    if math.prod(kept.values()) != math.prod(variable.shape) or "time" in axes:
        raise ValueError(f"{quoted(variable.name)} is over {listed(variable.dimensions)}. Name each axis on its own.")
    values = np.where(np.isfinite(numbers := variable.numbers()), numbers, np.nan).reshape(list(kept.values()))
    dims = ["time" if dim == along else dim for dim in kept]
    return xr.Variable(dims, values).transpose(..., *axes).copy()


def _in_order(grids: xr.Dataset, times: np.ndarray, names: list[str], reading: Reading) -> xr.Dataset:
    is_timed = np.isfinite(times)
    if not is_timed.any() or any(grids[name][~is_timed].notnull().any() for name in names):
        raise OverridableError(
            f"Row {is_timed.argmin() + 1} has values but no valid time. Correct it, or number the rows with time=False."
        )
    rows = np.flatnonzero(is_timed)
    # As a place among scattered lines, a row's number is sorted along with its time, and never taken for a mark.
    apart = Reading(reading.overrides, reading.earlier, reading.known, as_lines=True, choices=reading.choices)
    order = build_frame(Record(times[rows], {"y": rows.astype(float)}), apart)["y"]
    reading.add("times", apart.account()["times"])
    for row in order[order.index.duplicated()].iloc[:1]:
        raise OverridableError(
            f"The time of row {row + 1:.0f} is repeated. Keep one map for each time, or give time=False."
        )
    return grids.isel(time=order.to_numpy(int)).assign_coords(time=order.index.values)


def _blank(grids: xr.Dataset, names: list[str], reading: Reading) -> None:
    """A mark such as -999 is judged against the whole field, since a masked point has nothing else."""
    flat = {name: grids[name].values.ravel() for name in names}
    reading.mark_counts["fill values and NaN"] = sum(int(np.isnan(values).sum()) for values in flat.values())
    blank_marks(Record(grids["time"].values, flat), reading)
    for name, values in flat.items():
        grids[name].values = values.reshape(grids[name].shape)
