"""Calendar arithmetic: dates from their parts, from decimal years, from counts, and from model calendars."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .messages import Reading, quoted

DATES = np.dtype("datetime64[us]")  # nanoseconds reach back only to 1678
_NO_DATE = np.datetime64("NaT", "us")
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def is_whole(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (values >= low) & (values <= high) & (values == np.floor(values))


def _microseconds(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1e6).astype("int64").astype("timedelta64[us]")


def month_starts(months_since_year_zero: np.ndarray) -> np.ndarray:
    return (months_since_year_zero - 1970 * 12).astype("int64").astype("datetime64[M]").astype(DATES)


def days_in_month(year: np.ndarray, month: np.ndarray) -> np.ndarray:
    months = year * 12 + month - 1
    return (month_starts(months + 1) - month_starts(months)) // np.timedelta64(1, "D")


def assemble(
    year: ArrayLike,
    month: ArrayLike = 1,
    day: ArrayLike = 1,
    hour: ArrayLike = 0,
    minute: ArrayLike = 0,
    second: ArrayLike = 0,
) -> np.ndarray:
    """Dates from their parts, with NaT where the parts make no date."""
    parts = np.array(np.broadcast_arrays(year, month, day, hour, minute, second), dtype=float)
    valid = (parts[5] >= 0) & (parts[5] < 61)
    for part, bounds in zip(parts, [(0, 9999), (1, 12), (1, 31), (0, 24), (0, 59)], strict=False):
        valid &= is_whole(part, *bounds)
    years, months, days, hours, minutes, seconds = np.where(valid, parts, 1)
    valid &= days <= days_in_month(years, months)
    elapsed = (((days - 1) * 24 + hours) * 60 + minutes) * 60 + seconds
    return np.where(valid, month_starts(years * 12 + months - 1) + _microseconds(elapsed), _NO_DATE)


def months_of_decimal_years(years: np.ndarray) -> np.ndarray | None:
    """Months since year zero, if every decimal year marks the same point of a different month."""
    months = years * 12
    phase = np.angle(np.exp(2j * np.pi * months).mean()) / (2 * np.pi)  # 0 at the start of a month, ±0.5 mid-month
    if phase < -0.15:
        phase += 1
    whole = np.rint(months - phase)
    # Two decimals of a year, and the months' unequal lengths, each move a stamp by up to 0.07 month.
    is_regular = np.abs(months - phase - whole).max() < 0.15
    return whole if is_regular and len(np.unique(whole)) == len(np.unique(years)) else None


def from_decimal_years(years: np.ndarray) -> np.ndarray:
    valid = (years >= 0) & (years < 9999)
    if not valid.all():
        return np.where(valid, assemble(np.floor(years)), _NO_DATE)
    if (months := months_of_decimal_years(years)) is not None:
        return month_starts(months)
    start = assemble(np.floor(years))
    days = (years % 1) * ((assemble(np.floor(years) + 1) - start) / np.timedelta64(1, "D"))
    # Rounded decimals would make a daily record uneven, so stamps near midnight or noon are put there.
    halves = np.rint(days * 2) / 2
    if np.abs(days - halves).max() < 0.03:
        days = halves
    return start + _microseconds(np.rint(days * 86400))


def from_counts(counts: np.ndarray, units: str, calendar: str, reading: Reading) -> np.ndarray:
    """Dates from numbers in CF units, such as "days since 1800-01-01"."""
    import cftime

    calendar = {"360": "360_day", "365": "noleap"}.get(calendar, calendar.lower())
    try:
        if start := re.match(r"\s*(month|year)s? since (\d{1,4})(?:-(\d\d?))?", units, re.IGNORECASE):
            # cftime refuses these units, because their length varies.
            elapsed = np.floor(counts * (12 if start[1].lower() == "year" else 1) + 0.01)
            months = int(start[2]) * 12 + int(start[3] or 1) - 1 + elapsed
            dates = assemble(months // 12, months % 12 + 1)
        else:
            dates = _standard(cftime.num2date(counts, units, calendar), calendar)
            # A fraction of a day carries rounding error, which would make even steps uneven.
            seconds = (dates + np.timedelta64(500, "ms")).astype("datetime64[s]").astype(DATES)
            if np.abs(dates - seconds).max() < np.timedelta64(1, "ms") and len(set(seconds)) == len(set(dates)):
                dates = seconds
        if np.isnat(dates).any():
            raise ValueError("they leave the years 0 to 9999")
    except (ValueError, TypeError, ArithmeticError, LookupError, AttributeError) as error:
        raise ValueError(
            f"The times cannot be read as {quoted(units)} in the {quoted(calendar)} calendar ({error}). "
            'Give the right units with time_format=, or keep the numbers with time_format="number".'
        ) from None
    reading.add("times", f"Counted in {quoted(units)}.")
    if calendar not in _REAL_CALENDARS:
        reading.add("times", f"Moved from the {quoted(calendar)} calendar to the standard one.")
    return dates


def standard_dates(index: xr.CFTimeIndex) -> pd.DatetimeIndex:
    """Convert dates of a model calendar, such as ``noleap`` or ``360_day``, to ordinary dates.

    Dates keep their year, month, day and time. The exception is the ``360_day`` calendar. With at most one date in a
    month, its 30th becomes the month's last day. With more, its days are spread over the real year, which leaves
    five or six days without a row.

    Parameters
    ----------
    index : xarray.CFTimeIndex
        Dates in the years 0 to 9999.

    Returns
    -------
    pandas.DatetimeIndex
        The same length, order and name, with a resolution of microseconds.

    Raises
    ------
    ValueError
        If a date has no counterpart, such as 29 February 2001 in a daily ``all_leap`` record.

    Examples
    --------
    >>> import xarray as xr
    >>> index = xr.date_range("2001-01-30", periods=2, freq="ME", calendar="360_day", use_cftime=True)
    >>> standard_dates(index).strftime("%Y-%m-%d").tolist()
    ['2001-01-31', '2001-02-28']
    """
    if not isinstance(index, xr.CFTimeIndex):
        raise TypeError(f"index must be an xarray.CFTimeIndex, not {type(index).__name__}.")
    return pd.DatetimeIndex(_standard(index, index[0].calendar if len(index) else "standard"), name=index.name)


def _standard(stamps: Iterable[Any], calendar: str) -> np.ndarray:
    stamps = list(stamps)
    parts = [(s.year, s.month, s.day, s.hour, s.minute, s.second + s.microsecond / 1e6) for s in stamps]
    year, month, day, *clock = np.array(parts, dtype=float).reshape(-1, 6).T
    if len({part[:2] for part in parts}) == len(set(parts)):
        last = days_in_month(year, month)
        day = np.where((day == 30) & (calendar == "360_day"), last, np.minimum(day, last))
        dates = assemble(year, month, day, *clock)
    elif calendar == "360_day":
        year_length = 337 + days_in_month(year, np.full_like(year, 2))
        days = ((month - 1) * 30 + day - 1) * year_length // 360
        dates = assemble(year, 1, 1, *clock) + _microseconds(days * 86400)
    else:
        dates = assemble(year, month, day, *clock)
    if np.isnat(dates).any():
        raise ValueError(
            f"{stamps[np.isnat(dates).argmax()]} of the {calendar} calendar is not a standard date in the years "
            "0 to 9999. Drop such rows, or use numbers as times."
        )
    return dates
