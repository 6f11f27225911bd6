"""A record, with its errors and what each column measures."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed, near_miss, number, real_array, shown
from bamcafe_ext.data.calendars import DATES
from bamcafe_ext.data.clock import Clock, spell
from bamcafe_ext.data.gridded import errors_by_site, fields_in, is_in_cells
from bamcafe_ext.data.inputs import Inputs
from bamcafe_ext.data.records import Rows, Table, keeping_labels, take_in
from bamcafe_ext.observing.measurement import Instruments
from bamcafe_ext.observing.record import Record
from bamcafe_ext.observing.scattered import ERROR_RANGE, as_lines, scattered_rows


class Observations:
    """A noisy, partial record of a system.

    Parameters
    ----------
    data : DataFrame, Series, or xarray object with a ``time`` dimension
        Columns are named after model variables, or defined by `operator`. Times are numbers in the model's unit, or
        dates. NaN means not observed. Rows may come in any order. An array over (time, y, x) is a field of a grid.
    error_std : number, mapping by column, or table shaped like `data`
        The standard deviation of the observation errors. A column with a law in the model needs none. A field's
        may also be a map.
    operator : mapping, optional
        Defines a column as a weighted sum of variables: ``{"total": {"u1": 1, "u2": 1}}``.
    error_correlation : matrix (column, column), optional
        The correlation of the errors within a row. It cannot be combined with localisation.
    inputs : table by time, optional
        The model's known series. A row's value holds from the row before up to its own time. The rows may run past
        the last observation, and a forecast then uses them.

    Examples
    --------
    >>> obs = Observations(pd.DataFrame({"T": [0.3, np.nan, 0.5]}, index=[0, 1, 2]), error_std=0.1)
    >>> obs
    <Observations of T: 2 values in 3 rows, from 0 to 2>
    """

    def __init__(
        self,
        data: Any,
        error_std: Any = None,
        *,
        operator: Mapping[str, Mapping[str, float]] | None = None,
        error_correlation: Any = None,
        inputs: Any = None,
    ) -> None:
        table = take_in("data", data)
        columns, labels, values = [str(column) for column in table.columns], table.labels, table.values
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise ValueError(f"Column {columns[column]!r} is infinite at {spell(labels[row])}. Use NaN for no value.")
        errors = _errors(errors_by_site(error_std, fields := fields_in(data)), columns, table)
        rows, kept = _in_order(Rows(labels, values, errors), columns)
        shapes = tuple(field.shape[1:] for field in fields.values() if not is_in_cells(field))
        instruments = Instruments(_operator(operator, columns), _correlation(error_correlation, columns), None, shapes)
        known = None if inputs is None else Inputs.of(inputs, table.clock)
        self._record = Record(rows, instruments, table.clock, table.stamps[kept], known)

    @classmethod
    def scattered(cls, table: Any, field: str, error_std: Any = None, *, inputs: Any = None) -> Self:
        """Values of one field, at places that may change from row to row.

        Parameters
        ----------
        table : DataFrame with the columns time, y, x and value
            A line for each value, in any order. Places are in grid cells from 0, and those between sites are
            interpolated. On a ring, y is 0.
        field : str
            A field of the model, or one of its definitions.
        error_std : number, array by line, or name of a column
            By default, the column ``error_std``.
        inputs : table by time, optional

        Examples
        --------
        >>> table = pd.DataFrame({"time": [0, 0, 5], "y": [1.5, 7, 2], "x": [3, 0.2, 9], "value": [0.1, -2, 1]})
        >>> Observations.scattered(table, field="psi", error_std=2)
        <Observations of psi: 3 values in 2 rows, from 0 to 5>
        """
        if not isinstance(field, str) or not field:
            raise TypeError(f"field must be a name such as 'psi', not {shown(field)}.")
        rows, clock, stamps = scattered_rows(table, error_std)
        known, self = None if inputs is None else Inputs.of(inputs, clock), object.__new__(cls)
        self._record = Record(rows, Instruments.scattered(field, rows.values.shape[1]), clock, stamps, known)
        return self

    @property
    def data(self) -> pd.DataFrame:
        """The values, over (time, column). A scattered record has a line for each, with its y, x and value."""
        if self._record.is_scattered:
            return as_lines(self._record.rows).drop(columns="error_std")
        return self._record.frame(self._record.rows.values)

    @property
    def error_std(self) -> pd.DataFrame:
        """The errors' standard deviations, shaped like `data`. They are NaN where none was given."""
        if self._record.is_scattered:
            return as_lines(self._record.rows)[["error_std"]].set_axis(["value"], axis=1)
        return self._record.frame(self._record.rows.error_std)

    @property
    def inputs(self) -> pd.DataFrame | None:
        """The known series, over (time, input)."""
        return self._record.inputs and self._record.inputs.frame.rename_axis("time")

    @property
    def operator(self) -> dict[str, dict[str, float]]:
        """Each column's weights on the model's variables."""
        return {column: dict(weights) for column, weights in self._record.instruments.operator.items() if weights}

    @property
    def error_correlation(self) -> np.ndarray | None:
        """The errors' correlation over (column, column), if they have one."""
        correlation = self._record.instruments.correlation
        return None if correlation is None else correlation.copy()

    def __len__(self) -> int:
        return len(self._record.rows)

    def __repr__(self) -> str:
        rows, clock = self._record.rows, self._record.clock
        return (
            f"<Observations of {self._record.instruments.field or listed(self._record.columns)}: "
            f"{np.isfinite(rows.values).sum():,} values in "
            f"{len(rows):,} rows, from {clock.spell(rows.labels[0])} to {clock.spell(rows.labels[-1])}>"
        )


