"""`read_table`: from a path to a frame with one sorted row for each time."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from .cells import read_text
from .dates import DATES
from .interpretation import interpret
from .missing import blank_marks
from .netcdf import read_netcdf, variables_in
from .reading import Choices, Reading, Record, checked_overrides
from .refusals import FILE_BYTES, OverridableError, counted, quoted, suggestion
from .table import build_table
from .workbook import read_sheet

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_SIGNATURES = {"xlsx": (b"PK\x03\x04",), "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")}
_UNREADABLE = {
    (b"\xd0\xcf\x11\xe0",): "This is an old xls workbook, or one with a password. Save it as plain xlsx or CSV.",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"): "The file is compressed. Unpack it first.",
    (b"%PDF", b"PAR1", b"GRIB\x00"): "This is a PDF, Parquet or GRIB file. Export the table as CSV, xlsx or NetCDF.",
}
_TEXT_ONLY = ("encoding", "separator")
_CELLS_ONLY = ("decimal", "thousands", "header", "first_line", "last_line", "layout", "dayfirst", "first_year")
_NOT_FOR = {"text": ("sheet",), "xlsx": _TEXT_ONLY, "netcdf": ("sheet", *_TEXT_ONLY, *_CELLS_ONLY)}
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
    sheet: str | int | None = None,
    header: int | Literal[False] | None = None,
    first_line: int | None = None,
    last_line: int | None = None,
    layout: Literal["columns", "grid"] | None = None,
    names: str | Sequence[str] | None = None,
    columns: str | int | Sequence[str | int] | None = None,
    time: str | int | Sequence[str | int] | Literal[False] | None = None,
    time_format: str | None = None,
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
        A local file.
    format : {"text", "xlsx", "netcdf"}, optional
    encoding : str, optional
        The text encoding, such as ``"cp1251"``.
    separator : str, optional
        The character between cells; ``" "`` stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
    thousands : {",", ".", " ", "'", ""}, optional
    sheet : str or int, optional
        The sheet of a workbook.
    header : int or False, optional
        The line that holds the names, or False if there is none.
    first_line, last_line : int, optional
        The first and last lines of data.
    layout : {"columns", "grid"}, optional
        A column for each variable, or a row for each year and a column for each month.
    names : list of str, optional
        A name for every column of the file, times included. A grid takes one, and NetCDF one for each column read.
    columns : list of str or int, optional
        The columns, or NetCDF variables, to read.
    time : str, int, list or False, optional
        The time column; or ``[date, time of day]``; or ``[year, month, day, hour, minute, second]``, as far as the
        file has them. False numbers the rows from 0.
    time_format : str, optional
        ``"number"``, ``"year"`` (whole or decimal), a `strptime` pattern, or units such as
        ``"days since 1899-12-30"``.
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
) -> tuple[pd.DataFrame, Reading]:
    """`read_table`, with its choices as data. A file that continues a record takes that one's choices and values."""
    reading = Reading(checked_overrides(overrides), earlier or Choices(), pd.DataFrame(known))
    content = _load(path)
    try:
        # Overflow and NaN in a file's numbers are dealt with by value, so NumPy's warnings would only be noise.
        with np.errstate(all="ignore"):
            record = _read_record(content, reading)
            blank_marks(record, reading)
            frame = _build_frame(record, reading)
    except ValueError as error:
        error.args = (f"{Path(path).name}: {error}",)
        raise
    frame.attrs["reading"] = reading.account()
    return frame, reading


def _load(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a path, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))  # noqa: PTH111, as Path.expanduser raises for a name such as ~$book.xlsx
    try:
        FILE_BYTES.check(file.stat().st_size)
        with file.open("rb") as stream:
            content = stream.read(FILE_BYTES.most + 1)  # a pipe has no size to check beforehand
    except (FileNotFoundError, NotADirectoryError):
        remedy = "Download it first." if "://" in str(path) else "Check the name and the folder."
        raise FileNotFoundError(f"There is no file {str(path)!r}. {remedy}") from None
    except OSError as error:
        raise ValueError(f"{str(path)!r} cannot be read ({error.strerror}). Give a readable file.") from None
    FILE_BYTES.check(len(content))
    return content


