"""Which columns of a table hold its times, and what those times are."""

import re

import numpy as np

from .cells import Kind, sample_of
from .dates import CLOCK, ZONE, in_utc, local_dates, match_date, read_fields
from .numeric_times import TIME_UNITS, interpret_numbers, packed_dates
from .parts import assemble, from_weeks, full_years, is_whole, time_of_day
from .reading import Reading, position_of
from .refusals import OverridableError, listed, not_a_time, quoted
from .spelling import Cells, is_parsed, month_number, season_centre, texts
from .table import Table


def choose_time_columns(table: Table, reading: Reading) -> list[int]:
    """Positions, from the coarsest part of the time to the finest, and last its zone."""
    if reading.overrides.time is not None:
        return [position_of(choice, table.names, "time") for choice in reading.overrides.time]
    # A few rows do not show, say, that the dates need the hours beside them.
    earlier, are_names_known = reading.earlier.time, table.has_header or table.headings == reading.earlier.headings
    if earlier and are_names_known and set(earlier) <= set(table.names):
        return [table.names.index(name) for name in earlier]
    chosen = _dated(table) or _named_parts(table) or _evident_parts(table, reading) or _single(table, reading)
    if not chosen:
        raise OverridableError(
            f"None of the columns ({listed(table.names)}) looks like times; line {table.lines[0]} starts with "
            f"{quoted(table.sample[0][0])}. Name it with time=, or number the rows with time=False."
        )
    for at, cells in enumerate(table.sample):
        is_placed = at == chosen[-1] + 1 or re.search("tz|zone|offset", table.headings[at], re.IGNORECASE)
        if is_placed and len(chosen) + (":" in table.sample[chosen[0]][0]) > 1 and all(map(_is_zone, cells)):
            return [*chosen, at]
    return chosen


def _is_zone(cell: str) -> bool:
    return not re.fullmatch(r"[-+]?\d*", cell) and ZONE.fullmatch(cell) is not None


def _is_weekly(table: Table, at: int, is_said: bool = False) -> bool:
    """Whether the column by itself holds years and weeks."""
    is_said = is_said or re.search(r"week(?!ly)|wk|ww$|\bkw\b|woche|sema[in]", table.headings[at].lower()) is not None
    matches = [match_date(cell, bare_weeks=is_said) for cell in table.sample[at][:5]]
    return all(match and "week" in match.re.groupindex and 1800 < int(match["year"]) < 2200 for match in matches)


def _holds(table: Table, at: int, low: int, high: int) -> bool:
    return at < len(table.sample) and is_whole(_ordinals(table, sample_of(table.sample[at])), low, high).mean() > 0.9


def _ordinals(table: Table, cells: Cells) -> np.ndarray:
    """Numbers of months, weeks or quarters, which may be written as Jan, DJF, W05 or Q2."""

    def number(cell: str) -> float:
        named = cell[:1].isalpha() and (month_number(cell) or season_centre(cell))
        return named or table.notation.value(cell.lstrip("QqWw"))

    if is_parsed(cells):
        return cells
    number_of = {cell: number(cell) for cell in set(cells)}
    return np.fromiter(map(number_of.get, cells), float, len(cells))


def _dated(table: Table) -> list[int]:
    weekly = [at for at, role in enumerate(table.roles) if (role or not any(table.roles)) and _is_weekly(table, at)]
    dated = [at for at, kind in enumerate(table.kinds) if kind is Kind.DATE or at in weekly]
    if "week" in table.roles and (seasons := [at for at in dated if all(map(_spans_two_years, table.sample[at]))]):
        dated = [at for at in dated if at not in seasons]
        if not dated and "year" not in table.roles:
            raise ValueError(
                f"Column {quoted(table.names[seasons[0]])} holds seasons of two years, so it does not say which year "
                "a week is in. Add a column 'year'."
            )
    dated.sort(key=lambda at: (table.roles[at] is None, table.repeats(at), at in weekly))
    return _with_time_of_day(table, dated[:1]) if dated else []


