"""`read_table`: from a path to a frame with one sorted row for each time."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from .bulk import read_in_bulk
from .cells import read_text
from .files import first_bytes, opened
from .frame import build_frame
from .interpretation import interpret
from .netcdf import NETCDF_SIGNATURES, read_netcdf, variables_in
from .reading import Choices, Reading, Record, checked_overrides
from .refusals import suggestion
from .table import build_table, turned_table
from .workbook import read_sheet

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_SIGNATURES = {"xlsx": (b"PK\x03\x04",), "netcdf": NETCDF_SIGNATURES}
_UNREADABLE = {
    (b"\xd0\xcf\x11\xe0",): "This is an old xls workbook, or one with a password. Save it as plain xlsx or CSV.",
    (b"\x1f\x8b", b"\x1f\x9d", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"): "The file is compressed. Unpack it first.",
    (b"%PDF", b"PAR1", b"GRIB\x00"): "This is a PDF, Parquet or GRIB file. Export the table as CSV, xlsx or NetCDF.",
}
_TEXT_ONLY = ("encoding", "separator")
_CELLS_ONLY = ("decimal", "thousands", "header", "first_line", "last_line", "layout", "dayfirst", "first_year")

_NOT_FOR = {"text": ("sheet",), "xlsx": _TEXT_ONLY, "netcdf": ("sheet", "site", "weeks", *_TEXT_ONLY, *_CELLS_ONLY)}
PANDAS_KEYWORDS = {
    "sep": "separator",
    "delimiter": "separator",
    "na_values": "missing",
    "skiprows": "first_line",
    "skipfooter": "last_line",
    "usecols": "columns",
    "index_col": "time",
    "parse_dates": "time",
    "date_format": "time_format",
}


def _suggesting_keywords(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Answer an unknown keyword with the nearest known one, while the signature stays explicit."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        for keyword in kwargs:
            if keyword not in known:
                hint = suggestion(PANDAS_KEYWORDS.get(keyword, keyword), known[1:])
                raise TypeError(f"{function.__name__} has no override {keyword!r}. {hint}")
        return function(*args, **kwargs)

    return checked


@_suggesting_keywords
def read_table(
    path: str | os.PathLike[str],
    *,
    format: Literal["text", "xlsx", "netcdf"] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: str | None = None,
    member: str | int | None = None,
    sheet: str | int | None = None,
    header: int | Literal[False] | None = None,
    first_line: int | None = None,
    last_line: int | None = None,
    layout: Literal["columns", "grid", "rows"] | None = None,
    names: str | Sequence[str] | None = None,
    columns: str | int | Sequence[str | int] | None = None,
    time: str | int | Sequence[str | int] | Literal[False] | None = None,
    site: str | int | Sequence[str | int] | Literal[False] | None = None,
    time_format: str | None = None,
    weeks: Literal["iso", "cdc"] | None = None,
    dayfirst: bool | None = None,
    first_year: int | None = None,
    monthly: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """Read a record from delimited text, a year-by-month grid, an xlsx workbook or a NetCDF file.

    Whatever is left as None is inferred from the file's content. Lines, columns and sheets are counted from 1.

    Parameters
    ----------
    path : str or path-like
        A local file, which may be packed with gzip, bzip2, xz or zip.
    format : {"text", "xlsx", "netcdf"}, optional
    encoding : str, optional
        The text encoding, such as ``"cp1251"``.
    separator : str, optional
        The character between cells; ``" "`` stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
    thousands : {",", ".", " ", "'", ""}, optional
    member, sheet : str or int, optional
        The file in a zip archive, and the sheet of a workbook.
    header : int or False, optional
        The line that holds the names, or False if there is none.
    first_line, last_line : int, optional
        The first and last lines of data.
    layout : {"columns", "grid", "rows"}, optional
        A column for each series; a row for each year and a column for each month; or a row for each series.
    names : list of str, optional
        A name for every column of the file, times included. A grid takes one, and NetCDF one for each column read.
    columns : list of str or int, optional
        The columns, or NetCDF variables, to read.
    time : str, int, list or False, optional
        The time column; or ``[date, time of day]``; or ``[year, month, day, hour, minute, second]``, as far as the
        file has them. False numbers the rows from 0.
    site : str, int, list or False, optional
        The columns that tell the series of a long table apart.
    time_format : str, optional
        ``"number"``, ``"year"`` (whole or decimal), a `strptime` pattern, or units such as
        ``"days since 1899-12-30"``.
    weeks : {"iso", "cdc"}, optional
        Whether numbered weeks start on Monday, or on Sunday as in the MMWR.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    first_year : int, optional
        The earliest year that a two-digit year can mean.
    monthly : bool, optional
        Whether to move each date to the 1st of its month.
    missing : number, str or list, optional
        The missing-value marks, in place of the inferred numbers. Empty cells and words such as NaN always count.

    Returns
    -------
    pandas.DataFrame
        Shape (time, column), float64, with NaN where a value is missing. The sorted index ``time`` holds
        ``datetime64[us]`` dates or float64 numbers. ``attrs["reading"]`` says in sentences what was inferred, under
        the keys ``format``, ``encoding``, ``layout``, ``times``, ``missing`` and ``skipped``, as far as they apply.

    Raises
    ------
    ValueError
        If the file is ambiguous, damaged or too large. The message names the cause and the way out.
    TypeError
        If an override is unknown or has the wrong type.
    FileNotFoundError
        If there is no such file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "buoy.csv")
    ...     _ = path.write_text("Date;sst\\n15.01.2001;26,5\\n15.02.2001;-999\\n15.03.2001;27,25\\n")
    ...     frame = read_table(path)
    >>> frame["sst"].tolist()
    [26.5, nan, 27.25]
    >>> frame.attrs["reading"]["missing"]
    'Taken as missing: -999 (1 value).'
    """
    return read_file(path, locals())[0]


def read_file(
    path: str | os.PathLike[str],
    overrides: Mapping[str, Any],
    earlier: Choices | None = None,
    known: pd.DataFrame | None = None,
    *,
    as_lines: bool = False,
) -> tuple[pd.DataFrame, Reading]:
    """`read_table`, with its choices as data. A file that continues a record takes that one's choices and values.

    With `as_lines`, each line of data stays a row of its own, and times may repeat.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a path, not {type(path).__name__}.")
    reading = Reading(checked_overrides(overrides), earlier or Choices(), pd.DataFrame(known), as_lines)
    try:
        # Overflow and NaN in a file's numbers are dealt with by value, so NumPy's warnings would only be noise.
        with opened(path, reading) as stream, np.errstate(all="ignore"):
            file_format = _format_of(first_bytes(stream, 4096), reading)
            with suppress(ValueError):  # whatever is odd gets a second reading, which can name the line at fault
                if file_format == "text" and (record := read_in_bulk(stream, attempt := deepcopy(reading))):
                    return build_frame(record, attempt), attempt
            return build_frame(_read_record(first_bytes(stream), file_format, reading), reading), reading
    except ValueError as error:
        error.args = (f"{Path(path).name}: {error}",)
        raise


def _format_of(start: bytes, reading: Reading) -> str:
    """The first bytes tell the format, because extensions such as .dat, .data and .xls say little."""
    if not start.strip() and len(start) < 4096:
        raise ValueError("The file is empty. Download or export it again.")
    for signatures, message in _UNREADABLE.items():
        if start.startswith(signatures) and not reading.overrides.format:
            raise ValueError(message)
    evident = (name for name, signatures in _SIGNATURES.items() if start.startswith(signatures))
    file_format = reading.overrides.format or next(evident, "text")
    for key in _NOT_FOR[file_format]:
        if getattr(reading.overrides, key) is not None:
            raise ValueError(f"{key}= does not apply to a file in {file_format} format. Leave it out.")
    return file_format


def _read_record(content: bytes, file_format: str, reading: Reading) -> Record:
    if file_format == "netcdf":
        with variables_in(content) as variables:
            return read_netcdf(variables, reading)
    rows = read_text(content, reading) if file_format == "text" else read_sheet(content, reading)
    return interpret(turned_table(rows, reading) or build_table(rows, reading), reading)
