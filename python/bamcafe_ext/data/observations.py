"""A record, with its errors and what each column measures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import listed, near_miss, number, real_array, shown
from bamcafe_ext.data.clock import as_labels, spell
from bamcafe_ext.data.labelled import keeping_labels, record_from_xarray
from bamcafe_ext.data.tables import standard_dates

_ERROR_RANGE = (1e-100, 1e100)  # their squares must be finite


@dataclass(frozen=True)
class Instruments:
    """What the columns of a record measure, and how their errors are correlated."""

    operator: dict[str, dict[str, float]]  # column -> {variable: weight}
    correlation: np.ndarray | None  # (column, column)


@dataclass(frozen=True)
class Rows:
    """The numbers of a record, in the order of time."""

    labels: np.ndarray  # (time,), numbers or dates
    values: np.ndarray  # (time, column), NaN where nothing was observed
    error_std: np.ndarray  # (time, column)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: slice | np.ndarray) -> "Rows":
        return Rows(self.labels[rows], self.values[rows], self.error_std[rows])

    def observed(self) -> np.ndarray:
        """The numbers of the rows that have a value."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=1))


class Observations:
    """A noisy, partial record of a system.

    Parameters
    ----------
    data : DataFrame, Series, or xarray object with a ``time`` dimension
        Columns are named after model variables, or defined by `operator`. Times are numbers in the model's unit, or
        dates. NaN means not observed. Rows may come in any order.
    error_std : number, mapping by column, or table shaped like `data`
        The standard deviation of the observation errors.
    operator : mapping, optional
        Defines a column as a weighted sum of variables: ``{"total": {"u1": 1, "u2": 1}}``.
    error_correlation : matrix (column, column), optional
        The correlation of the errors within a row. It cannot be combined with localisation.

    Examples
    --------
    >>> obs = Observations(pd.DataFrame({"T": [0.3, np.nan, 0.5]}, index=[0, 1, 2]), error_std=0.1)
    >>> obs
    <Observations of T: 2 values in 3 rows, from 0 to 2>
    """

    def __init__(
        self,
        data: Any,
        error_std: Any,
        *,
        operator: Mapping[str, Mapping[str, float]] | None = None,
        error_correlation: Any = None,
    ) -> None:
        columns, labels, values = _table("data", data)
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise ValueError(f"Column {columns[column]!r} is infinite at {spell(labels[row])}. Use NaN for no value.")
        rows = Rows(labels, values, _errors(error_std, columns, labels, values))
        self._rows = _in_order(rows, columns)
        self._instruments = Instruments(_operator(operator, columns), _correlation(error_correlation, columns))

    @property
    def data(self) -> pd.DataFrame:
        """The values, over (time, column)."""
        return self._frame(self._rows.values)

    @property
    def error_std(self) -> pd.DataFrame:
        """The errors' standard deviations, shaped like `data`."""
        return self._frame(self._rows.error_std)

    @property
    def operator(self) -> dict[str, dict[str, float]]:
        """Each column's weights on the model's variables."""
        return {column: dict(weights) for column, weights in self._instruments.operator.items()}

    @property
    def error_correlation(self) -> np.ndarray | None:
        """The errors' correlation over (column, column), if they have one."""
        return None if self._instruments.correlation is None else self._instruments.correlation.copy()

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        rows = self._rows
        return (
            f"<Observations of {listed(self._instruments.operator)}: {np.isfinite(rows.values).sum():,} values in "
            f"{len(rows):,} rows, from {spell(rows.labels[0])} to {spell(rows.labels[-1])}>"
        )

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        index = pd.Index(self._rows.labels, name="time")
        return pd.DataFrame(values, index, list(self._instruments.operator), copy=True)

    def _with_rows(self, rows: Rows) -> "Observations":
        other = object.__new__(Observations)
        other._rows, other._instruments = rows, self._instruments
        return other


def require_observations(obs: Any) -> Observations:
    if not isinstance(obs, Observations):
        raise TypeError(f"obs is a {type(obs).__name__}. Wrap it as Observations(data, error_std).")
    return obs


def _table(name: str, data: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The columns, the time labels and the values."""
    if isinstance(data, xr.Dataset | xr.DataArray):
        data = record_from_xarray(name, data)
    if isinstance(data, pd.Series):
        if data.name is None:
            raise ValueError(f"{name} has no name. Name it after the variable that it measures, with .rename('T').")
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"{name} is a {type(data).__name__}. Give a DataFrame, a Series or an xarray object.")
    if "time" in data.columns and data.index.dtype.kind in "iu" and data.index.name is None:  # mere row numbers
        data = data.set_index("time")
    if data.empty:
        raise ValueError(f"{name} has {len(data)} rows and {data.shape[1]} columns. Give at least one of each.")
    columns = pd.Index([str(column) for column in data.columns])
    if columns.has_duplicates:
        raise ValueError(f"{name} has two columns named {columns[columns.duplicated()][0]!r}. Rename one.")
    for column, dtype in zip(columns, data.dtypes, strict=True):
        if dtype.kind not in "fiu":
            cells = data.iloc[:, columns.get_loc(column)].dropna()
            if len(cells) and pd.api.types.infer_dtype(cells) not in ("floating", "integer", "mixed-integer-float"):
                raise TypeError(
                    f"Column {column!r} holds {shown(cells.iloc[0])}. Convert it to numbers, or drop it. "
                    f"If it holds the times, use set_index({column!r})."
                )
    index = standard_dates(data.index) if isinstance(data.index, xr.CFTimeIndex) else data.index
    labels = as_labels(f"The times of {name}", index)
    if not np.isfinite(labels).all():
        raise ValueError(f"Row {np.argmin(np.isfinite(labels))} of {name} has no time. Drop it.")
    return list(columns), labels, np.array(data.to_numpy(float, na_value=np.nan), order="C")


def _errors(given: Any, columns: list[str], labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    if given is None or isinstance(given, str | bool):
        raise TypeError(f"error_std is {shown(given)}. Give a number, a mapping by column, or a table like the data.")
    given = keeping_labels(given)
    by_column = isinstance(given, pd.Series) and (
        set(map(str, given.index)) & set(columns) or (len(columns) > 1 and given.index.inferred_type == "string")
    )
    if by_column or (isinstance(given, Mapping) and not isinstance(given, xr.Dataset)):
        given = {str(column): value for column, value in given.items()}
        _require_columns("error_std", given, columns)
        errors = np.array([number(f"error_std of column {column!r}", given[column]) for column in columns])
    elif isinstance(given, pd.DataFrame | pd.Series) or "time" in getattr(given, "dims", ()):
        if getattr(given, "ndim", 2) == 1 and len(columns) == 1:
            given = given.rename(columns[0])
        names, times, errors = _table("error_std", given)
        _require_columns("error_std", names, columns)
        errors = errors[:, [names.index(column) for column in columns]]
        if times.dtype != labels.dtype or not np.array_equal(times, labels):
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
    bad = ~((table >= _ERROR_RANGE[0]) & (table <= _ERROR_RANGE[1]))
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


def _in_order(rows: Rows, columns: list[str]) -> Rows:
    """Sort the rows, and merge those that repeat a time without contradicting each other."""
    if (rows.labels[1:] > rows.labels[:-1]).all():
        return rows
    rows = rows[np.argsort(rows.labels, kind="stable")]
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
    return rows[np.delete(np.arange(len(rows)), repeats)]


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