def _spans_two_years(cell: str) -> bool:
    match = re.fullmatch(r"(\d{4})[-/](?:\d\d)?(\d\d)", cell)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def _with_time_of_day(table: Table, day: list[int]) -> list[int]:
    chosen, headings, roles = list(day), table.headings, table.roles
    if ":" in table.sample[day[0]][0] and not table.repeats(*day):
        return day
    # A clock with another name, such as the time of sunrise, is a value unless the rows need it.
    clocks = [at for at, kind in enumerate(table.kinds) if kind is Kind.CLOCK]
    for at in [at for at in clocks if roles[at] or not headings[at]] + (clocks if table.repeats(*day) else []):
        has_half = any(cells[0].lower() in ("am", "pm") for cells in table.sample[at + 1 : at + 2])
        return [*day, at, at + 1] if has_half else [*day, at]
    for part, highest in (("hour", 24), ("minute", 59), ("second", 59)):
        is_needed, following = table.repeats(*chosen), max(chosen) + 1
        # Buoy records call both the month and the minute "mm", and loggers call the hour "time".
        named = [at for at, role in enumerate(roles) if role == part or (part, headings[at]) == ("minute", "mm")]
        named += [at for at, role in enumerate(roles) if (part, role) == ("hour", "time") and is_needed]
        if named := [at for at in named if at not in chosen and table.kinds[at] is Kind.NUMBER]:
            is_taken, following = is_needed or (len(day) > 1 and not _may_be_measured(headings[named[0]])), named[0]
        else:
            # Right after a date, small numbers may be sites, unless they fill the day.
            fits = _holds(table, following, 0, highest) if len(chosen) > 2 else _fills_day(table, following)
            is_taken = is_needed and not roles[day[0]] and fits
        if not is_taken:
            break
        chosen.append(following)
    return chosen


def _fills_day(table: Table, at: int) -> bool:
    """Whether a column of hours, or of times such as 0930, holds 0 or runs evenly round the clock."""
    cells = set(table.sample[at] if at < len(table.sample) else ())
    if len(cells) < 4 or not all(re.fullmatch(r"[012]?[0-9]|[012][0-9][0-5][0-9]", cell) for cell in cells):
        return False
    hours = np.unique([int(cell[:2]) for cell in cells])
    return bool(np.ptp(np.diff(hours, append=24 + hours[0])) == 0 or (hours[0] == 0 and hours[-1] < 24))


def _may_be_measured(heading: str) -> bool:
    """Days, hours and "min" are also measured, so such columns count only where the rows need them."""
    return heading.lower().endswith(("s", "min"))


def _named_parts(table: Table) -> list[int]:
    position = {role: at for at, role in reversed(list(enumerate(table.roles))) if role}
    if (year := position.get("year")) is None:
        return []
    if not table.repeats(year) and len(table.lines) > 2:
        # In a yearly table, "days", "weeks" and "months" are counts and "mm" is rainfall.
        counts = ("days", "weeks", "months", "mm")
        position = {role: at for role, at in position.items() if table.headings[at].lower() not in counts}
    month, day = position.get("month", position.get("season")), position.get("day")
    is_day_wanted = day is not None and not _may_be_measured(table.headings[day])
    if month is not None and day is not None and (is_day_wanted or table.repeats(year, month)):
        return _with_time_of_day(table, [year, month, day])
    ordinal = position.get("day of year", None if "week" in position else day)
    if ordinal is not None and (month is None or table.repeats(year, month)):
        return _with_time_of_day(table, [year, ordinal])
    if "week" in position and (month is None or table.repeats(year, month)):
        return [year, position["week"], *([day] if day is not None and table.repeats(year, position["week"]) else [])]
    return [year, part] if (part := position.get("quarter") if month is None else month) is not None else []


def _evident_parts(table: Table, reading: Reading) -> list[int]:
    """A year and its finer parts in the first columns, known by their values alone."""

    def names_months(at: int) -> bool:
        return any(month_number(cells[0]) or season_centre(cells[0]) for cells in table.sample[at : at + 1])

    if names_months(1) and _holds(table, 0, 1, 31) and _holds(table, 2, 1000, 2500):
        return _with_time_of_day(table, [2, 1, 0])
    # A station's number may come first, and look like a year.
    year = next((at for at in (0, 1) if _holds(table, at, 1000, 2500) and not _holds(table, at + 1, 1500, 2300)), 1)
    if not _holds(table, year, 1000, 2500) or table.roles[year] == "step" or (reading.as_lines and table.roles[year]):
        return []
    is_month_first = year == 1 and _holds(table, 0, 1, 12) and (len(set(table.sample[0])) > 1 or names_months(0))
    part = 0 if is_month_first and not _holds(table, 2, 1, 12) else year + 1
    if not _holds(table, part, 1, 366) or not (names_months(part) or table.repeats(year)):
        return []
    if reading.overrides.weeks or table.roles[part] == "week":
        return [year, part]
    if not table.headings[part] and (not _holds(table, part, 1, 12) or _precedes_hours(table, part)):
        return _with_time_of_day(table, [year, part])  # days of the year, or weeks
    if not _holds(table, part, 1, 12):
        return []
    # Quarters, weeks and ensemble members are numbered from 1 as well.
    highest = np.nanmax(_ordinals(table, table.sample[part]))
    could_be_quarters = highest <= 4 and len(set(table.sample[year])) > 1
    is_otherwise_named = table.headings[part] and highest != 12
    if not names_months(part) and table.roles[part] != "month" and (could_be_quarters or is_otherwise_named):
        return []
    has_day = table.repeats(year, part) and _holds(table, day := max(year, part) + 1, 1, 31)
    return _with_time_of_day(table, [year, part, day]) if has_day else [year, part]


