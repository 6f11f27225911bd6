"""A table of cells to times and columns of numbers, also from a grid of years and months."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .calendars import assemble, is_whole
from .cells import is_missing_word
from .numerals import Notation, infer_notation, is_number
from .reading import Overrides, Reading, Record, position_of
from .refusals import OUTSIDE_HINT, OverridableError, counted, listed, quoted
from .table import Table, renamed
from .time_columns import choose_time_columns, read_times, read_years
from .words import month_number, season_centre, time_role


def interpret(table: Table, reading: Reading) -> Record:
    overrides = reading.overrides
    notation = infer_notation(_evidence(table, overrides), table.lines, reading)
    grid = _find_grid(table, notation, reading)
    reading.choices.layout = "grid" if grid else "columns"
    if grid:
        return _from_grid(table, *grid, notation, reading)
    if overrides.names is not None:
        table = replace(table, headings=overrides.names, names=renamed(table.names, overrides.names))
    time_columns = choose_time_columns(table, notation, reading)
    times = read_times(table, time_columns, notation, reading)
    record = Record(times, {}, np.array(table.lines), table.prose)
    if overrides.columns is not None:
        wanted = [position_of(choice, table.names, "columns") for choice in overrides.columns]
    else:
        wanted = [at for at in range(len(table.names)) if at not in time_columns and not _is_filler(table, at, reading)]
    texts = []
    for at in dict.fromkeys(wanted):
        values = _values(table, at, notation, reading, may_be_text=overrides.columns is None)
        if values is None:
            texts.append(table.names[at])
        else:
            record.columns[table.names[at]] = values
    if texts:
        reading.add("skipped", f"{counted(len(texts), 'column')} without numbers: {listed(texts)}.")
    if not record.columns:
        raise OverridableError(
            f"There is no column of numbers beside the time; the columns are {listed(table.names)}. "
            "Remove any units from the cells, or check separator=, decimal= and time=."
        )
    return record


def _evidence(table: Table, overrides: Overrides) -> list[Sequence[str]]:
    """The columns that decide the decimal mark: those that the caller wants, where that is known."""
    wanted = set(overrides.columns or [])
    named = enumerate(zip(overrides.names or table.names, table.columns, strict=False), start=1)
    return [cells for number, (name, cells) in named if wanted & {number, name}] or table.columns


def _is_filler(table: Table, at: int, reading: Reading) -> bool:
    """Whether a column is left by a spare separator, or is the row numbers that pandas and R write."""
    cells = table.columns[at]
    if table.headings[at] or table.names[at] in reading.known:
        return False
    if at == 0 and table.has_header and all(cell.isdigit() for cell in cells):
        reading.add("skipped", "The unnamed first column, which numbers the rows.")
        return True
    return not any(cells)


def _values(table: Table, at: int, notation: Notation, reading: Reading, *, may_be_text: bool) -> np.ndarray | None:
    """A column's numbers, with its words for missing counted; None for a column of text."""
    cells = table.columns[at]
    values = notation.values(cells)
    unread = np.flatnonzero(~np.isfinite(values)).tolist()
    words = Counter(cells[row] for row in unread)
    strange = {word for word in words if not is_missing_word(word) and word not in (reading.overrides.missing or [])}
    if strange:
        is_mostly_text = sum(words[word] for word in strange) > 9 * (len(cells) - len(unread))
        if may_be_text and is_mostly_text and not all(map(is_number, strange)):
            return None
        row = next(row for row in unread if cells[row] in strange)
        raise OverridableError(
            f"Line {table.lines[row]}: {quoted(cells[row])} in column {quoted(table.names[at])} is not a finite "
            f"number. Correct it, mark it with missing=[{quoted(cells[row])}], check decimal=, or choose other "
            f"columns=. {OUTSIDE_HINT}"
        )
    for word, count in words.items():
        reading.mark_counts[quoted(word) if word else "empty"] += count
    values[unread] = np.nan
    return values


def _from_grid(table: Table, year: int, months: list[int], notation: Notation, reading: Reading) -> Record:
    names = ["value"] if reading.overrides.names is None else reading.overrides.names
    if len(names) != 1:
        raise ValueError('A year-by-month grid is one column, so names= takes one name. Or give layout="columns".')
    for choice in reading.overrides.columns or []:
        position_of(choice, names, "columns")
    reading.add("layout", f"A year-by-month grid, read as the one column {quoted(names[0])}.")
    reading.add("times", "From the year of each row and the month of each column.")
    used = (year, *months)
    if others := [name for at, name in enumerate(table.names) if at not in used and any(table.columns[at])]:
        reading.add("skipped", f"{counted(len(others), 'column')} beside the months: {listed(others)}.")
    years = read_years(table.columns[year], table.lines, notation, reading)
    values = np.array([_values(table, at, notation, reading, may_be_text=False) for at in months]).T.ravel()
    times = assemble(years[:, None], np.arange(1, 13)).ravel()
    return Record(times, {names[0]: values}, np.repeat(table.lines, 12), table.prose)


_TWO_MONTH_SEASONS = ["dj", "jf", "fm", "ma", "am", "mj", "jj", "ja", "as", "so", "on", "nd"]


def _find_grid(table: Table, notation: Notation, reading: Reading) -> tuple[int, list[int]] | None:
    """The positions of the year's column and of the months', if there is a row for each year."""
    overrides = reading.overrides
    layout = overrides.layout or (reading.earlier.layout if table.headings == reading.earlier.headings else None)
    if layout == "columns" or (layout is None and overrides.time == []):
        return None
    months = _month_columns(table.headings)
    others = [at for at in range(len(table.columns)) if any(table.columns[at]) and at not in (months or [])]
    named = [at for at in others if time_role(table.headings[at]) == "year"]
    year = position_of(overrides.time[0], table.names, "time") if overrides.time else [*named, *others, 0][0]
    following = list(range(year + 1, min(year + 13, len(table.columns))))
    if layout == "grid":
        if not months and len(following) < 12:
            raise ValueError(f'layout="grid" needs 12 columns after the year, but there are {len(following)}.')
        return year, months or following

    if not months and (count := sum(month_number(heading) is not None for heading in table.headings)) > 6:
        raise OverridableError(
            f"{count} columns are named after months, but a year-by-month grid has each of the 12 once. "
            'Complete the header, or read them as separate columns with layout="columns".'
        )
    if not months and (table.has_header or len(following) < 12):
        return None
    years = notation.values(table.columns[year])
    if months and any(map(month_number, table.headings)) and not np.isnan(years).all():
        return year, months
    # Numbered or unnamed columns could be twelve variables, so the first column must look like years.
    if is_whole(years, 1 if named else 1000, 2500).mean() < 0.9 or len(np.unique(years)) < 0.9 * len(years):
        return None
    if months:
        return (year, months) if len(others) <= 3 else None
    extra = [at for at in others if at > following[-1]]
    if not extra or (len(extra) == 1 and _is_annual_summary(table, notation, following, extra[0])):
        return year, following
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
