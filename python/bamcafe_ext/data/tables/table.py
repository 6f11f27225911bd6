"""Rows of cells to a rectangle of named columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .cells import VALUES, Kind, Row, align_under, kind_of, usual_kind
from .extent import Profile, find_data, kinds_of
from .header import FLAG, header_of
from .reading import Reading, position_of
from .refusals import CELLS, OUTSIDE_HINT, OverridableError, counted, listed, quoted
from .spelling import POINT, Cells, Notation, time_role

SITE = re.compile(r"(?:site|station|stn|location|region|gauge|fips)s?[ _]?(?:id|no|number|name|code)?|(?:.*[ _])?id")


def renamed(names: list[str], given: list[str] | None) -> list[str]:
    if given is not None and not len(names) == len(given) == len(set(given)):
        raise ValueError(f"names= needs {len(names)} different names, for the columns {listed(names)}.")
    return given or names


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with column_3 for a third that is blank, and ANOM_2 for a second ANOM."""
    wanted = [name or f"column_{position}" for position, name in enumerate(names, start=1)]
    reserved, copies = set(wanted), dict[str, int]()
    result = []
    for name in wanted:
        copies[name] = copies.get(name, 0) + 1
        while copies[name] > 1 and f"{name}_{copies[name]}" in reserved:
            copies[name] += 1
        result.append(f"{name}_{copies[name]}" if copies[name] > 1 else name)
    return result


@dataclass(frozen=True)
class Table:
    headings: list[str]  # as written, and blank where there is none
    names: list[str]  # distinct
    columns: list[Cells]
    sample: list[Sequence[str]]  # the same columns as text, or only their first rows
    lines: Sequence[int]  # of each row
    prose: list[str]  # the header, titles and notes, where a missing-value mark may be declared
    has_header: bool
    column_lines: Sequence[int] = ()  # if the table was turned
    notation: Notation = POINT

    @cached_property
    def kinds(self) -> list[Kind]:
        return [usual_kind(cells) for cells in self.sample]

    @cached_property
    def roles(self) -> list[str | None]:
        return [time_role(heading) for heading in self.headings]

    @cached_property
    def site_columns(self) -> list[int]:
        """Those that are named like a site, and whose labels are not mere row numbers."""
        named = [at for at, heading in enumerate(self.headings) if SITE.fullmatch(heading.lower())]
        return [at for at in named if len(set(self.sample[at])) <= len(self.sample[at]) / 2]

    def repeats(self, *positions: int) -> bool:
        """Whether these columns fail to tell a site's rows apart, by more than a row or two entered twice."""
        labels = [at for at in range(min(positions)) if self.kinds[at] is Kind.TEXT]
        columns = [self.sample[at] for at in (*positions, *labels, *self.site_columns)]
        return len(set(zip(*columns, strict=True))) <= 0.75 * len(columns[0])


def turned_table(rows: Sequence[Row], reading: Reading) -> Table | None:
    """A table with its times along the header and a row for each series, turned to have a column for each."""
    overrides, is_told = reading.overrides, reading.overrides.layout == "rows" or reading.earlier.turned
    lined = [row for row in rows if not row.is_comment and row.line <= (overrides.last_line or row.line)]
    near = [row for row in lined[:50] if row.line == (overrides.header or row.line)]
    header = next((row for row in near if sum(kind in VALUES for kind in kinds_of(row)) > (0 if is_told else 2)), None)
    if header is None or ((overrides.layout or overrides.time is not None) and overrides.layout != "rows"):
        return None
    timed = [at for at, cell in enumerate(header.cells) if kind_of(cell) in VALUES]
    body = [row for row in lined if row.line >= (overrides.first_line or header.line + 1)]
    body = [row for row in body if any(kind_of(row.cell(at)) in VALUES for at in timed)]  # not units or notes
    times, labels = [header.cells[at] for at in timed], sorted({*range(len(header.cells))} - {*timed})
    are_years = all(re.fullmatch(r"(?:1[7-9]|2[01])\d\d", time) for time in times)
    are_years = are_years and len(set(np.diff(np.array(times, int))) - {0}) == 1 <= len(labels)
    kinds = [usual_kind([row.cell(at) for row in body[:100]]) for at in (*labels, timed[0])]
    has_own_time = any(kinds[n] is Kind.NUMBER and time_role(header.cells[at]) for n, at in enumerate(labels))
    is_evident = all(kind_of(time) is Kind.DATE for time in times) or (are_years and kinds[0] is Kind.TEXT)
    if not body or not (overrides.layout or (is_evident and Kind.DATE not in kinds and not has_own_time)):
        return None
    for row in body:
        if any(row.cells[len(header.cells) :]) or (row.text and len(row.cells) != len(header.cells)):
            raise _misfit(row, len(header.cells), "Check separator= and decimal=, or quote the cell.")
    worded = [at for n, at in enumerate(labels) if kinds[n] is Kind.TEXT] or labels[:1]
    alone = [at for at in worded if len({row.cell(at) for row in body} - {""}) == len(body)]
    chosen = [position_of(choice, header.cells, "site") for choice in overrides.site or []] or alone[:1] or worded
    headings = ["year" if are_years else "time", *("_".join(filter(None, map(row.cell, chosen))) for row in body)]
    columns: list[Sequence[str]] = [times, *([row.cell(at) for at in timed] for row in body)]
    lines, reading.choices.turned = [header.line, *(row.line for row in body)], True
    reading.add("layout", f"The times run along line {lines[0]}, and lines {lines[1]} to {lines[-1]} are the series.")
    if others := [cell for at, cell in enumerate(header.cells) if cell and at not in {*chosen, *timed}]:
        reading.add("skipped", f"{counted(len(others), 'column')} beside the times: {listed(others)}.")
    prose = _outside(rows, set(lines), header, reading)
    return Table(headings, distinct(headings), columns, columns, lines[:1] * len(timed), prose, True, lines)


