"""Dates as people spell them, with their times of day and zones."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bamcafe_ext.data.calendars import DAY

from .parts import assemble, blocks, full_years, time_of_day
from .reading import Reading
from .refusals import OverridableError, not_a_time, quoted
from .spelling import Cells, month_number

# Hours ahead of UTC. CST and PST are North America's, and BST is Britain's; IST has no one usual meaning.
_ZONES: dict[str, float] = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5}
for _name, _hours in {
    "N": -3.5,
    "A": -4,
    "E": -5,
    "C": -6,
    "M": -7,
    "P": -8,
    "AK": -9,
    "H": -10,
    "AE": 10,
    "NZ": 12,
}.items():
    _ZONES |= {f"{_name}ST": _hours, f"{_name}DT": _hours + 1}
_ZONE = rf"\s*(?:(?P<zone>{'|'.join(_ZONES)})|(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:(?<=T\d\d)|(?=:\d\d))(?::?(?P<minute>\d\d))?(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    rf"\s*(?:(?P<half>[ap])\.?m\.?)?{_ZONE}"
)
ZONE, CLOCK = re.compile(_ZONE, re.IGNORECASE), re.compile(_CLOCK, re.IGNORECASE)

_NAME, _GAP = r"(?P<name>[^\W\d_]{3,10})", r"(?:[-/., ]|\b(?:of|de)\b)*"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?", r"(?P<year>\d{4}|\d\d)"
_WEEK = r"(?:(?:epi|iso|mmwr)[-_ ]?)?(?:week|wk|[kce]?w)[-_. ]*(?P<week>\d\d?)"
_SPELLINGS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?{pattern}(?:(?:T|_|,?\s+){_CLOCK})?", re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})(?:[-/.年_]|-?M)(?P<month>\d\d?)(?:[-/.月_](?P<day>\d\d?)日?|月)?",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<month>\d\d?)(?P<mark>[-/.]) ?(?P<day>\d\d?)(?P=mark) ?{_YEAR}",  # or the day first
        r"(?P<month>\d\d?)[-/.](?P<year>\d{4})",
        rf"(?P<year>\d{{4}})[-_/, ]*{_WEEK}(?:-?(?P<day>\d))?",
        rf"{_WEEK}(?:[-_/., ]|of)+(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}}){_GAP}{_NAME}(?:{_GAP}{_DAY})?",
        rf"(?:{_DAY}{_GAP})?{_NAME}{_GAP}{_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}",
        r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])",
        r"Q(?P<quarter>[1-4])[- /]?(?P<year>\d{4})",
    )
]
_BARE_WEEKS = [
    re.compile(r"(?P<year>\d{4})(?:[-_/ ]|\.?(?=\d\d))(?P<week>\d\d?)"),
    re.compile(r"(?P<week>\d\d?)[-/.](?P<year>\d{4})"),
]
_LONGEST = 64
_FIELDS = {"year": "i2", "month": "i1", "week": "i1", "day": "i1", "elapsed": "m8[us]", "offset": "f4"}
_FIELDS |= {"is_short": "?", "mark": "S1"}  # a two-digit year; what parts a day and month that may be swapped


def _plain(cell: str) -> str:
    return cell if cell.isascii() else re.sub(r"\d", lambda d: str(int(d[0])), unicodedata.normalize("NFKC", cell))


def match_date(cell: str, *, bare_weeks: bool = False) -> re.Match[str] | None:
    if 5 <= len(cell) <= _LONGEST:
        for spelling in _BARE_WEEKS + _SPELLINGS[4:6] if bare_weeks else _SPELLINGS:
            match = spelling.fullmatch(_plain(cell))
            if match and ("name" not in spelling.groupindex or month_number(match["name"])):
                return match
    return None


def read_fields(cells: Cells, lines: Sequence[int], match: Callable[[str], Any], reading: Reading) -> np.ndarray:
    """The `_FIELDS` of each cell. Cells that differ only in their digits share one match, and are read together."""
    if isinstance(cells, pd.Categorical):
        return read_fields(cells.categories.to_numpy(), lines, match, reading).take(cells.codes)
    fields = np.zeros(len(cells), list(_FIELDS.items()))
    for portion in blocks(len(cells)):
        start, block = portion.start, list(cells[portion])
        block = block if "".join(block).isascii() else list(map(_plain, block))
        padded = np.array(block, f"U{min(max(map(len, block)), _LONGEST) + 1}")
        digits = padded.view(np.int32).reshape(len(block), -1).T.copy() - ord("0")  # (place, row)
        shapes, rows = digits * ((digits < 0) | (digits > 9)), np.arange(len(block))
        while rows.size:
            if not (found := match(block[rows[0]].rstrip())) or found.end() > _LONGEST:
                raise not_a_time(lines[start + rows[0]], block[rows[0]])
            is_alike = (shapes == shapes[:, :1]).all(axis=0)
            for name, values in _fields_at(found, digits if is_alike.all() else digits[:, is_alike], reading).items():
                fields[name][start + rows[is_alike]] = values
            rows, digits, shapes = rows[~is_alike], digits[:, ~is_alike], shapes[:, ~is_alike]
    return fields


def _fields_at(match: re.Match[str], digits: np.ndarray, reading: Reading) -> dict[str, Any]:
    text = {name: word for name, word in match.groupdict().items() if word}

    def number(name: str, default: int = 0) -> Any:
        places = digits[slice(*match.span(name))][:9] if name in text else [default]
        return reduce(lambda total, digit: 10 * total + digit, places)

    month = month_number(text["name"]) if "name" in text else number("month", 3 * number("quarter") - 2)
    hour = number("hour") % 12 + 12 * (text["half"].lower() == "p") if "half" in text else number("hour")
    second = number("second") + number("fraction") / 10 ** len(text.get("fraction", "")[:9])
    offset = _ZONES.get(text.get("zone", "").upper(), np.nan) * 60
    if "sign" in text:
        offset = float(f"{text['sign']}1") * (number("hours") * 60 + number("minutes"))
    elif abs(offset) > 0:
        reading.add("times", f"{text['zone']} is taken as UTC{offset / 60:+g}.")
    fields = {"year": number("year"), "month": month, "week": number("week"), "day": number("day", 1), "offset": offset}
    fields |= {"is_short": len(text.get("year", "")) == 2, "mark": text.get("mark", "")}
    return fields | {"elapsed": time_of_day(hour, number("minute"), second)}


def _fields_by_pattern(line: int, cell: str, pattern: str) -> tuple[Any, ...]:
    try:
        when = datetime.strptime(cell.strip(), pattern)
    except (ValueError, re.error):
        raise not_a_time(line, cell) from None
    offset = np.nan if (zone := when.utcoffset()) is None else zone.total_seconds() / 60
    elapsed = when - when.replace(hour=0, minute=0, second=0, microsecond=0)
    return when.year, when.month, 0, when.day, elapsed, offset, "%y" in pattern, ""


def local_dates(cells: Cells, lines: Sequence[int], reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Dates, with NaT for one that is not in the calendar, and their minutes ahead of UTC or NaN."""
    pattern, first_year = reading.overrides.time_format, reading.overrides.first_year
    if pattern and reading.overrides.has_pattern:
        stamps = (_fields_by_pattern(line, cell, pattern) for line, cell in zip(lines, cells, strict=True))
        fields = np.fromiter(stamps, list(_FIELDS.items()), len(cells))
    else:
        fields = read_fields(cells, lines, match_date, reading)
    year, month, day, is_short = (fields[name] for name in ("year", "month", "day", "is_short"))
    if is_short.any():
        # A pattern with %y has strptime's meaning, unless the record runs across the year where that wraps round.
        wraps = np.abs(np.diff(year)).max(initial=0) > 90
        first_year = 1969 if pattern and not wraps and first_year is None else first_year
        first = int(is_short.argmax())
        year = np.where(is_short, full_years(year, first_year, lines[first], cells[first], reading), year)
    if (is_open := fields["mark"] != b"").any():  # all rows share one order of day and month
        dayfirst = reading.overrides.dayfirst
        if dayfirst is None:
            dotted = reading.choices.dotted = bool((fields["mark"][is_open] == b".").all())
            # No convention puts the month first between dots, so only a file that did so overrules them.
            usual = True if dotted and not reading.earlier.dotted else reading.earlier.dayfirst
            dayfirst = _is_day_first(year, month * is_open, day * is_open, usual, cells, lines)
            reading.choices.dayfirst = dayfirst
        order = "month comes before the day" if dayfirst is False else "day comes before the month"
        reading.add("times", f"The {order}.")
        if dayfirst:
            month, day = np.where(is_open, day, month), np.where(is_open, month, day)
    return assemble(year, month, day) + fields["elapsed"], fields["offset"]


