"""Values and tables as text: for a reader, and as CSV in which no name can act as a formula."""

import datetime
import math
import re
from collections.abc import Mapping
from numbers import Integral, Number, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext.data.clock import Clock

MISSING = "–"

# Where a spreadsheet may start a cell: depending on its locale, it also splits at semicolons and tabs.
_FORMULA_START = re.compile(r"""(?:^|(?<=[;\t\n]))(?=[\s"]*[=+\-@＝＋－＠])""")


class Column(NamedTuple):
    heading: str
    cells: list[str]
    numeric: bool
    is_index: bool


def format_table(frame: pd.DataFrame, digits: int = 3) -> list[Column]:
    """The columns of `frame` as text, after the levels of its index unless that only counts the rows."""
    counts_rows = frame.index.name is None and frame.index.dtype.kind in "iu"
    levels = [] if counts_rows else [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [_column(level.name, pd.Series(level), digits=8, is_index=True) for level in levels]
    return columns + [_column(name, values, digits, is_index=False) for name, values in frame.items()]


def format_value(value: Any, digits: int = 4) -> str:
    """One value: a number, a date, a list, a mapping or text."""
    if isinstance(value, np.ndarray):
        value = list(value) if value.ndim else value[()]
    if isinstance(value, Mapping):
        return ", ".join(f"{name} = {format_value(item, digits)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(format_value(item, digits) for item in value)
    if pd.isna(value) is True or pd.isna(value) is np.True_:
        return MISSING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return _signed(str(value))
    if isinstance(value, Real):
        number = float(value)
        # A short decimal, such as the time 410.05, is a label that rounding would make wrong.
        exact = abs(number) < 1e9 and number == round(number, 2)
        return _signed(f"{number:.{12 if exact else digits}g}")
    if isinstance(value, datetime.datetime | np.datetime64):
        return str(pd.Timestamp(value).isoformat(" ", "seconds")).removesuffix(" 00:00:00")
    return str(value)


def spell_times(labels: np.ndarray, clock: Clock) -> list[str]:
    """In a monthly record, a stamp stands for its month."""
    return [str(label.astype("datetime64[M]")) if clock.day else clock.spell(label) for label in labels]


def numbers(values: np.ndarray, spread: float) -> list[str]:
    """Each value to about a hundredth of `spread`."""
    size = float(np.abs(values).max())
    last = math.floor(math.log10(max(spread, 1e-9 * size) or 1) - 1.5)  # the place of the last digit
    if last >= -6 and size < 1e7:
        texts = [f"{value:z.{max(-last, 0)}f}" for value in values]
    else:
        texts = [f"{value:.{max(math.floor(math.log10(size or 1e-300)) - last, 1)}e}" for value in values]
    return [_signed(text) for text in texts]


def chance(probability: float) -> str:
    """An ensemble cannot tell a rare event from an impossible one."""
    return "<1%" if probability < 0.005 else ">99%" if probability >= 0.995 else f"{probability:.0%}"


def spelled(values: Mapping[str, float] | xr.DataArray, form: str = "z.2f") -> str:
    """Values by name, such as ``sp 1.26, 1lyr 1.71``."""
    items = values.to_series().items() if isinstance(values, xr.DataArray) else values.items()
    return ", ".join(f"{name} {_signed(format(value, form))}" for name, value in items)


def thinned(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """At most `most` rows: the first, the last, and round numbers between."""
    if (count := len(table)) <= most:
        return table
    strides = (factor * 10**power for power in range(9) for factor in (1, 2, 5))
    stride = next((each for each in strides if 1 + -(-count // each) <= most), count)
    return table.iloc[np.unique([0, *range(stride - 1, count, stride), count - 1])]


def csv_text(frame: pd.DataFrame, *, index: bool = False) -> str:
    """`frame` as CSV, with an apostrophe before any text that a spreadsheet would run. Numbers keep every digit.

    Examples
    --------
    >>> print(csv_text(pd.DataFrame({"variable": ["=1+1"], "mean": [-0.5]})), end="")
    variable,mean
    '=1+1,-0.5
    """
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_inert))
    safe.index, safe.columns = _inert_labels(frame.index), _inert_labels(frame.columns)
    return str(safe.to_csv(index=index, lineterminator="\n"))


def _column(name: Any, values: pd.Series, digits: int, is_index: bool) -> Column:
    parts = name if isinstance(name, tuple) else [name]
    heading = " ".join(format_value(part) for part in parts if part is not None).strip()
    decimals = _decimals(values.to_numpy(float, na_value=np.nan), digits) if values.dtype.kind == "f" else None
    if decimals is None:
        cells = [format_value(value, digits) for value in values]
    else:
        cells = [MISSING if pd.isna(value) else _signed(f"{value:z.{decimals}f}") for value in values]
    return Column(heading, cells, values.infer_objects().dtype.kind in "fiu", is_index)


def _decimals(values: np.ndarray, digits: int) -> int | None:
    """One number of decimals that suits a whole column, or None if its values are too unlike for that."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or not 1e-3 <= sizes.max() < 1e7:
        return None
    for decimals in range(3):
        if np.allclose(sizes, sizes.round(decimals), rtol=1e-12, atol=0):
            return decimals
    decimals = max(0, digits - 1 - int(np.floor(np.log10(sizes.max()))))
    return None if decimals < 2 and sizes.min() < 10.0 ** (1 - decimals) else decimals


def _signed(number: str) -> str:
    return number.replace("-", "−")


def _inert(value: Any) -> Any:
    if isinstance(value, Number | datetime.date) or value is None or value is pd.NA:
        return value
    # The CSV writer quotes a line feed, but may let a bare carriage return split the row.
    return _FORMULA_START.sub("'", re.sub(r"\r\n?", "\n", str(value)))


def _inert_labels(labels: pd.Index) -> pd.Index:
    levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
    levels = [level.map(_inert).rename(_inert(level.name)) for level in levels]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
