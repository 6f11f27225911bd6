"""Times that are written as one number: packed digits, decimal years, counts from an epoch, or a model's own time."""

import re
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bamcafe_ext.data.calendars import DATES, from_model_calendar

from .parts import assemble, blocks, is_whole, time_of_day
from .reading import Reading
from .refusals import OverridableError, quoted
from .spelling import time_role

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_UNITS = re.compile(
    r"\s*(\w+)\s+since\s+(-?\d{1,4})(?:-?(\d\d?))?(?:-?(\d\d?))?(?:$|[T_ ]\s*|(?=Z))(.*)", re.IGNORECASE
)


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
        return assemble(np.where(valid, np.floor(years), np.nan))
    # One row, or a few that are months apart, always look monthly.
    for phase in (reading.earlier.month_phase, _month_phase(years)) if reading.earlier.half_days is None else ():
        if phase is not None and (months := _months_of_decimal_years(years, phase)) is not None:
            reading.choices.month_phase = phase
            return assemble(months // 12, months % 12 + 1)
    start = assemble(np.floor(years))
    days = (years % 1) * ((assemble(np.floor(years) + 1) - start) / np.timedelta64(1, "D"))
    # Rounded decimals would make a daily record uneven, so stamps near midnight or noon are put there.
    halves = np.rint(days * 2) / 2
    reading.choices.half_days = bool(np.abs(days - halves).max() < 0.03)
    if reading.choices.half_days and reading.earlier.half_days is not False:
        days = halves
    return start + np.rint(days * 86400).astype("timedelta64[s]")


def from_counts(counts: np.ndarray, units: str, calendar: str, reading: Reading) -> np.ndarray:
    """Dates from numbers in CF units, such as "days since 1800-01-01"."""
    calendar = {"360": "360_day", "365": "noleap"}.get(calendar, calendar.lower())
    try:
        if not (parts := _UNITS.fullmatch(units)):
            raise ValueError("the date must be written as year-month-day")
        unit, year, month, day = parts[1].lower(), int(parts[2]), int(parts[3] or 1), int(parts[4] or 1)
        if unit.startswith(("month", "year")):  # cftime refuses these units, because their length varies
            months = year * 12 + month - 1 + np.floor(counts * (12 if unit.startswith("year") else 1) + 0.01)
            dates = assemble(months // 12, months % 12 + 1)
        else:
            # cftime passes over a time of day or a zone that it does not understand, so pandas reads those.
            clock = pd.Timestamp(f"2000-01-01 {'' if parts[5][:1].isdigit() else '00:00'}{parts[5]}")
            lead = (clock.tz_convert(None) if clock.tz else clock) - pd.Timestamp("2000-01-01")
            dates = _count_from(counts, f"{unit} since {year:04}-{month}-{day}", lead, calendar, reading)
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


def _count_from(counts: np.ndarray, units: str, lead: Any, calendar: str, reading: Reading) -> np.ndarray:
    import cftime

    origin, unit, lowest, highest = cftime.num2date([0, 1, counts.min(), counts.max()], units, calendar)
    if calendar in _REAL_CALENDARS and 1582 < lowest.year <= highest.year <= 9999:
        first = from_model_calendar([lowest], calendar, monthly=False) + lead.to_timedelta64().astype("m8[us]")
        dates, least = np.empty(len(counts), DATES), np.longdouble(counts.min())
        for rows in blocks(len(counts)):
            elapsed = (counts[rows] - least) * ((unit - origin) / np.timedelta64(1, "us").item())
            dates[rows] = first + (elapsed + 0.5).astype("int64").astype("m8[us]")
    else:
        stamps = [stamp + lead.to_pytimedelta() for stamp in cftime.num2date(counts, units, calendar)]
        reading.choices.within_months = len({(stamp.year, stamp.month) for stamp in stamps}) < len(set(stamps))
        is_monthly = not (reading.choices.within_months or reading.earlier.within_months)
        dates = from_model_calendar(stamps, calendar, is_monthly)
    # A fraction of a day carries rounding error, which would make even steps uneven.
    if (counts == np.floor(counts)).all():
        return dates
    seconds = (dates + np.timedelta64(500, "ms")).astype("datetime64[s]").astype(DATES)
    is_near = np.abs(dates - seconds).max() < np.timedelta64(1, "ms")
    return seconds if is_near and len(np.unique(seconds)) == len(np.unique(dates)) else dates


_SPREADSHEET_DAYS, _UNIX = "days since 1899-12-30", "seconds since 1970-01-01"
# Numbers outside these ranges are plainly not in the format of the earlier file.
_SIZES = {"number": (-np.inf, np.inf), "year": (0, 9999), _SPREADSHEET_DAYS: (2300, 80_000), _UNIX: (1e8, 5e9)}
TIME_UNITS = re.compile(r"[a-z]{3,12} since \d[-+.\d:T ]*", re.IGNORECASE)
_LIKELY_YEARS = (1500, 2300)
_PACKED = {6: "YYYYMM", 8: "YYYYMMDD", 10: "YYYYMMDDhh", 12: "YYYYMMDDhhmm", 14: "YYYYMMDDhhmmss"}


def interpret_numbers(numbers: np.ndarray, name: str, reading: Reading) -> np.ndarray:
    """Dates, or the numbers themselves. `name` is the column's heading, and the numbers are finite."""
    time_format = reading.overrides.time_format
    if time_format is None and (units := TIME_UNITS.search(name)):
        time_format = units[0].strip()
    low, high = _SIZES.get(reading.earlier.time_format or "", (0, 0))
    if time_format is None and low < numbers.min() and numbers.max() < high:
        time_format = reading.earlier.time_format
    if time_format is None and time_role(name) != "step":
        if (dates := _from_packed(numbers, name, reading)) is not None:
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
    if (role == "date" or "stamp" in name.lower()) and low >= 1e8 and high < 5e12 and not low < 5e9 <= high:
        return _UNIX if high < 5e9 else f"milli{_UNIX}"
    if len(numbers) > 2 and is_whole(numbers, -200_000, 80_000).all():
        days = np.datetime64("1899-12-30") + numbers.astype("timedelta64[D]")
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


def packed_dates(numbers: np.ndarray) -> np.ndarray | None:
    """Dates from numbers such as 195001 and 19500131, if that is what they are."""
    if (digits := len(f"{numbers[len(numbers) // 2]:.0f}")) not in _PACKED:
        return None
    dates = np.empty(len(numbers), DATES)
    for rows in blocks(len(numbers)):
        is_likely = is_whole(numbers[rows], *(year * 10 ** (digits - 4) for year in (1500, 2301)))
        heads = [np.where(is_likely, numbers[rows], 0).astype(int) // 10**place for place in range(digits - 4, -1, -2)]
        month, *finer = (head - 100 * before for before, head in pairwise(heads))
        dates[rows] = assemble(heads[0], month, *finer[:1]) + time_of_day(*finer[1:] or [0])
    # A few failures are damaged dates, for the caller to report; more mean that these are not dates.
    return dates if np.isnat(dates).mean() <= 0.1 else None


def _from_packed(numbers: np.ndarray, name: str, reading: Reading) -> np.ndarray | None:
    """The same, or from numbers such as 1950.01."""
    spelling = _PACKED.get(len(f"{numbers[len(numbers) // 2]:.0f}"))
    if _LIKELY_YEARS[0] < numbers.min() <= numbers.max() < _LIKELY_YEARS[1] + 1:
        hundredths = np.round(numbers * 100, 6)
        is_dotted = len(np.unique(hundredths % 100)) > 2 and (time_role(name) == "date" or np.ptp(numbers) > 0.5)
        if (is_dotted or reading.earlier.time_format == "YYYY.MM") and is_whole(hundredths % 100, 1, 12).all():
            numbers, spelling = hundredths, "YYYY.MM"
    dates = None if packed_dates(numbers[:: len(numbers) // 1000 + 1]) is None else packed_dates(numbers)
    if dates is not None:
        reading.choices.time_format = spelling
        reading.add("times", f"Written as {spelling}.")
    elif spelling == "YYYYMM" and is_whole(numbers, 180_000, 220_000).all() and is_whole(numbers % 100, 1, 53).all():
        raise OverridableError(
            f"Column {quoted(name)} holds numbers such as {numbers[(numbers % 100).argmax()]:.0f}, which may be a year "
            'and a week. Give weeks="iso" or weeks="cdc", or keep the numbers with time_format="number".'
        )
    return dates
