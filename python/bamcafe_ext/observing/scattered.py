"""Values of a field at places that change from row to row. A row's values fill its columns from the first."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed, near_miss, number, real_array, shown
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.data.clock import Clock, spell
from bamcafe_ext.data.fields import as_field
from bamcafe_ext.data.records import Rows, take_in
from bamcafe_ext.models.model import Structure
from bamcafe_ext.models.space import Grid

ERROR_RANGE = (1e-100, 1e100)  # their squares must be finite


@dataclass(frozen=True)
class Sites:
    """A field's variables, on a grid of two axes. A ring is one row."""

    field: str
    grid: Grid
    places: np.ndarray  # (y, x): of each site among the variables
    axes: int

    @classmethod
    def among(cls, names: Any, field: str, shape: tuple[int, ...] = (), wraps: Any = (True, True)) -> Self:
        names = np.asarray(names, str)
        found = as_field(xr.DataArray(np.arange(len(names)), {"variable": names}), field, shape or None)
        if found.isnull().any():
            raise ValueError(f"Scattered values of {field!r} need all of its sites. Add {field!r} to variables.")
        places = np.atleast_2d(found.values).astype(np.int64)
        edges = tuple("periodic" if each else "zero" for each in (False, *wraps[: found.ndim])[-2:])
        return cls(field, Grid((tuple(names[places.ravel()].tolist()),), places.shape, edges), places, found.ndim)

    @classmethod
    def of(cls, structure: Structure, field: str) -> Self:
        """Its places are rows of the ensemble. A `Function` has a field if its variables are named as a grid's are."""
        space, drawn = structure.space, set(structure.drawn.values())
        if not {f"{field}1", f"{field}1_1"} & structure.places.keys() - drawn:
            suffix = "1_1" if len(space.shape) == 2 else "1"
            fields = [
                each[0].removesuffix(suffix) for each in (*space.fields, *structure.families) if each[0] not in drawn
            ]
            hint = f"Its fields are {listed(fields)}." if space.fields else "State it with sites=(y, x)."
            raise ValueError(f"{field!r} is not a field of {structure.name}. {hint}{near_miss(field, fields)}")
        wraps = (False, False) if space.period is None else (*(space.period > 0), False)
        sites = cls.among(list(structure.places), field, space.shape, wraps)
        rows = np.fromiter(structure.places.values(), np.int64)[sites.places]
        if space.positions is not None and not space.shape:
            assert sites.grid.positions is not None and sites.grid.period is not None
            cells, period = sites.grid.positions[:, -sites.axes :], sites.grid.period[-sites.axes :]
            wraps_as_cells = space.period is None or np.array_equal(space.period, period)
            if not (np.array_equal(space.positions[rows.ravel()], cells) and wraps_as_cells):
                raise ValueError(
                    f"Scattered values are placed in cells, but the positions of {structure.name} are not. "
                    f"Put {sites.grid.fields[0][0]!r} at 0, and its neighbours 1 apart, in the order (y, x)."
                )
        return cls(field, sites.grid, rows, sites.axes)

    def require_inside(self, rows: Rows, clock: Clock) -> None:
        assert rows.places is not None
        shape, wraps = np.array(self.grid.shape), np.equal(self.grid.edges, "periodic")
        outside = (rows.places < 0) | np.where(wraps, rows.places >= shape, rows.places > shape - 1)
        if (outside := outside & ~np.isnan(rows.values)[..., None]).any():
            row, column, axis = np.argwhere(outside)[0]
            raise ValueError(
                f"A value of {self.field!r} at {clock.spell(rows.labels[row])} has {'yx'[axis]} = "
                f"{rows.places[row, column, axis]:g}, outside the grid (0 to {'below ' * int(wraps[axis])}"
                f"{shape[axis] - 1 + wraps[axis]}). Give positions in grid cells from 0, or drop it."
            )


