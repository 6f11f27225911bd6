"""Values and tables as the text that a reader sees."""

import datetime
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

MISSING = "–"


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


def _column(name: Any, values: pd.Series, digits: int, is_index: bool) -> Column:
    parts = name if isinstance(name, tuple) else [name]
    heading = " ".join(format_value(part) for part in parts if part is not None).strip()
    decimals = _decimals(values.to_numpy(float, na_value=np.nan), digits) if values.dtype.kind == "f" else None
    if decimals is None:
        cells = [format_value(value, digits) for value in values]
    else:
        cells = [MISSING if pd.isna(value) else _signed(f"{value:z.{decimals}f}") for value in values]
    return Column(heading, cells, values.dtype.kind in "fiu", is_index)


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
