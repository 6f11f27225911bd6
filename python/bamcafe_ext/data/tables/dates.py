"""Dates as people spell them."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from .calendars import DATES, assemble
from .reading import Reading
from .refusals import OUTSIDE_HINT, OverridableError, quoted
from .words import month_number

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
    dates = assemble(year, month, day, hour, minute, second)
    return _in_utc(dates, offset, cells, lines, reading)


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