def _precedes_hours(table: Table, at: int) -> bool:
    """Whether 1, 2, 3 after a year are its first days. One month that ends on the 24th proves nothing."""
    if not (_fills_day(table, at + 1) and _holds(table, at + 1, 0, 24)):
        return False
    hours = set(map(int, table.sample[at + 1]))
    return 0 in hours or (len(hours) == 24 and len(set(table.sample[at])) > 1)


def _single(table: Table, reading: Reading) -> list[int]:
    def named(*wanted: str) -> list[int]:
        return [at for name in wanted for at, role in enumerate(table.roles) if role == name]

    numeric = [at for at, kind in enumerate(table.kinds[:60]) if kind is Kind.NUMBER]
    # A number that never changes is a station's.
    changing = [at for at in numeric if len(set(table.sample[at])) > 1 or table.roles[at] or len(table.lines) < 3]
    numbers = {at: table.notation.values(table.sample[at]) for at in changing}
    packed = [at for at in changing if packed_dates(numbers[at]) is not None and at not in table.site_columns]
    counts = [at for at, heading in enumerate(table.headings) if TIME_UNITS.search(heading)]
    wholes = counts + named("date", "decimal year", "year", "time", "step")
    for found in ([at for at in named("date") if at in packed], wholes, packed[:1]):
        if found:
            at = min(found, key=table.repeats)
            is_day = table.roles[at] == "date" or (at in packed and len(table.sample[at][0]) == 8)
            return _with_time_of_day(table, [at]) if is_day else [at]
    if parts := named("month", "day", "day of year", "hour", "second"):
        return [min(parts, key=table.repeats)]
    if reading.overrides.time_format:
        return [0]
    first = next((at for at in changing if at not in table.site_columns), None)
    if first is None or first > 1 + len(table.site_columns) or first == numeric[-1]:
        return []
    steps = np.diff(numbers[first][~np.isnan(numbers[first])])
    is_ordered = (steps >= 0).all() or (steps <= 0).all()
    # A measurement can rise steadily too, so a column with a name of its own must also be whole or evenly spaced.
    is_regular = not table.headings[first] or (steps % 1 == 0).all() or np.allclose(steps, steps[:1], rtol=0.15)
    return [first] if (is_ordered and is_regular) or is_whole(numbers[first], 1500, 2300).all() else []


def read_times(table: Table, chosen: list[int], reading: Reading) -> np.ndarray:
    """One date or one number for each row."""
    if not chosen:
        reading.add("times", "The rows are numbered from 0.")
        return np.arange(len(table.lines), dtype=float)
    names = reading.choices.time = [table.names[at] for at in chosen]
    reading.add("times", f"From column{'s' if len(chosen) > 1 else ''} {listed(names)}.")
    has_zone = len(chosen) > 1 and _is_zone(table.sample[chosen[-1]][0]) and not reading.overrides.has_pattern
    times, offsets, rest = _days(table, chosen[: len(chosen) - has_zone], reading)
    if rest and table.kinds[rest[0]] is Kind.CLOCK:
        clock = read_fields(_joined(table, rest), table.lines, CLOCK.fullmatch, reading)
        times, offsets = times + clock["elapsed"], clock["offset"]
    elif rest:
        parts = [table.notation.values(table.columns[at]) for at in rest[:3]]
        if len(rest) == 1 and (parts[0].max() > 24 or re.fullmatch(r"0\d{3}", table.sample[rest[0]][0])):
            parts = list(np.divmod(parts[0], 100))  # as in 1330
        times = times + time_of_day(*parts)
    if has_zone:
        offsets = read_fields(table.columns[chosen[-1]], table.lines, ZONE.fullmatch, reading)["offset"]
    _check(np.isnan(times), table, chosen)
    return times if offsets is None else in_utc(times, offsets, table.lines, reading)


def _check(is_bad: np.ndarray, table: Table, chosen: list[int]) -> None:
    for row in np.flatnonzero(is_bad)[:1]:
        raise not_a_time(table.lines[row], " ".join(str(table.columns[at][row]) for at in chosen))


