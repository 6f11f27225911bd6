"""Dates from numbers of years, months, weeks, days and hours."""

import re
from typing import Any

import numpy as np

from bamcafe_ext.data.calendars import DATES

from .reading import Reading
from .refusals import OverridableError, quoted

_MONTH_STARTS = (np.arange(10_000 * 12 + 1) - 1970 * 12).astype("datetime64[M]").astype(DATES)


def full_years(years: np.ndarray, first_year: int | None, line: int, cell: str, reading: Reading) -> np.ndarray:
    """Two-digit years, placed in the century that begins at `first_year`."""
    if first_year is None:
        raise OverridableError(
            f"Line {line}: {quoted(cell)} has a two-digit year, so its century is unknown. Give the earliest year "
            'it can mean, such as first_year=1950. If a date starts with its year, add time_format="%y-%m-%d".'
        )
    reading.add("times", f"Two-digit years are {first_year} to {first_year + 99}.")
    return first_year + (years - first_year) % 100


def blocks(count: int, size: int = 2**14) -> list[slice]:
    """Rows in portions whose intermediate arrays stay in the cache."""
    return [slice(start, start + size) for start in range(0, count, size)]


def is_whole(values: Any, low: float, high: float) -> np.ndarray:
    is_within = np.logical_and(values >= low, values <= high)
    return is_within & (values == np.floor(values)) if np.asarray(values).dtype.kind == "f" else is_within


def assemble(year: Any, month: Any = 1, day: Any = 1) -> np.ndarray:
    """Midnights, with NaT where the numbers make no date."""
    valid = is_whole(year, 0, 9999) & is_whole(month, 1, 12) & is_whole(day, 1, 31)
    months = np.where(valid, year * np.float32(12) + month - 1, 0).astype(np.int32)
    dates = np.where(valid, day - 1, 0).astype("timedelta64[D]") + _MONTH_STARTS[months]
    dates[~valid | (dates >= _MONTH_STARTS[months + 1])] = None
    return dates


def time_of_day(hour: Any, minute: Any = 0, second: Any = 0) -> np.ndarray:
    """Time since midnight, or NaT. Hour 24 is the next midnight."""
    valid = is_whole(hour, 0, 24) & is_whole(minute, 0, 59) & (second >= 0) & (second < 61)
    return np.where(valid, np.rint(((hour * 60.0 + minute) * 60 + second) * 1e6), np.nan).astype("timedelta64[us]")


def from_weeks(year: np.ndarray, week: np.ndarray, day: Any, hints: list[str], reading: Reading) -> np.ndarray:
    """The first day of each week, or its `day`. `hints` are the columns' names with a cell, and the file's notes."""
    dates = {}
    for system, first_day in (("iso", "Mon"), ("cdc", "Sun")):  # in both, week 1 holds the 4th of January
        first = np.busday_offset(assemble(year, 1, 4).astype("datetime64[D]"), 0, "backward", first_day)
        elapsed = np.where(is_whole(week, 1, 53) & is_whole(day, 1, 7), 7.0 * week - 7, np.nan)
        start = first + elapsed.astype("timedelta64[D]")
        is_in_year = start <= assemble(year, 12, 28)
        dates[system] = np.where(
            is_in_year, start + np.asarray(day - 1).astype("timedelta64[D]"), np.datetime64("NaT", "D")
        )
    faults = {system: np.isnat(each).sum() for system, each in dates.items()}
    gaps = {system: (np.diff(np.unique(each)).astype(int) > 7).sum() for system, each in dates.items()}
    names, notes = (hint.lower() for hint in hints)
    evidence: list[list[Any]] = [  # the first that speaks for one system only decides
        [reading.overrides.weeks],
        [system for system in dates if faults[system] == min(faults.values())],
        [system for system, word in (("iso", "iso"), ("cdc", r"mmwr|cdc|epi|\dew|^ew")) if re.search(word, names)],
        [reading.earlier.weeks],
        [system for system, word in (("iso", r"\biso.{0,8}week"), ("cdc", "mmwr|cdc week")) if re.search(word, notes)],
        ["iso" if re.search(r"^\d{4}-\d|(?<![a-z])[kc]?w\d|\bkw\b|woche", names) or min(faults.values()) else None],
        [system for system in dates if gaps[system] == min(gaps.values())],
    ]
    weeks = reading.choices.weeks = next((found[0] for found in evidence if len(found) == 1 and found[0]), None)
    if weeks is None:
        raise OverridableError(
            f"The times are weeks, but nothing shows of which kind. Week {week[0]:.0f} of {year[0]:.0f} starts on "
            f'Monday {dates["iso"][0]} with weeks="iso", and on Sunday {dates["cdc"][0]} with weeks="cdc" (MMWR).'
        )
    reading.add("times", f"{weeks.upper()} weeks, which start on {'Monday' if weeks == 'iso' else 'Sunday'}.")
    return dates[weeks].astype(DATES)