def _read_record(content: bytes, reading: Reading) -> Record:
    if not content.strip():
        raise ValueError("The file is empty. Download or export it again.")
    # The first bytes tell the format, because extensions such as .dat, .data and .xls say little.
    for signatures, message in _UNREADABLE.items():
        if content.startswith(signatures) and not reading.overrides.format:
            raise ValueError(message)
    evident = (name for name, signatures in _SIGNATURES.items() if content.startswith(signatures))
    file_format = reading.overrides.format or next(evident, "text")
    for key in _NOT_FOR[file_format]:
        if getattr(reading.overrides, key) is not None:
            raise ValueError(f"{key}= does not apply to a file in {file_format} format. Leave it out.")
    if file_format == "netcdf":
        with variables_in(content) as variables:
            return read_netcdf(variables, reading)
    rows = read_text(content, reading) if file_format == "text" else read_sheet(content, reading)
    return interpret(build_table(rows, reading), reading)


def _build_frame(record: Record, reading: Reading) -> pd.DataFrame:
    times, monthly = record.times, reading.overrides.monthly
    if times.dtype.kind == "M":
        times = _to_month_starts(times.astype(DATES), monthly, reading)
    elif monthly:
        raise ValueError("monthly=True needs dates, but the times are plain numbers. Give time_format= as well.")
    if (times[1:] < times[:-1]).any():
        reading.add("times", "The rows were sorted by time.")
    frame = pd.DataFrame(record.columns, index=pd.Index(times, name="time"), dtype="float64")
    if frame.index.has_duplicates:
        frame = _merge_repeats(frame, record.lines, reading)
    frame = frame.sort_index()
    first, last = (_label(time) for time in frame.index.to_numpy()[[0, -1]])
    reading.add("times", f"{counted(len(frame), 'row')} from {first} to {last}.")
    return frame


def _label(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto")).replace("T", " ")
    return f"{time:.12g}"


def _to_month_starts(times: np.ndarray, monthly: bool | None, reading: Reading) -> np.ndarray:
    months = times.astype("datetime64[M]")
    if monthly is None and reading.earlier.monthly is not None:
        monthly = reading.earlier.monthly and len(np.unique(months)) == len(np.unique(times))
    if monthly is None:
        days = (times - months) // np.timedelta64(1, "D") + 1
        # The middle of a month falls on the 14th to the 17th, and its end on the 28th to the 31st.
        is_one_stamp = any(((days >= low) & (days <= high)).all() for low, high in ((1, 1), (14, 17), (28, 31)))
        monthly = is_one_stamp and 1 < len(np.unique(months)) == len(np.unique(times))
    reading.choices.monthly = bool(monthly)
    if not monthly:
        return times
    if (months != times).any():
        reading.add("times", "Monthly stamps were moved to the 1st of the month.")
    return months.astype(DATES)


def _merge_repeats(frame: pd.DataFrame, lines: np.ndarray | None, reading: Reading) -> pd.DataFrame:
    by_time = frame.groupby(level="time")
    low, high = by_time.min(), by_time.max()
    conflicts = np.argwhere((low < high).to_numpy())
    if conflicts.size:
        row, column = conflicts[0]
        time, values = low.index.to_numpy()[row], frame.iloc[:, column].to_numpy()
        rows = np.flatnonzero(frame.index.to_numpy() == time)
        first, second = sorted(rows[[np.nanargmin(values[rows]), np.nanargmax(values[rows])]])
        where = "" if lines is None else f" on lines {lines[first]} and {lines[second]}"
        raise OverridableError(
            f"The time {_label(time)} is repeated{where}, with different values of {quoted(frame.columns[column])} "
            f"({values[first]:.15g} and {values[second]:.15g}). Keep one row for each time, or name all the columns "
            "that make up the time with time=[...]."
        )
    reading.add("times", f"Merged {counted(len(frame) - len(low), 'repeated row')} whose values agree.")
    return low
