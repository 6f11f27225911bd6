"""A table of cells to a record: its values, in columns, in a grid of years and months, or site by site."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from .cells import MISSING_WORD, Kind
from .header import FLAG
from .parts import assemble, is_whole
from .reading import Overrides, Reading, Record, position_of
from .refusals import OUTSIDE_HINT, OverridableError, counted, listed, quoted
from .spelling import Cells, infer_notation, is_number, is_parsed, month_number, season_centre, texts
from .table import SITE, Table, renamed
from .times import choose_time_columns, read_times, read_years

_FLAGGED = re.compile(r"(.*\d) ?(?:[*#†]+|[eprEPR])")  # estimated, provisional, revised; k and M would be factors
_NO_FLAG = re.compile(r"\d|^=|^[-+]?(?:inf|infinity|∞|true|false)$", re.IGNORECASE)


def interpret(table: Table, reading: Reading) -> Record:
    overrides = reading.overrides
    table = replace(table, notation=infer_notation(_evidence(table, overrides), table.lines, reading))
    grid = _find_grid(table, reading)
    reading.choices.layout = "grid" if grid else "columns"
    if grid:
        return _from_grid(table, *grid, reading)
    if overrides.names is not None:
        table = replace(table, headings=overrides.names, names=renamed(table.names, overrides.names))
    used = choose_time_columns(table, reading)
    record = Record(read_times(table, used, reading), {}, table.lines, table.prose)
    if not (reading.as_lines or table.column_lines):
        used += _find_sites(table, record, used, reading)
    if overrides.columns is not None:
        wanted = [position_of(choice, table.names, "columns") for choice in overrides.columns]
    else:
        wanted = [at for at in range(len(table.names)) if at not in used and not _is_filler(table, at, reading)]
    found = {table.names[at]: _values(table, at, reading, overrides.columns is None) for at in dict.fromkeys(wanted)}
    record.columns = {name: values for name, values in found.items() if values is not None}
    if worded := [name for name in found if name not in record.columns]:
        reading.add("skipped", f"{counted(len(worded), 'column')} without numbers: {listed(worded)}.")
    if not record.columns:
        raise OverridableError(
            f"There is no column of numbers beside the time; the columns are {listed(table.names)}. "
            "Remove any units from the cells, or check separator=, decimal= and time=."
        )
    return record


def _evidence(table: Table, overrides: Overrides) -> list[Cells]:
    """The columns that decide the decimal mark: those that the caller wants, where that is known."""
    columns = [
        cells if kind is Kind.NUMBER and not is_parsed(cells) else first
        for cells, first, kind in zip(table.columns, table.sample, table.kinds, strict=True)
    ]
    named = enumerate(zip(overrides.names or table.names, columns, strict=False), start=1)
    return [cells for number, (name, cells) in named if {number, name} & set(overrides.columns or [])] or columns


def _find_sites(table: Table, record: Record, timed: list[int], reading: Reading) -> list[int]:
    """The columns that tell the series of a long table apart, and their other names. The labels go into the record."""
    earlier, given = reading.earlier.site or [], reading.overrides.site
    if given is None and not (earlier and set(earlier) <= set(table.names)):
        chosen = _likely_sites(table, record, timed, reading)
    else:
        chosen = [position_of(choice, table.names, "site") for choice in (earlier if given is None else given)]
    if chosen:
        reading.choices.site = [table.names[at] for at in chosen]
        labels = [texts(table.columns[at]) for at in chosen]
        joined = labels[0] if len(chosen) == 1 else list(map("_".join, zip(*labels, strict=True)))
        codes, sites = pd.factorize(_array(joined))
        record.sites = pd.Categorical.from_codes(codes, list(sites))
        reading.add("layout", f"A long table of {counted(len(sites), 'site')}, by {listed(reading.choices.site)}.")
    return chosen and chosen + [at for at, heading in enumerate(table.headings) if SITE.fullmatch(heading.lower())]


def _array(cells: Cells) -> Cells:
    return np.array(cells, object) if isinstance(cells, list | tuple) else cells


def _ranks(keys: np.ndarray) -> np.ndarray:
    """Equal keys get equal numbers, from 0 without gaps. Counting is quicker than hashing, where it fits."""
    return np.cumsum(np.bincount(keys) > 0)[keys] - 1 if keys.max() < 4 * len(keys) else pd.factorize(keys)[0]


def _likely_sites(table: Table, record: Record, timed: list[int], reading: Reading) -> list[int]:
    named = [at for at, heading in enumerate(table.headings) if at in table.site_columns and at not in timed]
    if (record.times[1:] > record.times[:-1]).all() or (keys := pd.factorize(record.times)[0]).max() + 1 == len(keys):
        for at in [at for at in named if table.kinds[at] is Kind.TEXT and len(set(table.sample[at])) > 1][:1]:
            name = quoted(table.names[at])
            reading.add("layout", f"No time repeats, so the rows are one series; site={name} would part them.")
        return []
    others = [at for at in range(len(table.names[:60])) if at not in timed and not FLAG.search(table.headings[at])]
    words = [at for at in others if at in named or table.kinds[at] is Kind.TEXT]
    chosen: list[int] = []
    for candidates in (sorted(words, key=lambda at: (table.kinds[at] is not Kind.TEXT, at not in named)), others):
        while candidates and keys.max() + 1 < len(keys):
            codes = {at: pd.factorize(_array(table.columns[at]))[0] + 1 for at in candidates}
            few = {at: each.max() + 1 for at, each in codes.items() if each.max() <= len(keys) / 2}
            finer = {at: _ranks(keys * count + codes[at]) for at, count in few.items()}
            at = max(finer, key=lambda at: finer[at].max(), default=-1)
            # A flag tells a row or two apart as well, so a column that is not named like a site must do more.
            if not finer or finer[at].max() - keys.max() <= (0 if at in named else len(keys) / 5):
                break
            if candidates is others:
                names = [table.names[at] for at in (*chosen, at)], [table.names[at] for at in (*timed, at)]
                record.cause_of_repeats = (
                    f"Column {quoted(table.names[at])} tells such rows apart. If it names series, give "
                    f"site={names[0]}. If it is part of the time, give time={names[1]}."
                )
                break
            keys, chosen = finer[at], [*chosen, at]
    return sorted(chosen)


def _is_filler(table: Table, at: int, reading: Reading) -> bool:
    """Whether a column is left by a spare separator, or is the row numbers that pandas and R write."""
    cells = table.columns[at]
    if table.headings[at] not in ("", "rownames") or table.names[at] in reading.known:
        return False
    if at == 0 and table.has_header and all(map(str.isdigit, table.sample[at])):
        reading.add("skipped", "The first column, which numbers the rows.")
        return True
    return bool(np.isnan(cells).all()) if is_parsed(cells) else not any(cells)


def _values(table: Table, at: int, reading: Reading, may_be_text: bool = False) -> np.ndarray | None:
    """A column's numbers, with the words that stand in their place counted; None for a column of text."""
    cells, name = table.columns[at], table.names[at]
    if may_be_text and table.kinds[at] in (Kind.DATE, Kind.CLOCK):
        return None
    values = table.notation.values(cells)
    unread = np.flatnonzero(~np.isfinite(values))
    if is_parsed(cells):
        reading.mark_counts["empty or NaN"] += len(unread)
        return values
    words = Counter(found := np.asarray(_array(cells)[unread]))
    strange = {word for word in words if not MISSING_WORD.fullmatch(word)} - set(reading.overrides.missing or [])
    matches = filter(None, map(_FLAGGED.fullmatch, strange))
    flagged = {match[0]: table.notation.value(match[1]) for match in matches if table.notation.accepts(match[1])}
    wrong = {word for word in strange - set(flagged) if _NO_FLAG.search(word) or len(word) > 40}
    is_mostly_text = sum(words[word] for word in strange) > 9 * (len(cells) - len(unread))
    is_text = is_mostly_text and (len(unread) == len(cells) or len(strange) > 3 + len(flagged) or bool(wrong))
    if may_be_text and is_text and name not in reading.known and not all(map(is_number, strange)):
        return None
    if wrong := wrong or (strange if is_text and name not in reading.known else set()):
        row = next(int(row) for row, word in zip(unread, found, strict=True) if word in wrong)
        line = table.column_lines[at] if table.column_lines else table.lines[row]
        raise OverridableError(
            f"Line {line}: {quoted(cells[row])} in column {quoted(name)} is not a finite number. Correct it, mark "
            f"it with missing=[{quoted(cells[row])}], check decimal=, or choose other columns=. {OUTSIDE_HINT}"
        )
    for word in sorted(words.keys() - flagged.keys()):
        reading.mark_counts[quoted(word) if word else "empty"] += words[word]
    if flagged:
        reading.add("skipped", f"Flags after numbers in {quoted(name)}, as in {quoted(min(flagged))}.")
    values[unread] = [flagged.get(word, np.nan) for word in found]
    return values


