"""An xlsx workbook to rows of cells."""

import datetime
import io
import zipfile
from contextlib import closing
from typing import Any

from .cells import VALUES, Row, kind_of, sample_of
from .reading import Reading, position_of
from .refusals import CELLS, COLUMNS, ROWS, UNPACKED_BYTES, OverridableError, damage_reported, listed, quoted
from .spelling import StoredNumber

_DAMAGED = (
    "The file is not a readable xlsx workbook ({}). If it is an archive, unpack it; "
    "otherwise save it again as xlsx or CSV."
)


def read_sheet(content: bytes, reading: Reading) -> list[Row]:
    import openpyxl

    with damage_reported(_DAMAGED), zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    UNPACKED_BYTES.check(unpacked)

    def opened(*, results: bool) -> Any:
        with damage_reported(_DAMAGED):
            return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results, keep_links=False)

    with closing(opened(results=False)) as book:
        titles = [page.title for page in book.worksheets]
        if (sheet := reading.overrides.sheet) is None:
            sheet = _only_table([page for page in book.worksheets if page.sheet_state == "visible"])
        position = position_of(sheet, titles, "sheet")
        rows = _rows(book.worksheets[position])
    if any(cell.startswith("=") for row in rows for cell in row.cells):
        with closing(opened(results=True)) as book:
            results = _rows(book.worksheets[position])
        rows = results if _are_computed(rows, results) else rows  # formulas that stay are reported as text
    reading.add("format", f"Sheet {quoted(titles[position])} of an xlsx workbook.")
    width = max((len(row.cells) for row in rows), default=0)
    CELLS.check(width * len(rows))
    return [Row(row.line, row.cells + [""] * (width - len(row.cells)), "", row.is_comment) for row in rows]


def _only_table(pages: list[Any]) -> str | int:
    if len(pages) == 1:
        return pages[0].title

    def holds_table(page: Any) -> bool:
        rows = sample_of(_rows(page, most=1000))
        return sum(sum(kind_of(cell) in VALUES for cell in row.cells[:60]) > 1 for row in rows) > 1

    tables = [page.title for page in pages if holds_table(page)]
    if len(tables) > 1:
        raise OverridableError(
            f"The sheets {listed(tables)} each hold a table. Choose one with sheet={quoted(tables[0])}."
        )
    return tables[0] if tables else 1


def _rows(page: Any, most: int | None = None) -> list[Row]:
    page.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    stream = page.iter_rows(values_only=True)
    rows, line, cell_count = [], 0, 0
    while line != most:
        with damage_reported(_DAMAGED):
            values = next(stream, None)
        if values is None:
            break
        line, cell_count = line + 1, cell_count + len(values)
        ROWS.check(line)
        CELLS.check(cell_count)
        cells = [_as_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        COLUMNS.check(len(cells))
        if cells:
            rows.append(Row(line, cells, "", cells[0].startswith("# ")))
    return rows


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float):
        return StoredNumber(int(value) if isinstance(value, bool) else value)
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if hasattr(value, "ref"):  # an array formula
        return "="
    return str(value).strip()


def _are_computed(formulas: list[Row], results: list[Row]) -> bool:
    """Whether a spreadsheet saved the file, so that blank results are truly blank. Other programs store no results."""
    result_at = {row.line: row for row in results}
    places = ((row.line, at) for row in formulas for at, cell in enumerate(row.cells) if cell.startswith("="))
    return any(line in result_at and result_at[line].cell(at) for line, at in places)
