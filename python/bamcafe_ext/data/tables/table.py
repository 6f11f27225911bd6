"""Rows of cells to a rectangle of named columns."""

from collections.abc import Sequence
from dataclasses import dataclass

from . import limits
from .cells import Row
from .extent import find_data
from .header import distinct, find_header, names_in
from .messages import OUTSIDE_HINT, Reading, counted, listed, quoted
from .overrides import Overrides
from .splitting import align_under
from .words import time_role


@dataclass(frozen=True)
class Table:
    headings: list[str]  # as written, and blank where there is none
    names: list[str]  # distinct
    columns: list[Sequence[str]]
    lines: list[int]  # of each row
    prose: list[str]  # the header, titles and notes, where a missing-value mark may be declared
    has_header: bool


def build_table(rows: Sequence[Row], overrides: Overrides, reading: Reading) -> Table:
    body, profile = find_data(rows, overrides)
    header, headings = None, []
    if overrides.header:
        header = next((row for row in rows if row.line == overrides.header), None)
        if header is None or header.line >= body[0].line:
            raise ValueError(f"header={overrides.header} is an empty line, or is not above the data. Give another.")
        headings = names_in(header, body[0], profile)
    elif overrides.header is None:
        above = [row for row in rows if row.line < body[0].line]
        header, headings = find_header(above, body[0], profile) or (None, [])
    if header:
        body = [row for row in body if row.cells != header.cells]  # long listings repeat their header

    width = len(headings) or (profile.width if body[0].text else max(len(row.cells) for row in body))
    limits.CELLS.check(width * len(body))
    columns: list[Sequence[str]] = list(zip(*_rectangle(body, width, profile.width, header, reading), strict=True))
    headings = headings or [""] * width

    data_lines = {row.line for row in body}
    outside = [row for row in rows if row.line not in data_lines]
    if skipped := [row for row in outside if row is not header]:
        which = "; ".join(f"line {row.line} {quoted(row.joined(), 40)}" for row in _ends(skipped))
        lead = ", such as" if len(skipped) > 3 else ":"
        reading.add("skipped", f"{counted(len(skipped), 'line')} outside the data{lead} {which}.")
    where = f"The header is line {header.line}" if header else "There is no header"
    reading.add("layout", f"{where}, and the data are lines {body[0].line} to {body[-1].line}.")
    names = distinct(headings)
    if renamed := [name for name, heading in zip(names, headings, strict=True) if heading and name != heading]:
        reading.add("layout", f"Repeated names became {listed(renamed)}.")
    prose = [row.joined() for row in outside]
    return Table(headings, names, columns, [row.line for row in body], prose, header is not None)


def _ends(rows: list[Row]) -> list[Row]:
    return rows if len(rows) <= 3 else [*rows[:2], rows[-1]]


def _rectangle(body: list[Row], width: int, usual: int, header: Row | None, reading: Reading) -> list[list[str]]:
    full = next((row for row in body if len(row.cells) == width), body[0])
    rectangle, padded = [], []
    for row in body:
        cells = row.cells
        if any(cells[width if header else usual :]):
            raise _misfit(row, width if header else usual, "Check separator= and decimal=, or quote the cell.")
        if len(cells) < width:
            padded.append(row.line)
            aligned = align_under(row, full) if row.text and len(full.cells) == width else None
            # Between spaces, a blank leaves no trace. Only a grid's last year is known to end early.
            ends_early = len(cells) == 1 or (row is body[-1] and _is_grid_width(width, header))
            if row.text and not aligned and not ends_early:
                raise _misfit(row, width, "Write NaN where a value is missing.")
            cells = aligned or cells + [""] * (width - len(cells))
        rectangle.append(cells[:width])
    if padded:
        reading.add("layout", f"Blanks fill {counted(len(padded), 'short row')}, first on line {padded[0]}.")
    return rectangle


def _is_grid_width(width: int, header: Row | None) -> bool:
    return width >= 13 and (header is None or not any(map(time_role, header.cells[1:13])))


def _misfit(row: Row, width: int, remedy: str) -> ValueError:
    return ValueError(
        f"Line {row.line} ({quoted(row.joined())}) has {counted(len(row.cells), 'cell')}, but the table has "
        f"{counted(width, 'column')}. {remedy} {OUTSIDE_HINT}"
    )
