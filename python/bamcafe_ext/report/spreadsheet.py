"""CSV text in which no name can act as a formula."""

import datetime
import re
from numbers import Number
from typing import Any

import pandas as pd

# Where a spreadsheet may start a cell: depending on its locale, it also splits at semicolons and tabs.
_FORMULA_START = re.compile(r"""(?:^|(?<=[;\t\n]))(?=[\s"]*[=+\-@＝＋－＠])""")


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


def _inert(value: Any) -> Any:
    if isinstance(value, Number | datetime.date) or value is None or value is pd.NA:
        return value
    # The CSV writer quotes a line feed, but may let a bare carriage return split the row.
    return _FORMULA_START.sub("'", re.sub(r"\r\n?", "\n", str(value)))


def _inert_labels(labels: pd.Index) -> pd.Index:
    levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
    levels = [level.map(_inert).rename(_inert(level.name)) for level in levels]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
