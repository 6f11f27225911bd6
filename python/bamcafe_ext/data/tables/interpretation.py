"""A table of cells to a record: which columns hold the time, or form a grid of years and months, and their values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .cells import MISSING_WORD, Kind, usual_kind
from .dates import TIME_UNITS, assemble, full_years, interpret_numbers, is_whole, not_a_time, parse_dates
from .reading import Overrides, Reading, Record, position_of
from .refusals import OUTSIDE_HINT, OverridableError, counted, listed, quoted
from .spelling import Notation, infer_notation, is_number, month_number, season_centre, time_role
from .table import Table, renamed


def interpret(table: Table, reading: Reading) -> Record:
    overrides = reading.overrides
    notation = infer_notation(_evidence(table, overrides), table.lines, reading)
    grid = _find_grid(table, notation, reading)
    reading.choices.layout = "grid" if grid else "columns"
    if grid:
        return _from_grid(table, *grid, notation, reading)
    if overrides.names is not None:
        table = replace(table, headings=overrides.names, names=renamed(table.names, overrides.names))
    time_columns = _choose_time_columns(table, notation, reading)
    times = _read_times(table, time_columns, notation, reading)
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
    strange = {word for word in words if not MISSING_WORD.fullmatch(word)} - set(reading.overrides.missing or [])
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
    years = _read_years(table.columns[year], table.lines, notation, reading)
    values = np.array([_values(table, at, notation, reading, may_be_text=False) for at in months]).T.ravel()
    times = assemble(years[:, None], np.arange(1, 13)).ravel()
    return Record(times, {names[0]: values}, np.repeat(table.lines, 12), table.prose)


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

    for naming in (month_number, season_centre, partial(season_centre, months=2), by_number):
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


_PARTS = ("year", "month", "day", "hour", "minute", "second")


def _repeats(*columns: Sequence[str]) -> bool:
    """Whether the columns fail to tell the rows apart, by more than a row or two entered twice."""
    return len(set(zip(*columns, strict=True))) <= 0.75 * len(columns[0])


def _months(cells: Sequence[str], notation: Notation) -> np.ndarray:
    number_of = {cell: month_number(cell) or season_centre(cell) or notation.value(cell) for cell in set(cells)}
    return np.array([number_of[cell] for cell in cells], dtype=float)


def _choose_time_columns(table: Table, notation: Notation, reading: Reading) -> list[int]:
    """Positions: one column, a date and a time of day, or a year followed by its finer parts."""
    if reading.overrides.time is not None:
        return [position_of(choice, table.names, "time") for choice in reading.overrides.time]
    # A few rows do not show, say, that the dates need the hours beside them.
    earlier, are_names_known = reading.earlier.time, table.has_header or table.headings == reading.earlier.headings
    if earlier and are_names_known and set(earlier) <= set(table.names):
        return [table.names.index(name) for name in earlier]
    kinds = [usual_kind(cells) for cells in table.columns]
    roles = [time_role(heading) for heading in table.headings]
    chosen = (
        _dated(table, kinds, roles)
        or _named_parts(table, kinds, roles)
        or _evident_parts(table, notation, roles)
        or _single(table, notation, kinds, roles, reading)
    )
    if not chosen:
        raise OverridableError(
            f"None of the columns ({listed(table.names)}) looks like times; line {table.lines[0]} starts with "
            f"{quoted(table.columns[0][0])}. Name it with time=, or number the rows with time=False."
        )
    return chosen


def _dated(table: Table, kinds: list[Kind], roles: list[str | None]) -> list[int]:
    dated = [at for at, kind in enumerate(kinds) if kind is Kind.DATE]
    if not dated:
        return []
    date = min(dated, key=lambda at: (roles[at] is None, _repeats(table.columns[at])))
    if any(":" in cell for cell in table.columns[date][:2]) and not _repeats(table.columns[date]):
        return [date]
    # A clock with another name, such as the time of sunrise, is a value.
    clocks = [at for at, kind in enumerate(kinds) if kind is Kind.CLOCK and (roles[at] or not table.headings[at])]
    if _repeats(table.columns[date]):
        clocks += [at for at, kind in enumerate(kinds) if kind is Kind.CLOCK or roles[at] == "hour"]
    return [date, *clocks[:1]]


def _named_parts(table: Table, kinds: list[Kind], roles: list[str | None]) -> list[int]:
    if "year" not in roles:
        return []
    year = roles.index("year")
    if not _repeats(table.columns[year]) and len(table.lines) > 2:
        # In a yearly table, "days" and "months" are counts and "mm" is rainfall.
        is_measure = [heading.lower() in ("days", "months", "mm") for heading in table.headings]
        roles = [None if measure else role for role, measure in zip(roles, is_measure, strict=True)]
    if "month" not in roles and "season" not in roles:
        if "quarter" in roles:
            return [year, roles.index("quarter")]
        days = [at for at, role in enumerate(roles) if role in ("day of year", "day")]
        return [year, days[0], *[at for at, role in enumerate(roles) if role == "hour"][:1]] if days else []
    month = roles.index("month" if "month" in roles else "season")
    chosen = [year, month]
    # Buoy records call both the month and the minute "mm".
    roles = ["minute" if at > month and table.headings[at] == "mm" else role for at, role in enumerate(roles)]
    for part in _PARTS[2:]:
        clocks = [at for at, kind in enumerate(kinds) if kind is Kind.CLOCK and roles[at]]
        if part == "hour" and clocks:
            return [*chosen, clocks[0]]
        if part not in roles:
            break
        # "days", "hours" and "min" are also names of measurements, so they count only where the rows need them.
        is_doubtful = table.headings[roles.index(part)].lower().endswith(("s", "min"))
        if is_doubtful and not _repeats(*(table.columns[at] for at in chosen)):
            break
        chosen.append(roles.index(part))
    return chosen


def _evident_parts(table: Table, notation: Notation, roles: list[str | None]) -> list[int]:
    """A year and its finer parts in the first columns, known by their values alone."""
    columns = table.columns[:6]

    def holds(at: int, low: int, high: int) -> bool:
        return at < len(columns) and is_whole(_months(columns[at], notation), low, high).mean() > 0.9

    def names_months(at: int) -> bool:
        return bool(at < len(columns) and (month_number(columns[at][0]) or season_centre(columns[at][0])))

    if names_months(1) and holds(0, 1, 31) and holds(2, 1000, 2500):
        return [2, 1, 0]
    year = next((at for at in (0, 1) if holds(at, 1000, 2500)), None)
    if year is None or roles[year] == "step":
        return []
    month = 0 if year == 1 and holds(0, 1, 12) and not holds(2, 1, 12) else year + 1
    if not holds(month, 1, 12) or not (names_months(month) or _repeats(columns[year])):
        return []
    # Quarters, weeks and ensemble members are numbered from 1 as well.
    highest = np.nanmax(_months(columns[month], notation))
    could_be_quarters = highest <= 4 and len(set(columns[year])) > 1
    is_otherwise_named = table.headings[month] and (highest != 12 or roles[month] == "week")
    if not names_months(month) and roles[month] != "month" and (could_be_quarters or is_otherwise_named):
        return []
    chosen = [year, month]
    for bounds in ((1, 31), (0, 24), (0, 59), (0, 59)):
        following = max(chosen) + 1
        if not _repeats(*(columns[at] for at in chosen)) or not holds(following, *bounds):
            break
        chosen.append(following)
    return chosen


def _single(
    table: Table, notation: Notation, kinds: list[Kind], roles: list[str | None], reading: Reading
) -> list[int]:
    counts = [at for at, heading in enumerate(table.headings) if TIME_UNITS.search(heading)]
    preference = ("date", "decimal year", "year", "time", "step", "month", "day", "day of year", "hour", "second")
    named = counts + [at for wanted in preference for at, role in enumerate(roles) if role == wanted]
    if named:
        return [min(named, key=lambda at: _repeats(table.columns[at]))]
    if reading.overrides.time_format:
        return [0]
    if Kind.NUMBER not in kinds[:2] or kinds.count(Kind.NUMBER) < 2:
        return []
    first = kinds.index(Kind.NUMBER)
    numbers = notation.values(table.columns[first])
    steps = np.diff(numbers[~np.isnan(numbers)])
    is_ordered = (steps >= 0).all() or (steps <= 0).all()
    # A measurement can rise steadily too, so a column with a name of its own must also be whole or evenly spaced.
    is_regular = not table.headings[first] or (steps % 1 == 0).all() or np.allclose(steps, steps[:1], rtol=0.15)
    return [first] if (is_ordered and is_regular) or is_whole(numbers, 1500, 2300).all() else []


def _read_times(table: Table, chosen: list[int], notation: Notation, reading: Reading) -> np.ndarray:
    """One date or one number for each row."""
    if not chosen:
        reading.add("times", "The rows are numbered from 0.")
        return np.arange(len(table.lines), dtype=float)
    names = reading.choices.time = [table.names[at] for at in chosen]
    reading.add("times", f"From column{'s' if len(chosen) > 1 else ''} {listed(names)}.")
    columns = [table.columns[at] for at in chosen]
    if reading.overrides.has_pattern or usual_kind(columns[0]) is not Kind.NUMBER:
        times = _from_text(columns, table.lines, notation, reading)
    elif len(chosen) == 1:
        times = _from_numbers(table, chosen[0], notation, reading)
    else:
        times = _from_parts(table, chosen, notation, reading)
    _check(np.isnan(times), columns, table.lines)
    return times


def _check(is_bad: np.ndarray, columns: list[Sequence[str]], lines: list[int]) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        raise not_a_time(lines[row], " ".join(cells[row] for cells in columns))


def _from_numbers(table: Table, at: int, notation: Notation, reading: Reading) -> np.ndarray:
    cells, heading = table.columns[at], table.headings[at]
    is_month_dot_year = all(len(cell) == 7 and cell[2] == "." for cell in cells)
    if is_month_dot_year and reading.overrides.time_format is None and time_role(heading) in ("date", "month"):
        return parse_dates(cells, table.lines, reading)
    numbers = notation.values(cells)
    _check(~np.isfinite(numbers), [cells], table.lines)
    return interpret_numbers(numbers, heading, reading)


def _from_text(columns: list[Sequence[str]], lines: list[int], notation: Notation, reading: Reading) -> np.ndarray:
    time_format, has_pattern = reading.overrides.time_format, reading.overrides.has_pattern
    if not has_pattern and len(columns) == 2 and usual_kind(columns[1]) is Kind.NUMBER:
        hours = notation.values(columns[1])
        _check(~is_whole(hours, 0, 24), columns, lines)
        return parse_dates(columns[0], lines, reading) + hours.astype("int64").astype("timedelta64[h]")
    if time_format and not has_pattern:
        raise ValueError(
            f"time_format={time_format!r} is for numbers, but line {lines[0]} has {quoted(columns[0][0])}. "
            'Leave it out, or give a pattern such as "%d/%m/%Y".'
        )
    return parse_dates([" ".join(cells).strip() for cells in zip(*columns, strict=True)], lines, reading)


def _read_years(cells: Sequence[str], lines: list[int], notation: Notation, reading: Reading) -> np.ndarray:
    years = notation.values(cells)
    _check(~is_whole(years, 0, 9999), [cells], lines)
    if years.max() < 100 and len(cells[0]) < 4:
        return full_years(years, reading.overrides.first_year, lines[0], cells[0], reading)
    return years


def _from_parts(table: Table, chosen: list[int], notation: Notation, reading: Reading) -> np.ndarray:
    columns = [table.columns[at] for at in chosen]
    if usual_kind(columns[-1]) is Kind.CLOCK:
        spelled = ["-".join(cells[:-1]) + " " + cells[-1] for cells in zip(*columns, strict=True)]
        return parse_dates(spelled, table.lines, reading)
    years = _read_years(columns[0], table.lines, notation, reading)
    finer = [notation.values(cells) for cells in columns[2:]]
    if time_role(table.headings[chosen[1]]) in ("day", "day of year"):
        reading.add("times", "Days are counted through the year.")
        days = notation.values(columns[1])
        year_lengths = np.where(np.isnat(assemble(years, 2, 29)), 365, 366)
        _check(~is_whole(days, 1, 366) | (days > year_lengths), columns, table.lines)
        return assemble(years, 1, 1, *finer[:3]) + (days - 1).astype("int64").astype("timedelta64[D]")
    if time_role(table.headings[chosen[1]]) == "quarter":
        reading.add("times", "Each quarter is dated by its first month.")
        return assemble(years, 3 * notation.values([cell.lstrip("Qq") for cell in columns[1]]) - 2)
    if season_centre(columns[1][0]):
        reading.add("times", "Each season is dated by its middle month.")
    return assemble(years, _months(columns[1], notation), *finer)