def _joined(table: Table, chosen: list[int]) -> Cells:
    columns = [texts(table.columns[at]) for at in chosen]
    return columns[0] if len(chosen) == 1 else [" ".join(cells).strip() for cells in zip(*columns, strict=True)]


def _days(table: Table, chosen: list[int], reading: Reading) -> tuple[np.ndarray, np.ndarray | None, list[int]]:
    """The times as far as the first columns give them, their zones, and the columns that are left for the hours."""
    overrides, (first, *rest) = reading.overrides, chosen
    cells, cell, lines = table.columns[first], table.sample[first][0], table.lines
    hints = [" ".join([cell, *(table.headings[at] for at in chosen)]), " ".join(table.prose[:200])]
    if not overrides.time_format and _is_weekly(table, first, bool(overrides.weeks or reading.earlier.weeks)):
        week = read_fields(texts(cells), lines, lambda text: match_date(text, bare_weeks=True), reading)
        return from_weeks(week["year"], week["week"], week["day"], hints, reading), None, rest
    is_month_dot_year = table.roles[first] in ("date", "month") and not overrides.time_format
    is_month_dot_year = is_month_dot_year and all(re.fullmatch(r"\d\d\.\d{4}", each) for each in table.sample[first])
    if overrides.has_pattern or table.kinds[first] is not Kind.NUMBER or is_month_dot_year:
        if overrides.time_format and not overrides.has_pattern:
            raise OverridableError(
                f"time_format={overrides.time_format!r} is for numbers, but line {lines[0]} has {quoted(cell)}. "
                'Leave it out, or give a pattern such as "%d/%m/%Y".'
            )
        is_apart = table.kinds[first] is Kind.DATE and rest and table.kinds[rest[0]] in (Kind.NUMBER, Kind.CLOCK)
        count = 1 if is_apart and not overrides.has_pattern else len(chosen)
        return *local_dates(_joined(table, chosen[:count]), lines, reading), chosen[count:]
    if rest and len(cell.partition(".")[0]) <= 4:
        return _from_parts(table, chosen, hints, reading)
    numbers = table.notation.values(cells)
    _check(~np.isfinite(numbers), table, [first])
    times = interpret_numbers(numbers, table.headings[first], reading)
    _check(np.array([bool(rest) and times.dtype == float]), table, chosen)
    return times, None, rest


def read_years(table: Table, at: int, reading: Reading) -> np.ndarray:
    years, cell = table.notation.values(table.columns[at]), table.sample[at][0]
    _check(~is_whole(years, 0, 9999), table, [at])
    is_short = years.max() < 100 and len(cell) < 4
    return full_years(years, reading.overrides.first_year, table.lines[0], cell, reading) if is_short else years


def _from_parts(
    table: Table, chosen: list[int], hints: list[str], reading: Reading
) -> tuple[np.ndarray, None, list[int]]:
    (year, part, *rest), is_said = chosen, reading.overrides.weeks or reading.earlier.weeks
    years, numbers, role = read_years(table, year, reading), _ordinals(table, table.columns[part]), table.roles[part]
    is_no_month = (numbers > 12).mean() > 0.1 or (rest[:1] == [part + 1] and _precedes_hours(table, part))
    if role is None and not is_said and is_no_month and is_whole(numbers, 1, 366).all():
        if not (numbers.max() > 53 or rest or reading.earlier.days_of_year):
            raise OverridableError(
                f"Column {quoted(table.names[part])} counts up to {numbers.max():.0f} beside the year, so it may hold "
                f'weeks or days of the year. Give weeks="iso" or weeks="cdc", or else time_format="%Y %j".'
            )
        role = "day of year"
    if role in ("day", "day of year") or (role is None and reading.earlier.days_of_year):
        reading.add("times", "Days are counted through the year.")
        reading.choices.days_of_year = True
        _check(~is_whole(numbers, 1, 366) | (numbers - np.isfinite(assemble(years, 2, 29)) > 365), table, chosen)
        return assemble(years) + (numbers - 1).astype("timedelta64[D]"), None, rest
    has_days = bool(rest) and table.kinds[rest[0]] is not Kind.CLOCK
    days = table.notation.values(table.columns[rest.pop(0)]) if has_days else 1
    if role == "week" or (role is None and is_said):
        return from_weeks(years, numbers, days, hints, reading), None, rest
    if role == "quarter":
        reading.add("times", "Each quarter is dated by its first month.")
    elif season_centre(table.sample[part][0]):
        reading.add("times", "Each season is dated by its middle month.")
    return assemble(years, 3 * numbers - 2 if role == "quarter" else numbers, days), None, rest