def _is_day_first(
    year: np.ndarray, first: np.ndarray, second: np.ndarray, usual: bool | None, cells: Cells, lines: Sequence[int]
) -> bool | None:
    def example(where: np.ndarray) -> str:
        return f"{quoted(cells[where.argmax()])} on line {lines[int(where.argmax())]}"

    if (first > 12).any() and (second > 12).any():
        raise ValueError(
            f"{example(first > 12)} cannot start with a month, and {example(second > 12)} cannot have it second. "
            "Write all dates in one order."
        )
    if (first > 12).any() or (second > 12).any():
        return bool((first > 12).any())
    if usual is not None or (first == second).all():
        return usual
    # The 1st of each month through a new year is a monthly record, not the first twelve days of each January.
    for dayfirst, day, month in ((True, first, second), (False, second, first)):
        if (day <= 1).all() and np.isin(year[month == 12] + 1, year[month == 1]).any():
            return dayfirst
    raise OverridableError(
        f"Day and month cannot be told apart in dates such as {example(first != second)}. "
        "Give dayfirst=True for day/month/year, or dayfirst=False for month/day/year."
    )


def in_utc(dates: np.ndarray, offsets: np.ndarray, lines: Sequence[int], reading: Reading) -> np.ndarray:
    if (unzoned := np.isnan(offsets)).all():
        return dates
    reading.choices.midnights = not (dates.view("int64") % DAY).any()
    if not np.nan_to_num(offsets).any():
        return dates
    if unzoned.any():
        raise ValueError(f"Line {lines[unzoned.argmax()]}: the time has no time zone, unlike other rows. Add it.")
    # Local midnights label days or months, which a shift to UTC would move into the day or month before.
    if reading.choices.midnights and reading.earlier.midnights is not False:
        reading.add("times", "All are local midnights, so the time zone is dropped.")
        return dates
    reading.add("times", "Converted to UTC.")
    return dates - (offsets * 60).astype("timedelta64[s]")