def _from_grid(table: Table, year: int, months: list[int], reading: Reading) -> Record:
    names = ["value"] if reading.overrides.names is None else reading.overrides.names
    if len(names) != 1:
        raise ValueError('A year-by-month grid is one column, so names= takes one name. Or give layout="columns".')
    for choice in reading.overrides.columns or []:
        position_of(choice, names, "columns")
    reading.add("layout", f"A year-by-month grid, read as the one column {quoted(names[0])}.")
    reading.add("times", "From the year of each row and the month of each column.")
    used = (year, *months)
    if others := [name for at, name in enumerate(table.names) if at not in used and any(table.sample[at])]:
        reading.add("skipped", f"{counted(len(others), 'column')} beside the months: {listed(others)}.")
    years = read_years(table, year, reading)
    values = np.array([_values(table, at, reading) for at in months]).T.ravel()
    record = Record(years, {names[0]: values}, np.repeat(table.lines, 12).tolist(), table.prose)
    if _find_sites(table, record, [year, *months], reading) and record.sites is not None:
        record.sites = record.sites.repeat(12)
    return replace(record, times=assemble(years[:, None], np.arange(1, 13)).ravel())


def _find_grid(table: Table, reading: Reading) -> tuple[int, list[int]] | None:
    """The positions of the year's column and of the months', if there is a row for each year."""
    overrides = reading.overrides
    layout = overrides.layout or (reading.earlier.layout if table.headings == reading.earlier.headings else None)
    if layout == "columns" or (layout is None and (overrides.time == [] or reading.as_lines)):
        return None
    months = _month_columns(table.headings)
    others = [at for at in range(len(table.columns)) if any(table.sample[at]) and at not in (months or [])]
    named = [at for at in others if table.roles[at] == "year"]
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
    years = table.notation.values(table.sample[year])
    if months and any(map(month_number, table.headings)) and not np.isnan(years).all():
        return year, months
    # Numbered or unnamed columns could be twelve variables, so the first column must look like years.
    if is_whole(years, 1 if named else 1000, 2500).mean() < 0.9 or len(np.unique(years)) < 0.9 * len(years):
        return None
    if months:
        return (year, months) if len(others) <= 3 else None
    extra = [at for at in others if at > following[-1]]
    if not extra or (len(extra) == 1 and _is_annual_summary(table, following, extra[0])):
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


def _is_annual_summary(table: Table, months: list[int], last: int) -> bool:
    """Whether a thirteenth value is the mean or the sum of the twelve before it in most years."""
    values = np.array([table.notation.values(table.sample[at]) for at in months])
    summary = table.notation.values(table.sample[last])
    tolerance = 0.05 * values.std(axis=0)
    is_mean = np.abs(values.mean(axis=0) - summary) <= tolerance
    is_sum = np.abs(values.sum(axis=0) - summary) <= 12 * tolerance
    return bool(max(is_mean.mean(), is_sum.mean()) >= 0.5)