def _outside(rows: Sequence[Row], data_lines: set[int], header: Row | None, reading: Reading) -> list[str]:
    outside = [row for row in rows if row.line not in data_lines]
    if skipped := [row for row in outside if row is not header]:
        which = "; ".join(f"line {row.line} {quoted(row.joined(), 40)}" for row in [*skipped[:2], *skipped[2:][-1:]])
        lead = ", such as" if len(skipped) > 3 else ":"
        reading.add("skipped", f"{counted(len(skipped), 'line')} outside the data{lead} {which}.")
    return [row.joined() for row in outside]


def build_table(rows: Sequence[Row], reading: Reading) -> Table:
    overrides, earlier = reading.overrides, reading.earlier.headings or []
    known_header = next((row for row in rows[:1000] if row.joined() == " ".join(filter(None, earlier))), None)
    body, profile = find_data(rows, known_header, overrides)
    above = [row for row in rows if row.line < body[0].line]
    header, headings = header_of(above, known_header, body, profile, reading)
    if header:
        body = [row for row in body if row.cells != header.cells]  # long listings repeat their header
    if overrides.time != []:
        body = [row for row in body if not profile.is_void(row)] or body

    width = len(headings) or (profile.width if body[0].text else max(len(row.cells) for row in body))
    # New rows may come without their header, and those of a grid with only the first months of a year.
    if not header and (width == len(earlier) or (reading.earlier.layout == "grid" and 1 < width < len(earlier))):
        headings, width = earlier, len(earlier)
    CELLS.check(width * len(body))
    columns: list[Sequence[str]] = list(zip(*_rectangle(body, width, profile, header, reading), strict=True))
    headings = reading.choices.headings = headings or [""] * width

    lines = [row.line for row in body]
    prose = _outside(rows, set(lines), header, reading)
    where = f"The header is line {header.line}" if header else "There is no header"
    reading.add("layout", f"{where}, and the data are lines {body[0].line} to {body[-1].line}.")
    names = distinct(headings)
    if repeated := [name for name, heading in zip(names, headings, strict=True) if heading and name != heading]:
        reading.add("layout", f"Repeated names became {listed(repeated)}.")
    return Table(headings, names, columns, columns, lines, prose, header is not None)


def _rectangle(body: list[Row], width: int, profile: Profile, header: Row | None, reading: Reading) -> list[list[str]]:
    full = next((row for row in body if len(row.cells) == width), body[0])
    has_flags = header is not None and all(map(FLAG.search, header.cells[profile.width :]))
    rectangle, padded, most = [], [], width if header else profile.width
    for row in body:
        cells = row.cells
        if any(cells[most:]):
            # A flag may follow the last number. Where rows usually end in text, a spare cell may show that they slid.
            ends_with_number = profile.kinds[most - 1 : 2 if most == 2 else None] == [Kind.NUMBER]
            if not ends_with_number or re.search(r"\d", "".join(cells[most:])):
                raise _misfit(row, most, "Check separator= and decimal=, or quote the cell.")
            reading.add("skipped", "Flags at the end of some rows.")
            cells = cells[:most] + [""] * (width - most)
        if len(cells) < width:
            padded.append(row.line)
            aligned = align_under(row, full) if row.text and len(full.cells) == width else None
            # Between spaces, a blank leaves no trace. Only a grid's last year is known to end early.
            ends_early = len(cells) == 1 or (row is body[-1] and _is_grid_width(width, header))
            lacks_flag = set(profile.kinds[len(cells) :]) == {Kind.TEXT} and kind_of(cells[-1]) is Kind.NUMBER
            if row.text and not (aligned or ends_early or lacks_flag or (len(cells) == profile.width and has_flags)):
                raise _misfit(row, width, "Write NaN where a value is missing.")
            cells = aligned or cells + [""] * (width - len(cells))
        rectangle.append(cells[:width])
    if padded:
        reading.add("layout", f"Blanks fill {counted(len(padded), 'short row')}, first on line {padded[0]}.")
    return rectangle


def _is_grid_width(width: int, header: Row | None) -> bool:
    return width >= 13 and (header is None or not any(map(time_role, header.cells[1:13])))


def _misfit(row: Row, width: int, remedy: str) -> ValueError:
    return OverridableError(
        f"Line {row.line} ({quoted(row.joined())}) has {counted(len(row.cells), 'cell')}, but the table has "
        f"{counted(width, 'column')}. {remedy} {OUTSIDE_HINT}"
    )
