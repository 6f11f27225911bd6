"""A table of cells to times and columns of numbers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .calendars import assemble
from .cells import is_missing_word
from .grid import Grid, find_grid
from .messages import OUTSIDE_HINT, Reading, counted, listed, quoted
from .numerals import Notation, infer_notation, is_number
from .overrides import Overrides, position_of
from .record import Record
from .table import Table
from .time_columns import choose_time_columns, read_times, read_years


def interpret(table: Table, separator: str, overrides: Overrides, reading: Reading) -> Record:
    notation = infer_notation(_evidence(table, overrides), table.lines, separator, overrides, reading)
    if grid := find_grid(table, notation, overrides):
        return _from_grid(table, grid, notation, overrides, reading)
    table = _renamed(table, overrides.names)
    time_columns = choose_time_columns(table, notation, overrides)
    times = read_times(table, time_columns, notation, overrides, reading)
    record = Record(times, {}, np.array(table.lines), table.prose)
    if overrides.columns is not None:
        wanted = [position_of(choice, table.names, "columns") for choice in overrides.columns]
    else:
        wanted = [at for at in range(len(table.names)) if at not in time_columns and not _is_filler(table, at, reading)]
    texts = []
    for at in dict.fromkeys(wanted):
        values = _values(table, at, notation, overrides, record, may_be_text=overrides.columns is None)
        if values is None:
            texts.append(table.names[at])
        else:
            record.columns[table.names[at]] = values
    if texts:
        reading.add("skipped", f"{counted(len(texts), 'column')} without numbers: {listed(texts)}.")
    if not record.columns:
        raise ValueError(
            f"There is no column of numbers beside the time; the columns are {listed(table.names)}. "
            "Remove any units from the cells, or check separator=, decimal= and time=."
        )
    return record


def _evidence(table: Table, overrides: Overrides) -> list[Sequence[str]]:
    """The columns that decide the decimal mark: those that the caller wants, where that is known."""
    wanted = set(overrides.columns or [])
    named = enumerate(zip(overrides.names or table.names, table.columns, strict=False), start=1)
    return [cells for number, (name, cells) in named if wanted & {number, name}] or table.columns


def _renamed(table: Table, names: list[str] | None) -> Table:
    if names is None:
        return table
    if len(names) != len(table.names) or len(set(names)) < len(names):
        raise ValueError(f"names= needs {len(table.names)} different names, for the columns {listed(table.names)}.")
    return replace(table, headings=names, names=names)


def _is_filler(table: Table, at: int, reading: Reading) -> bool:
    """Whether a column is left by a spare separator, or is the row numbers that pandas and R write."""
    cells = table.columns[at]
    if table.headings[at]:
        return False
    if at == 0 and table.has_header and all(cell.isdigit() for cell in cells):
        reading.add("skipped", "The unnamed first column, which numbers the rows.")
        return True
    return not any(cells)


def _values(
    table: Table, at: int, notation: Notation, overrides: Overrides, record: Record, *, may_be_text: bool
) -> np.ndarray | None:
    """A column's numbers, with its words for missing counted in the record; None for a column of text."""
    cells = table.columns[at]
    values = notation.values(cells)
    unread = np.flatnonzero(~np.isfinite(values)).tolist()
    words = Counter(cells[row] for row in unread)
    strange = {word for word in words if not is_missing_word(word) and word not in (overrides.missing or [])}
    if strange:
        is_mostly_text = sum(words[word] for word in strange) > 9 * (len(cells) - len(unread))
        if may_be_text and is_mostly_text and not all(map(is_number, strange)):
            return None
        row = next(row for row in unread if cells[row] in strange)
        raise ValueError(
            f"Line {table.lines[row]}: {quoted(cells[row])} in column {quoted(table.names[at])} is not a finite "
            f"number. Correct it, mark it with missing=[{quoted(cells[row])}], check decimal=, or choose other "
            f"columns=. {OUTSIDE_HINT}"
        )
    for word, count in words.items():
        record.count_mark(quoted(word) if word else "empty", count)
    values[unread] = np.nan
    return values


def _from_grid(table: Table, grid: Grid, notation: Notation, overrides: Overrides, reading: Reading) -> Record:
    names = ["value"] if overrides.names is None else overrides.names
    if len(names) != 1:
        raise ValueError('A year-by-month grid is one column, so names= takes one name. Or give layout="columns".')
    for choice in overrides.columns or []:
        position_of(choice, names, "columns")
    reading.add("layout", f"A year-by-month grid, read as the one column {quoted(names[0])}.")
    reading.add("times", "From the year of each row and the month of each column.")
    used = (grid.year, *grid.months)
    if others := [name for at, name in enumerate(table.names) if at not in used and any(table.columns[at])]:
        reading.add("skipped", f"{counted(len(others), 'column')} beside the months: {listed(others)}.")
    years = read_years(table.columns[grid.year], table.lines, notation, overrides.first_year, reading)
    record = Record(assemble(years[:, None], np.arange(1, 13)).ravel(), {}, np.repeat(table.lines, 12), table.prose)
    months = [_values(table, at, notation, overrides, record, may_be_text=False) for at in grid.months]
    record.columns[names[0]] = np.array(months).T.ravel()
    return record
