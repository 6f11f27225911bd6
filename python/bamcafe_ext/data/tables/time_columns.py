"""Which columns of a table hold the time, and the times that they give."""

from collections.abc import Sequence

import numpy as np

from .calendars import assemble, interpret_numbers, is_whole, names_time_units
from .cells import Kind, usual_kind
from .dates import full_years, not_a_time, parse_dates
from .numerals import Notation
from .reading import Reading, position_of
from .refusals import OverridableError, listed, quoted
from .table import Table
from .words import month_number, season_centre, time_role

_PARTS = ("year", "month", "day", "hour", "minute", "second")


def _repeats(*columns: Sequence[str]) -> bool:
    """Whether the columns fail to tell the rows apart, by more than a row or two entered twice."""
    return len(set(zip(*columns, strict=True))) <= 0.75 * len(columns[0])


def _months(cells: Sequence[str], notation: Notation) -> np.ndarray:
    number_of = {cell: month_number(cell) or season_centre(cell) or notation.value(cell) for cell in set(cells)}
    return np.array([number_of[cell] for cell in cells], dtype=float)


def choose_time_columns(table: Table, notation: Notation, reading: Reading) -> list[int]:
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
    counts = [at for at, heading in enumerate(table.headings) if names_time_units(heading)]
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


def read_times(table: Table, chosen: list[int], notation: Notation, reading: Reading) -> np.ndarray:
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
        times = _from_numbers(columns[0], table.headings[chosen[0]], table.lines, notation, reading)
    else:
        times = _from_parts(table, chosen, notation, reading)
    _check(np.isnan(times), columns, table.lines)
    return times


def _check(is_bad: np.ndarray, columns: list[Sequence[str]], lines: list[int]) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        raise not_a_time(lines[row], " ".join(cells[row] for cells in columns))


def _from_numbers(
    cells: Sequence[str], heading: str, lines: list[int], notation: Notation, reading: Reading
) -> np.ndarray:
    if reading.overrides.time_format is None and time_role(heading) in ("date", "month"):
        is_month_dot_year = all(len(cell) == 7 and cell[2] == "." for cell in cells)
        if is_month_dot_year:
            return parse_dates(cells, lines, reading)
    numbers = notation.values(cells)
    _check(~np.isfinite(numbers), [cells], lines)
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


def read_years(cells: Sequence[str], lines: list[int], notation: Notation, reading: Reading) -> np.ndarray:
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
    years = read_years(columns[0], table.lines, notation, reading)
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
