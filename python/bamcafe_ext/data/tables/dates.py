"""Dates as people spell them, and from numbers: parts, packed digits, decimal years, and counts from an epoch."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bamcafe_ext.data.calendars import DATES, from_model_calendar

from .reading import Reading
from .refusals import OUTSIDE_HINT, OverridableError, quoted
from .spelling import month_number, time_role

_ZONE = r"\s*(?:(?P<utc>Z|UTC|GMT)|(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>\d\d)(?::?(?P<minutes>\d\d))?)?"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?" + _ZONE
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
_TRAILING_CLOCK = re.compile(rf"(?:T|_|,?\s+){_CLOCK}$", re.IGNORECASE)
_SHORT_CLOCK = re.compile(r"(?<=\d\d)T(\d\d)(\d\d)?(\d\d)?(?=Z?$)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b", re.IGNORECASE)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)

_NAME, _GAP = r"(?P<name>[^\W\d_]{3,10})", r"[-/., ]*"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})(?:[-/.年_]|-?M)(?P<month>\d\d?)(?:[-/.月_](?P<day>\d\d?)日?|月)?",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR}",
        r"(?P<month>\d\d?)[-/.](?P<year>\d{4})",
        rf"(?P<year>\d{{4}}){_GAP}{_NAME}(?:{_GAP}(?P<day>\d\d?))?",
        rf"(?:(?P<day>\d\d?){_GAP})?{_NAME}{_GAP}{_YEAR}",
        rf"{_NAME}{_GAP}(?P<day>\d\d?)[-/., ]+{_YEAR}",
        r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])",
        r"Q(?P<quarter>[1-4])[- /]?(?P<year>\d{4})",
    )
]


class Stamp(NamedTuple):
    """The fields of one date. Where `mark` is set, month and day are in the order written, and may be swapped."""

    year: int
    month: int
    day: int
    hour: int
    minute: int
    second: float
    offset: float  # seconds ahead of UTC, or NaN
    short_year: bool
    mark: str


def split_date(cell: str) -> Stamp | None:
    if not 5 <= len(cell) <= 64:
        return None
    text = _SHORT_CLOCK.sub(lambda m: f"T{m[1]}:{m[2] or '00'}:{m[3] or '00'}", unicodedata.normalize("NFKC", cell))
    clock = _TRAILING_CLOCK.search(text)
    text = _ORDINAL.sub("", _WEEKDAY.sub("", text[: clock.start()] if clock else text))
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            field = match.groupdict()
            if "name" in field:
                month = month_number(field["name"])
            else:
                month = 3 * int(field["quarter"]) - 2 if "quarter" in field else int(field.get("month") or match[1])
            if month is not None:
                day = int(field.get("day") or field.get("second") or 1)
                year = field["year"]
                return Stamp(int(year), month, day, *_time_of_day(clock), len(year) == 2, field.get("mark", ""))
    return None


def _time_of_day(clock: re.Match[str] | None) -> tuple[int, int, float, float]:
    if clock is None:
        return 0, 0, 0.0, np.nan
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    offset = 0.0 if clock["utc"] else np.nan
    if clock["sign"]:
        offset = float(f"{clock['sign']}1") * (int(clock["hours"]) * 3600 + int(clock["minutes"] or 0) * 60)
    return hour, int(clock["minute"]), float((clock["second"] or "0").replace(",", ".")), offset


def not_a_time(line: int, cell: str) -> ValueError:
    problem = f"{quoted(cell)} is not a valid time" if cell.strip() else "the time is empty"
    return OverridableError(
        f"Line {line}: {problem}. Correct it, pick the time column with time=, or give its spelling with "
        f"time_format=. {OUTSIDE_HINT}"
    )


def parse_dates(cells: Sequence[str], lines: Sequence[int], reading: Reading) -> np.ndarray:
    """A column of dates, with NaT for one that is not in the calendar. All rows share one order of day and month."""
    pattern, first_year = reading.overrides.time_format, reading.overrides.first_year
    if pattern is None and all(map(_PLAIN_ISO.fullmatch, cells)):
        try:
            return pd.to_datetime(list(cells), format="ISO8601").to_numpy().astype(DATES)
        except ValueError:
            pass  # the general path finds the line at fault, and reads years that pandas 2 cannot
    stamps = []
    for line, cell in zip(lines, cells, strict=True):
        stamp = _split_by_pattern(cell, pattern) if pattern else split_date(cell)
        if stamp is None:
            raise not_a_time(line, cell)
        stamps.append(stamp)
    year, month, day, hour, minute, second, offset, short = np.array([stamp[:8] for stamp in stamps], dtype=float).T
    if short.any():
        # A pattern with %y has strptime's meaning, unless the record runs across the year where that wraps round.
        wraps = np.abs(np.diff(year)).max(initial=0) > 90
        first_year = 1969 if pattern and not wraps and first_year is None else first_year
        first = int(short.argmax())
        year = np.where(short, full_years(year, first_year, lines[first], cells[first], reading), year)
    marks = np.array([stamp.mark for stamp in stamps])
    if rows := np.flatnonzero(marks != "").tolist():
        dayfirst = reading.overrides.dayfirst
        if dayfirst is None:
            places = [f"{quoted(cells[row])} on line {lines[row]}" for row in rows]
            dotted = reading.choices.dotted = bool((marks[rows] == ".").all())
            # No convention puts the month first between dots, so only a file that did so overrules them.
            usual = True if dotted and not reading.earlier.dotted else reading.earlier.dayfirst
            dayfirst = reading.choices.dayfirst = _is_day_first(year[rows], month[rows], day[rows], usual, places)
        order = "month comes before the day" if dayfirst is False else "day comes before the month"
        reading.add("times", f"The {order}.")
        if dayfirst:
            month[rows], day[rows] = day[rows], month[rows]
    return _in_utc(assemble(year, month, day, hour, minute, second), offset, cells, lines, reading)


def _split_by_pattern(cell: str, pattern: str) -> Stamp | None:
    try:
        when = datetime.strptime(cell, pattern)
    except (ValueError, re.error):
        return None
    zone = when.utcoffset()
    offset = np.nan if zone is None else zone.total_seconds()
    second = when.second + when.microsecond / 1e6
    return Stamp(when.year, when.month, when.day, when.hour, when.minute, second, offset, "%y" in pattern, "")


def full_years(years: np.ndarray, first_year: int | None, line: int, cell: str, reading: Reading) -> np.ndarray:
    """Two-digit years, placed in the century that begins at `first_year`."""
    if first_year is None:
        raise OverridableError(
            f"Line {line}: {quoted(cell)} has a two-digit year, so its century is unknown. Give the earliest year "
            'it can mean, such as first_year=1950. If a date starts with its year, add time_format="%y-%m-%d".'
        )
    reading.add("times", f"Two-digit years are {first_year} to {first_year + 99}.")
    return first_year + (years - first_year) % 100


def _is_day_first(
    year: np.ndarray, first: np.ndarray, second: np.ndarray, usual: bool | None, at: list[str]
) -> bool | None:
    if (first > 12).any() and (second > 12).any():
        raise OverridableError(
            f"{at[(first > 12).argmax()]} cannot start with a month, and {at[(second > 12).argmax()]} cannot have "
            "it second. Write all dates in one order, and name it with dayfirst= or time_format=."
        )
    if (first > 12).any() or (second > 12).any():
        return bool((first > 12).any())
    if usual is not None or (first == second).all():
        return usual
    # The 1st of each month through a new year is a monthly record, not the first twelve days of each January.
    for dayfirst, day, month in ((True, first, second), (False, second, first)):
        if (day == 1).all() and np.isin(year[month == 12] + 1, year[month == 1]).any():
            return dayfirst
    raise OverridableError(
        f"Day and month cannot be told apart in dates such as {at[(first != second).argmax()]}. "
        "Give dayfirst=True for day/month/year, or dayfirst=False for month/day/year."
    )


def _in_utc(
    dates: np.ndarray, offset: np.ndarray, cells: Sequence[str], lines: Sequence[int], reading: Reading
) -> np.ndarray:
    unzoned = np.isnan(offset)
    if not unzoned.all():
        reading.choices.midnights = bool((dates == dates.astype("datetime64[D]")).all())
    if not np.nan_to_num(offset).any():
        return dates
    if unzoned.any():
        row = unzoned.argmax()
        raise ValueError(f"Line {lines[row]}: {quoted(cells[row])} has no time zone, unlike other rows. Add it.")
    # Local midnights label days or months, which a shift to UTC would move into the day or month before.
    if reading.choices.midnights and reading.earlier.midnights is not False:
        reading.add("times", "All are local midnights, so the time zone is dropped.")
        return dates
    reading.add("times", "Converted to UTC.")
    return dates - offset.astype("int64").astype("timedelta64[s]")


_NO_DATE = np.datetime64("NaT", "us")
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def is_whole(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (values >= low) & (values <= high) & (values == np.floor(values))


def _microseconds(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1e6).astype("int64").astype("timedelta64[us]")


def _month_starts(months_since_year_zero: np.ndarray) -> np.ndarray:
    return (months_since_year_zero - 1970 * 12).astype("int64").astype("datetime64[M]").astype(DATES)


def assemble(*given: ArrayLike) -> np.ndarray:
    """Dates from year, month, day, hour, minute and second, as far as they are given. NaT where they make no date."""
    parts = np.array(np.broadcast_arrays(*given, *(1, 1, 1, 0, 0, 0)[len(given) :]), dtype=float)
    valid = (parts[5] >= 0) & (parts[5] < 61)
    for part, bounds in zip(parts, [(0, 9999), (1, 12), (1, 31), (0, 24), (0, 59)], strict=False):
        valid &= is_whole(part, *bounds)
    years, months, days, hours, minutes, seconds = np.where(valid, parts, 1)
    start, end = _month_starts(years * 12 + months - 1), _month_starts(years * 12 + months)
    valid &= days <= (end - start) // np.timedelta64(1, "D")
    elapsed = (((days - 1) * 24 + hours) * 60 + minutes) * 60 + seconds
    return np.where(valid, start + _microseconds(elapsed), _NO_DATE)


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
            return _month_starts(months)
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
            is_monthly = not (reading.choices.within_months or reading.earlier.within_months)
            dates = from_model_calendar(stamps, calendar, is_monthly)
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
TIME_UNITS = re.compile(r"[a-z]{3,12} since \d[-\d:T ]*", re.IGNORECASE)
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