def record_of(obs: Any) -> Record:
    if not isinstance(obs, Observations):
        raise TypeError(f"obs is a {type(obs).__name__}. Wrap it as Observations(data, error_std).")
    return obs._record


def observations_of(record: Record) -> Observations:
    obs = object.__new__(Observations)
    obs._record = record
    return obs


def restored_record(state: Mapping[str, Any]) -> Record:
    """What `Record.state` gave, checked as a user's input would be."""
    clock, operator = Clock.restored(state["clock"]), state["operator"]
    data = pd.DataFrame(state["values"], state["time"].view(DATES) if clock.unit else state["time"], list(operator))
    field, places = state.get("field"), np.asarray(state.get("places"))
    if field is not None and not (
        isinstance(field, str) and places.shape == (*data.shape, 2) and np.isfinite(places[data.notna()]).all()
    ):
        raise ValueError("the places of the scattered values")
    errors = np.where(absent := np.isnan(state["error_std"]), 1, state["error_std"])
    record = Observations(
        data, errors, operator=None if field else operator, error_correlation=state["error_correlation"]
    )._record
    rows = dataclasses.replace(
        record.rows, error_std=np.where(absent, np.nan, record.rows.error_std), places=places if field else None
    )
    instruments = Instruments.scattered(field, data.shape[1]) if field else record.instruments
    return Record(rows, instruments, clock, inputs=state.get("inputs") and Inputs.restored(state["inputs"], clock))


def _errors(given: Any, columns: list[str], data: Table) -> np.ndarray:
    labels, values = data.labels, data.values
    if given is None:
        return np.broadcast_to(np.nan, values.shape)
    stated = np.ones(len(columns), bool)
    if isinstance(given, str | bool):
        raise TypeError(f"error_std is {shown(given)}. Give a number, a mapping by column, or a table like the data.")
    given = keeping_labels(given)
    by_column = isinstance(given, pd.Series) and (
        set(map(str, given.index)) & set(columns) or (len(columns) > 1 and given.index.inferred_type == "string")
    )
    if by_column or (isinstance(given, Mapping) and not isinstance(given, xr.Dataset)):
        given = {str(column): value for column, value in given.items()}
        _require_columns("error_std", given, columns, every=False)
        stated = np.array([given.get(column) is not None for column in columns])
        errors = np.full(len(columns), np.nan)
        errors[stated] = [
            number(f"error_std of column {column!r}", given[column]) for column in np.array(columns)[stated].tolist()
        ]
    elif isinstance(given, pd.DataFrame | pd.Series) or "time" in getattr(given, "dims", ()):
        if getattr(given, "ndim", 2) == 1 and len(columns) == 1:
            given = given.rename(columns[0])
        found, _, _, times, errors = take_in("error_std", given, data.clock)
        names = [str(name) for name in found]
        _require_columns("error_std", names, columns, every=False)
        errors = pd.DataFrame(errors, columns=names).reindex(columns=columns).to_numpy()
        stated = ~np.isnan(errors).all(axis=0)
        if not np.array_equal(times, labels):
            index = pd.Index(times)
            if index.has_duplicates or (absent := index.get_indexer(labels) < 0).any():
                time = index[index.duplicated()].to_numpy()[0] if index.has_duplicates else labels[absent][0]
                raise ValueError(f"error_std needs one row for the time {spell(time)}. Give it the index of data.")
            errors = errors[index.get_indexer(labels)]
    else:
        errors = np.array(real_array("error_std", given))
        if len(columns) == 1 and errors.shape == (len(values),):
            errors = errors[:, None]
        if errors.shape not in ((), (len(columns),), values.shape):
            raise ValueError(
                f"error_std has the shape {errors.shape}, and data {values.shape}. "
                "Give a number, a mapping by column, or a table shaped like the data."
            )
    table = np.broadcast_to(errors, values.shape)
    bad = stated & ~((table >= ERROR_RANGE[0]) & (table <= ERROR_RANGE[1]))
    if errors.ndim == 2:
        bad &= ~np.isnan(values)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"error_std of column {columns[column]!r} is {table[row, column]:g}"
            f"{f' at {spell(labels[row])}' if errors.ndim == 2 else ''}. It must be above zero and finite "
            "(1e-100 to 1e100). For an exact value, give a small error such as 1e-8."
        )
    return table


