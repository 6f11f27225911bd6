"""Records of fields: a file's arrays put on the model's grid, and its lines put at their places."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BaseModel

from bamcafe_ext._runtime.arguments import listed, near_miss
from bamcafe_ext.cli.configuration.schema import Observe
from bamcafe_ext.data.clock import spell
from bamcafe_ext.data.gridded import by_site


class Axis(BaseModel):
    """The file's coordinate at each of the grid's rows, or at each of its columns."""

    name: str
    units: str = ""
    values: list[float]

    @classmethod
    def of(cls, coordinate: xr.DataArray) -> Self:
        units = coordinate.attrs.get("units", "")
        return cls(name=str(coordinate.name), units=units, values=coordinate.values.tolist())

    def along(self, axis: str) -> xr.DataArray:
        name = f"{self.name}_position" if self.name in ("y", "x") else self.name
        return xr.DataArray(self.values, dims=axis, name=name, attrs={"units": self.units} if self.units else {})

    def __str__(self) -> str:
        return f"{self.name!r} from {self.values[0]:g} to {self.values[-1]:g}"


def require_same_axes(given: Mapping[str, Axis], first: Mapping[str, Axis]) -> None:
    """A file that is flipped, or of another region, has the right shape too."""
    for axis in sorted(given.keys() & first.keys()):
        new, old = np.array(given[axis].values), np.array(first[axis].values)
        if np.abs(new - old).max() > 0.01 * np.abs(np.diff(old)).min(initial=np.inf):
            raise ValueError(
                f"Along {axis} it has {given[axis]}, and the first record had {first[axis]}. Put it on that record's "
                "points, in their order."
            )


def on_grid(
    grids: xr.Dataset, fields: Mapping[str, Observe], shape: tuple[int, ...]
) -> tuple[pd.DataFrame, dict[str, Observe], dict[str, Axis]]:
    """The file as a table with a column for each site, the `fields`' tables for those columns, and the coordinates."""
    series = {name: array.values for name, array in grids.data_vars.items() if array.dims == ("time",)}
    parts, tables, axes = [pd.DataFrame(series, grids.indexes["time"])], {}, dict[str, Axis]()
    for name, table in fields.items():
        key = f"observe.{name}"
        if table.extent:
            raise ValueError(f"{key}.extent is for scattered values, and this file has a grid. Leave it out.")
        array = _oriented(key, _array(f"{key}.column", table.column or name, grids), table)
        cells, found = _cells(key, array, shape)
        require_same_axes(found, axes)
        axes |= found
        arrays, errors = {name: array}, table.error_std
        if isinstance(errors, str):
            given = _array(f"{key}.error_std", errors, grids, dims=set(array.dims))
            arrays[errors := f"error of {name} "] = given.broadcast_like(array).transpose(*array.dims)
        for label, each in arrays.items():
            parts.append(by_site(key, label, xr.DataArray(each.values, {"time": grids.indexes["time"], **cells})))
        tables[name] = Observe(column=name, error_std=errors)
    return pd.concat(parts, axis=1), tables, axes


def _array(key: str, name: Any, grids: xr.Dataset, dims: set[Any] | None = None) -> xr.DataArray:
    """A field by time, or else an array over some of `dims`."""
    known = [
        str(each) for each, array in grids.items() if (array.ndim == 3 if dims is None else set(array.dims) <= dims)
    ]
    if name not in known:
        kind = "over time and two axes" if dims is None else "on the field's grid"
        raise ValueError(
            f"{key}: the file has no variable {name!r} {kind}. It has {listed(map(repr, known), 12)}."
            + (near_miss(str(name), known) or f" Name one as {key}.")
        )
    return grids[name]