def scattered_rows(table: Any, error_std: Any) -> tuple[Rows, Clock, pd.Index]:
    """The rows of a table with a line for each value, its clock, and each row's time as it was given."""
    frame = _frame(table)
    errors, wanted = _errors(frame, error_std), ["y", "x", "value"]
    taken = take_in("table", frame, wanted=wanted)
    lines = np.column_stack([taken.values[:, pd.Index(taken.columns).get_indexer(wanted)], errors])
    known = ~np.isnan(lines[:, 2])
    faults = np.column_stack([~np.isfinite(lines[:, :3]), ~((errors >= ERROR_RANGE[0]) & (errors <= ERROR_RANGE[1]))])
    if (faults := faults & known[:, None]).any():
        line, column = np.argwhere(faults)[0]
        need = "above zero and finite" if column == 3 else "finite"
        raise ValueError(
            f"In line {line} of table, at {spell(taken.labels[line])}, {[*wanted, 'error_std'][column]} is "
            f"{lines[line, column]:g}. It must be {need}. Correct it, or set the value to NaN."
        )
    labels, first, row = np.unique(taken.labels, return_index=True, return_inverse=True)
    # Sorted, so that the order of the lines does not matter. A line that is repeated in every part counts once.
    lines = np.unique(np.column_stack([row, lines])[known], axis=0)
    counts = np.bincount(row := lines[:, 0].astype(int), minlength=len(labels))
    width = max(counts.max(), 1)
    what = f"A record of {len(labels):,} times, with up to {width:,} values at one,"
    require_memory(96 * len(labels) * width, what, "Round the times, or thin the fullest.")
    padded = np.full((len(labels), width, 4), np.nan)
    padded[row, np.arange(len(row)) - (counts.cumsum() - counts)[row]] = lines[:, 1:]
    rows = Rows(labels, padded[..., 2].copy(), np.nan_to_num(padded[..., 3], nan=1), padded[..., :2].copy())
    return rows, taken.clock, taken.stamps[first]


def as_lines(rows: Rows) -> pd.DataFrame:
    """By time, with the columns y, x, value and error_std."""
    assert rows.places is not None
    known = ~np.isnan(rows.values)
    columns = dict(zip("yx", rows.places[known].T, strict=True))
    index = pd.Index(rows.labels[np.nonzero(known)[0]], name="time")
    return pd.DataFrame(columns | {"value": rows.values[known], "error_std": rows.error_std[known]}, index)


def _frame(table: Any) -> pd.DataFrame:
    if isinstance(table, xr.Dataset | xr.DataArray):
        table = table.to_dataframe(*["value"] * isinstance(table, xr.DataArray)).reset_index()
    elif isinstance(table, Mapping):
        table = pd.DataFrame(table)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table is a {type(table).__name__}. Give a DataFrame with the columns time, y, x and value.")
    if isinstance(table.index, pd.MultiIndex):
        table = table.reset_index([name for name in table.index.names if name not in table.columns])
    has_times = table.index.name == "time" or isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex)
    if absent := [name for name in ["time"] * (not has_times) + ["y", "x", "value"] if name not in table.columns]:
        raise ValueError(
            f"table has no column {absent[0]!r} ({listed(table.columns)}). Name its columns time, y, x and value."
        )
    return table.set_index("time") if "time" in table.columns else table


def _errors(frame: pd.DataFrame, given: Any) -> np.ndarray:
    if given is None and "error_std" not in frame.columns:
        raise ValueError("error_std is missing. Give a number, or add a column error_std to the table.")
    if given is None or isinstance(given, str):
        if (name := given or "error_std") not in frame.columns:
            raise ValueError(f"error_std is {shown(given)}, which is not a column of table ({listed(frame.columns)}).")
        given = frame[name]
    errors = real_array("error_std", given if np.ndim(given) else number("error_std", given))
    if errors.shape not in ((), (len(frame),)):
        raise ValueError(
            f"error_std has the shape {errors.shape}. Give a number, or one for each of {len(frame):,} lines."
        )
    return np.broadcast_to(errors, len(frame))