def _require_columns(name: str, given: Any, columns: Sequence[str], every: bool = True) -> None:
    known = set(columns)
    for column in given:
        if column not in known:
            raise ValueError(
                f"{name} names {column!r}, which is not a column of data ({listed(columns)})."
                + (near_miss(column, columns) or " Remove it.")
            )
    if every and (absent := known - set(given)):
        raise ValueError(f"{name} has no value for column {min(absent)!r}. Give one for each column, or drop it.")


def _in_order(rows: Rows, columns: list[str]) -> tuple[Rows, slice | np.ndarray]:
    """The rows, sorted and with those merged that repeat a time without contradiction, and where each came from."""
    if (rows.labels[1:] > rows.labels[:-1]).all():
        return rows, slice(None)
    rows = rows[order := np.argsort(rows.labels, kind="stable")]
    repeats = np.flatnonzero(rows.labels[1:] == rows.labels[:-1])
    for row in repeats:
        earlier, later = rows.values[row], rows.values[row + 1]
        if (clash := np.abs(earlier - later) > 0).any():
            column = int(clash.argmax())
            raise ValueError(
                f"The time {spell(rows.labels[row])} is repeated, with {earlier[column]:g} and {later[column]:g} in "
                f"column {columns[column]!r}. Keep one of the rows."
            )
        gaps = np.isnan(later)
        later[gaps], rows.error_std[row + 1, gaps] = earlier[gaps], rows.error_std[row, gaps]
    return rows[np.delete(np.arange(len(rows)), repeats)], np.delete(order, repeats)


def _operator(given: Any, columns: list[str]) -> dict[str, dict[str, float]]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(row, Mapping) for row in given.values()):
        raise TypeError("operator must map a column to its weights, as in {'total': {'u1': 1, 'u2': 1}}.")
    given = {str(column): weights for column, weights in given.items()}
    _require_columns("operator", given, columns, every=False)
    operator = {}
    for column in columns:
        terms = given.get(column, {column: 1.0}).items()
        weights = {str(name): number(f"The weight of {name!r} in column {column!r}", value) for name, value in terms}
        if not any(weights.values()):
            raise ValueError(f"operator gives column {column!r} no weight. Name the variables that it measures.")
        operator[column] = weights
    return operator


def _correlation(given: Any, columns: list[str]) -> np.ndarray | None:
    if given is None:
        return None
    given = keeping_labels(given)
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        given = given.rename(index=str, columns=str)
        for names in (given.columns, given.index):
            _require_columns("error_correlation", names, columns)
        given = given.loc[columns, columns]
    matrix = real_array("error_correlation", given)
    if matrix.shape != (len(columns),) * 2:
        raise ValueError(
            f"error_correlation has the shape {matrix.shape}. Give a row and a column for each of "
            f"the {len(columns)} columns of data."
        )
    if not (np.allclose(matrix, matrix.T, 0, 1e-8) and np.allclose(np.diag(matrix), 1, 0, 1e-8)):
        raise ValueError("error_correlation must be symmetric, with ones on its diagonal. Sizes go in error_std.")
    if np.linalg.eigvalsh(matrix)[0] < 1e-10:
        raise ValueError("error_correlation is not positive definite. Weaken it, or drop a column that repeats others.")
    return (matrix + matrix.T) / 2