def _oriented(key: str, array: xr.DataArray, table: Observe) -> xr.DataArray:
    """Over (time, y, x), where the table may name either axis."""
    dims = [str(dim) for dim in array.dims[1:]]
    for place, (axis, dim) in enumerate((("y", table.y), ("x", table.x))):
        if dim is not None and (dim not in dims or table.y == table.x):
            raise ValueError(
                f"{key}.{axis} is {dim!r}, and the axes of {array.name!r} are {listed(map(repr, dims))}. "
                "Name one of them as y, or the other as x."
            )
        if dim is not None and dims[place] != dim:
            dims.reverse()
    return array.transpose("time", *dims)


def _cells(key: str, array: xr.DataArray, shape: tuple[int, ...]) -> tuple[dict[str, np.ndarray], dict[str, Axis]]:
    """The cells that the array's rows and columns are in, and any coordinates of theirs that are not cells."""
    dims = dict(zip("yx", array.dims[1:], strict=True))
    in_cells = {
        axis: array[dim].values.astype(int)
        for (axis, dim), size in zip(dims.items(), shape, strict=True)
        if dim == axis and dim in array.coords and array.indexes[dim].is_unique and array[dim].isin(range(size)).all()
    }
    if len(in_cells) == 2:
        return in_cells, {}
    if array.shape[1:] == shape:
        axes = {axis: Axis.of(array[dim]) for axis, dim in dims.items() if dim in array.coords and axis not in in_cells}
        return {axis: in_cells.get(axis, np.arange(size)) for axis, size in zip("yx", shape, strict=True)}, axes
    (rows, columns), (down, across) = array.shape[1:], array.dims[1:]
    advice = (
        f"Give the model sites = [{rows}, {columns}], or put the record on its grid. For a part of that grid, label "
        "the cells with whole numbers from 0, as coordinates y and x."
    )
    if (columns, rows) == shape:
        advice = (
            f'Give the model sites = [{rows}, {columns}]; or if y runs along {across!r}, give {key}.y = "{across}".'
        )
    raise ValueError(
        f"{array.name!r} has {rows:,} × {columns:,} points over ({down}, {across}), and the model's grid has "
        f"{shape[0]:,} × {shape[1]:,} over (y, x). {advice}"
    )


def place_columns(table: Observe, columns: list[str]) -> dict[str, str]:
    """Those that the table names, or else the file's y and x. There are none if the file is not scattered."""
    spelled = {column.lower(): column for column in columns}
    found = {axis: getattr(table, axis) or (axis if axis in columns else spelled.get(axis)) for axis in "yx"}
    if table.y or table.x or table.extent or all(found.values()):
        return {axis: column or axis for axis, column in found.items()}
    return {}


def placed(
    key: str, lines: pd.DataFrame, table: Observe, shape: tuple[int, ...], wraps: list[bool]
) -> tuple[pd.DataFrame, dict[str, Axis]]:
    """The `lines` with y and x in cells, and the coordinates that the table's extent gives the grid."""
    cells, axes = {}, {}
    for axis, size, is_periodic in zip("yx", shape, wraps, strict=True):
        name, given = getattr(table, axis), lines[axis].to_numpy()
        first, last = table.extent.get(axis, (0, max(size - 1, 1)))
        at = ((given - first) / (last - first) * (size - 1)).round(9) if axis in table.extent else given
        if axis in table.extent:
            axes[axis] = Axis(name=name, values=np.linspace(first, last, size).tolist())
            at = at % size if is_periodic else at
        inside = (at >= 0) & (at < size if is_periodic else at <= size - 1)
        if (outside := ~inside & lines["value"].notna().to_numpy()).any():
            advice = "Drop such lines, or mend the extent."
            if axis not in table.extent:
                advice = f"Places are in cells from 0. For other units, give {key}.extent.{axis} = [first, last]."
            line = outside.argmax()
            fault = f"has no {name!r}. Drop it."
            if not np.isnan(given[line]):
                fault = f"has {name} = {given[line]:g}, and the grid's points run from {first:g} to {last:g}. {advice}"
            raise ValueError(f"A value at {spell(lines.index.values[line])} {fault}")
        cells[axis] = at
    return lines.assign(**cells), axes
