"""What one column of numbers means as times: years, packed dates, counts from an epoch, or model time."""

import re

import numpy as np

from .calendars import assemble, from_counts, from_decimal_years, is_whole, months_of_decimal_years
from .messages import Reading, quoted
from .words import time_role

_SPREADSHEET_DAYS = "days since 1899-12-30"
_UNITS = re.compile(r"[a-z]{3,12} since \d[-\d:T ]*", re.IGNORECASE)
_LIKELY_YEARS = (1500, 2300)
_PACKED = {6: "YYYYMM", 8: "YYYYMMDD", 10: "YYYYMMDDhh", 12: "YYYYMMDDhhmm", 14: "YYYYMMDDhhmmss"}


def names_time_units(name: str) -> bool:
    return _UNITS.search(name) is not None


def interpret_numbers(numbers: np.ndarray, name: str, time_format: str | None, reading: Reading) -> np.ndarray:
    """Dates, or the numbers themselves. `name` is the column's heading, and the numbers are finite."""
    if time_format is None and (units := _UNITS.search(name)):
        time_format = units[0].strip()
    if time_format is None and time_role(name) != "step":
        if (dates := _packed_dates(numbers, name, reading)) is not None:
            return dates
        time_format = _likely_format(numbers, name)
    if time_format == "year":
        reading.add("times", "Calendar years." if (numbers % 1 == 0).all() else "Decimal years.")
        return from_decimal_years(numbers)
    if time_format not in (None, "number"):
        return from_counts(numbers, str(time_format), "proleptic_gregorian", reading)
    reading.add("times", "Plain numbers, in the model's unit of time.")
    return numbers


def _likely_format(numbers: np.ndarray, name: str) -> str | None:
    role, low, high = time_role(name), numbers.min(), numbers.max()
    if role in ("year", "decimal year"):
        return "year" if low >= 1 and 1000 <= high < 9999 else None  # a model's years 0, 1, 2 are not dates
    if role not in (None, "date", "time") or re.search(r"[(\[](?!y|utc)", name, re.IGNORECASE):
        return None  # it has a unit of its own, as in "time (s)"
    if _LIKELY_YEARS[0] <= low and high <= _LIKELY_YEARS[1]:
        months = months_of_decimal_years(numbers)
        is_calendar_step = months is not None and np.isin(np.diff(np.sort(months)), (1, 3)).any()
        if role == "date" or is_calendar_step or (numbers % 1 == 0).all():
            return "year"
    if (role == "date" or "stamp" in name.lower()) and low >= 1e8 and high < 5e12:
        return "seconds since 1970-01-01" if high < 5e9 else "milliseconds since 1970-01-01"
    if len(numbers) > 2 and is_whole(numbers, -200_000, 80_000).all():
        days = np.datetime64("1899-12-30") + numbers.astype("int64")
        if (days == days.astype("datetime64[M]")).all():
            return _SPREADSHEET_DAYS
    if role == "date":
        if low >= 10_000 and high < 80_000:
            return _SPREADSHEET_DAYS
        raise ValueError(
            f"Column {quoted(name)} holds numbers such as {numbers[0]:.15g}, which are no known form of date. Give "
            f'time_format="number", a pattern such as "%Y%m%d", or "{_SPREADSHEET_DAYS}" for spreadsheet serials.'
        )
    return None


def _packed_dates(numbers: np.ndarray, name: str, reading: Reading) -> np.ndarray | None:
    """Dates from numbers such as 195001, 19500131 and 1950.01."""
    hundredths = np.round(numbers * 100, 6)
    is_dotted = is_whole(hundredths % 100, 1, 12).all() and len(np.unique(hundredths % 100)) > 2
    if is_dotted and (time_role(name) == "date" or np.ptp(numbers) > 0.5):
        numbers = hundredths
    digits = len(f"{numbers[0]:.0f}")
    if digits not in _PACKED or not is_whole(numbers, 10 ** (digits - 1), 10**digits - 1).all():
        return None
    years = numbers // 10 ** (digits - 4)
    dates = assemble(years, *(numbers // 10**place % 100 for place in range(digits - 6, -1, -2)))
    # A few failures are damaged dates, for the caller to report; more mean that these are not dates.
    if np.isnat(dates).mean() > 0.1 or not is_whole(years, *_LIKELY_YEARS).all():
        return None
    reading.add("times", f"Written as {'YYYY.MM' if numbers is hundredths else _PACKED[digits]}.")
    return dates
