"""Recognising a grid with a row for each year and a column for each month."""

import re
from typing import NamedTuple

import numpy as np

from .calendars import is_whole
from .numerals import Notation
from .overrides import Overrides, position_of
from .table import Table
from .words import month_number, season_centre, time_role

_TWO_MONTH_SEASONS = ["dj", "jf", "fm", "ma", "am", "mj", "jj", "ja", "as", "so", "on", "nd"]


class Grid(NamedTuple):
    year: int  # positions of columns
    months: list[int]


def find_grid(table: Table, notation: Notation, overrides: Overrides) -> Grid | None:
    if overrides.layout == "columns" or (overrides.layout is None and overrides.time == []):
        return None
    months = _month_columns(table.headings)
    others = [at for at in range(len(table.columns)) if any(table.columns[at]) and at not in (months or [])]
    named = [at for at in others if time_role(table.headings[at]) == "year"]
    year = position_of(overrides.time[0], table.names, "time") if overrides.time else [*named, *others, 0][0]
    following = list(range(year + 1, min(year + 13, len(table.columns))))
    if overrides.layout == "grid":
        if not months and len(following) < 12:
            raise ValueError(f'layout="grid" needs 12 columns after the year, but there are {len(following)}.')
        return Grid(year, months or following)

    if not months and (count := sum(month_number(heading) is not None for heading in table.headings)) > 6:
        raise ValueError(
            f"{count} columns are named after months, but a year-by-month grid has each of the 12 once. "
            'Complete the header, or read them as separate columns with layout="columns".'
        )
    if not months and (table.has_header or len(following) < 12):
        return None
    years = notation.values(table.columns[year])
    if months and any(map(month_number, table.headings)) and not np.isnan(years).all():
        return Grid(year, months)
    # Numbered or unnamed columns could be twelve variables, so the first column must look like years.
    if is_whole(years, 1 if named else 1000, 2500).mean() < 0.9 or len(np.unique(years)) < 0.9 * len(years):
        return None
    if months:
        return Grid(year, months) if len(others) <= 3 else None
    extra = [at for at in others if at > following[-1]]
    if not extra or (len(extra) == 1 and _is_annual_summary(table, notation, following, extra[0])):
        return Grid(year, following)
    return None


def _month_columns(headings: list[str]) -> list[int] | None:
    def by_number(heading: str) -> int | None:
        number = re.fullmatch(r"(?:m|mon|month)?[ _]?([0-9]{1,2})月?", heading, re.IGNORECASE)
        return int(number[1]) if number else None

    def by_two_month_season(heading: str) -> int | None:
        return _TWO_MONTH_SEASONS.index(heading.lower()) + 1 if heading.lower() in _TWO_MONTH_SEASONS else None

    for naming in (month_number, season_centre, by_two_month_season, by_number):
        numbers = [naming(heading) for heading in headings]
        if sorted(number for number in numbers if number is not None) == list(range(1, 13)):
            return [numbers.index(month) for month in range(1, 13)]
    return None


def _is_annual_summary(table: Table, notation: Notation, months: list[int], last: int) -> bool:
    """Whether a thirteenth value is the mean or the sum of the twelve before it in most years."""
    values = np.array([notation.values(table.columns[at]) for at in months])
    summary = notation.values(table.columns[last])
    tolerance = 0.05 * values.std(axis=0)
    is_mean = np.abs(values.mean(axis=0) - summary) <= tolerance
    is_sum = np.abs(values.sum(axis=0) - summary) <= 12 * tolerance
    return bool(max(is_mean.mean(), is_sum.mean()) >= 0.5)
