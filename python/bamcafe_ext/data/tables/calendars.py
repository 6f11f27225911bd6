"""Dates from numbers: their parts, packed digits, decimal years, and counts from an epoch in any calendar."""

import re

import numpy as np
from numpy.typing import ArrayLike

from bamcafe_ext.data.calendars import DATES, from_model_calendar

from .reading import Reading
from .refusals import OverridableError, quoted
from .words import time_role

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


def _month_phase(years: np.ndarray) -> float:
    """Where decimal years fall in their months, on average: 0 at the start, and 0.5 in the middle."""
    return float(np.angle(np.exp(24j * np.pi * years).mean()) / (2 * np.pi) + 0.15) % 1 - 0.15


def _months_of_decimal_years(years: np.ndarray, phase: float) -> np.ndarray | None:
    """Months since year zero, if every decimal year marks that point of a different month."""
    months = years * 12
    whole = np.rint(months - phase)
    # Two decimals of a year, and the months' unequal lengths, each move a stamp by up to 0.07 month.
    is_regular = np.abs(months - phase - whole).max() < 0.15
    return whole if is_regular and len(np.unique(whole)) == len(np.unique(years)) else None


def _from_decimal_years(years: np.ndarray, reading: Reading) -> np.ndarray:
    valid = (years >= 0) & (years < 9999)
    if not valid.all():
        return np.where(valid, assemble(np.floor(years)), _NO_DATE)
    # One row, or a few that are months apart, always look monthly.
    for phase in (reading.earlier.month_phase, _month_phase(years)) if reading.earlier.half_days is None else ():
        if phase is not None and (months := _months_of_decimal_years(years, phase)) is not None:
            reading.choices.month_phase = phase
            return month_starts(months)
    start = assemble(np.floor(years))
    days = (years % 1) * ((assemble(np.floor(years) + 1) - start) / np.timedelta64(1, "D"))
    # Rounded decimals would make a daily record uneven, so stamps near midnight or noon are put there.
    halves = np.rint(days * 2) / 2
    reading.choices.half_days = bool(np.abs(days - halves).max() < 0.03)
    if reading.choices.half_days and reading.earlier.half_days is not False:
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
            stamps = list(cftime.num2date(counts, units, calendar))
            reading.choices.within_months = len({(stamp.year, stamp.month) for stamp in stamps}) < len(set(stamps))
            dates = from_model_calendar(
                stamps, calendar, not (reading.choices.within_months or reading.earlier.within_months)
            )
            # A fraction of a day carries rounding error, which would make even steps uneven.
            seconds = (dates + np.timedelta64(500, "ms")).astype("datetime64[s]").astype(DATES)
            if np.abs(dates - seconds).max() < np.timedelta64(1, "ms") and len(set(seconds)) == len(set(dates)):
                dates = seconds
        if np.isnat(dates).any():
            raise ValueError("they leave the years 0 to 9999")
    except (ValueError, TypeError, ArithmeticError, LookupError, AttributeError) as error:
        raise OverridableError(
            f"The times cannot be read as {quoted(units)} in the {quoted(calendar)} calendar ({error}). "
            'Give the right units with time_format=, or keep the numbers with time_format="number".'
        ) from None
    reading.add("times", f"Counted in {quoted(units)}.")
    if calendar not in _REAL_CALENDARS:
        reading.add("times", f"Moved from the {quoted(calendar)} calendar to the standard one.")
    return dates


_SPREADSHEET_DAYS, _UNIX = "days since 1899-12-30", "seconds since 1970-01-01"
# Numbers outside these ranges are plainly not in the format of the earlier file.
_SIZES = {"number": (-np.inf, np.inf), "year": (0, 9999), _SPREADSHEET_DAYS: (2300, 80_000), _UNIX: (1e8, 5e9)}
_UNITS = re.compile(r"[a-z]{3,12} since \d[-\d:T ]*", re.IGNORECASE)
_LIKELY_YEARS = (1500, 2300)
_PACKED = {6: "YYYYMM", 8: "YYYYMMDD", 10: "YYYYMMDDhh", 12: "YYYYMMDDhhmm", 14: "YYYYMMDDhhmmss"}


def names_time_units(name: str) -> bool:
    return _UNITS.search(name) is not None


def interpret_numbers(numbers: np.ndarray, name: str, reading: Reading) -> np.ndarray:
    """Dates, or the numbers themselves. `name` is the column's heading, and the numbers are finite."""
    time_format = reading.overrides.time_format
    if time_format is None and (units := _UNITS.search(name)):
        time_format = units[0].strip()
    low, high = _SIZES.get(reading.earlier.time_format or "", (0, 0))
    if time_format is None and low < numbers.min() and numbers.max() < high:
        time_format = reading.earlier.time_format
    if time_format is None and time_role(name) != "step":
        if (dates := _packed_dates(numbers, name, reading)) is not None:
            return dates
        time_format = _likely_format(numbers, name)
    reading.choices.time_format = time_format or "number"
    if time_format == "year":
        reading.add("times", "Calendar years." if (numbers % 1 == 0).all() else "Decimal years.")
        return _from_decimal_years(numbers, reading)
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
        months = _months_of_decimal_years(numbers, _month_phase(numbers))
        is_calendar_step = months is not None and np.isin(np.diff(np.sort(months)), (1, 3)).any()
        if role == "date" or is_calendar_step or (numbers % 1 == 0).all():
            return "year"
    if (role == "date" or "stamp" in name.lower()) and low >= 1e8 and high < 5e12:
        return _UNIX if high < 5e9 else f"milli{_UNIX}"
    if len(numbers) > 2 and is_whole(numbers, -200_000, 80_000).all():
        days = np.datetime64("1899-12-30") + numbers.astype("int64")
        if (days == days.astype("datetime64[M]")).all():
            return _SPREADSHEET_DAYS
    if role == "date":
        if low >= 10_000 and high < 80_000:
            return _SPREADSHEET_DAYS
        raise OverridableError(
            f"Column {quoted(name)} holds numbers such as {numbers[0]:.15g}, which are no known form of date. Give "
            f'time_format="number", a pattern such as "%Y%m%d", or "{_SPREADSHEET_DAYS}" for spreadsheet serials.'
        )
    return None


def _packed_dates(numbers: np.ndarray, name: str, reading: Reading) -> np.ndarray | None:
    """Dates from numbers such as 195001, 19500131 and 1950.01."""
    hundredths = np.round(numbers * 100, 6)
    is_dotted = len(np.unique(hundredths % 100)) > 2 and (time_role(name) == "date" or np.ptp(numbers) > 0.5)
    if (is_dotted or reading.earlier.time_format == "YYYY.MM") and is_whole(hundredths % 100, 1, 12).all():
        numbers = hundredths
    digits = len(f"{numbers[0]:.0f}")
    if digits not in _PACKED or not is_whole(numbers, 10 ** (digits - 1), 10**digits - 1).all():
        return None
    years = numbers // 10 ** (digits - 4)
    dates = assemble(years, *(numbers // 10**place % 100 for place in range(digits - 6, -1, -2)))
    # A few failures are damaged dates, for the caller to report; more mean that these are not dates.
    if np.isnat(dates).mean() > 0.1 or not is_whole(years, *_LIKELY_YEARS).all():
        return None
    reading.choices.time_format = "YYYY.MM" if numbers is hundredths else _PACKED[digits]
    reading.add("times", f"Written as {reading.choices.time_format}.")
    return dates
