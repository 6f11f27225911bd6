"""A long text file at the speed of pandas: its two ends give the layout, and pandas parses the rest."""

import os
import re
from dataclasses import replace
from itertools import islice
from typing import IO, Any

import numpy as np
import pandas as pd

from .cells import MISSING_WORD, Kind, read_text
from .interpretation import interpret
from .reading import Reading, Record
from .refusals import CELLS, ROWS
from .spelling import COMMA, POINT, Cells, time_role
from .table import Table, build_table, turned_table

_HEAD_LINES, _TAIL_BYTES, _BLOCK_BYTES = 400, 2_000, 2**18
_NO_MARK = "\x01"  # as the decimal mark, it lets only whole numbers through
# Before 3.1, pandas gets the last bit of some numbers wrong unless it is asked not to.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def read_in_bulk(stream: IO[bytes], reading: Reading) -> Record | None:
    """The record, if its rows all have one form. After None or a ValueError, the file needs reading line by line."""
    head = list(islice(stream, _HEAD_LINES))
    start, end = stream.tell(), stream.seek(0, os.SEEK_END) - _TAIL_BYTES - 20 * len(head[-1])
    if end < 2 * start or re.search(rb"\r(?!\n)|\x00", b"".join(head)):
        return None
    end = stream.seek(end) + len(stream.readline())
    rows = read_text(b"".join([*head, stream.read()]), reading)
    separator = str(reading.choices.separator)
    line_count, cell_count = _count(stream, start, end, separator)
    rows = [row._replace(line=row.line + line_count) if row.line > len(head) else row for row in rows]
    ends = build_table(rows, reading)
    lines, width = range(ends.lines[0], ends.lines[-1] + 1), len(ends.columns)
    if len(lines) != len(ends.lines) + line_count or cell_count != width * line_count or turned_table(rows, reading):
        return None
    ROWS.check(len(lines))
    CELLS.check(len(lines) * width)
    sample = [cells[: len(head) + 1 - lines[0]] for cells in ends.columns]
    words = {word for cells in sample for word in set(cells) if MISSING_WORD.fullmatch(word)} | {"", "NaN", "nan", "NA"}
    decimal = _certain_decimal(ends, reading)
    types = {at: _type_of(ends, at, decimal, words, reading) for at in range(width)}
    stream.seek(sum(map(len, head[: lines[0] - 1])))
    options: dict[str, Any] = {"sep": r"\s+" if separator == " " else separator, "skipinitialspace": True, **_EXACT}
    options |= {"na_values": {at: words for at in types if types[at] is float}, "keep_default_na": False}
    options |= {"decimal": decimal, "encoding": reading.overrides.encoding, "skip_blank_lines": False}
    body = pd.read_csv(stream, header=None, names=list(types), dtype=types, nrows=len(lines), **options)
    if len(body) != len(lines) or (reading.overrides.time == [] and body.isna().all(axis=1).any()):
        return None
    columns = [_cells(body.pop(at), ends.kinds[at]) for at in types]
    return interpret(replace(ends, columns=columns, lines=lines, sample=sample), reading)


def _count(stream: IO[bytes], start: int, end: int, separator: str) -> tuple[int, int]:
    """The lines and cells between two offsets. pandas would pad short rows, and at times cut long ones."""
    lines = cells = 0
    stream.seek(start)
    while (left := end - stream.tell()) > 0:
        block = b"\n" + stream.read(min(left, _BLOCK_BYTES) - 1) + stream.readline()
        codes = np.frombuffer(block.replace(b"\r\n", b"\n") if b"\r" in block else block, np.uint8)
        is_break, is_tab = codes == ord("\n"), codes == ord("\t")
        is_gap = codes <= ord(" ") if separator == " " else is_break | (codes == ord(separator))
        if b'"' in block:
            is_gap &= ~np.logical_xor.accumulate(codes == ord('"'))
        has_comment = any(mark in block and b"\n" + mark in block.replace(b" ", b"") for mark in b"# % !".split())
        is_odd = ((codes < ord(" ")) & ~is_tab & ~(is_break & is_gap))[1:] | (is_break[:-1] & (codes[1:] == ord("/")))
        if has_comment or is_odd.any():
            raise ValueError("A line holds a comment, a control character or an open quote.")
        lines += int(np.count_nonzero(is_break[1:]))
        cells += int(np.count_nonzero(is_gap[:-1] & ~is_gap[1:] if separator == " " else is_gap[1:]))
    return lines, cells


def _certain_decimal(ends: Table, reading: Reading) -> str:
    """The mark that pandas may apply: one that no later cell can put in doubt."""
    cells = (cell for cells in ends.columns for cell in cells[:100])
    proofs = ("." if POINT.accepts(cell) else "," for cell in cells if POINT.accepts(cell) != COMMA.accepts(cell))
    usual = _NO_MARK if reading.choices.separator == ";" or reading.earlier.decimal == "," else "."
    decimal = reading.overrides.decimal or next(proofs, usual)
    return _NO_MARK if decimal == reading.overrides.thousands else decimal


def _type_of(ends: Table, at: int, decimal: str, words: set[str], reading: Reading) -> Any:
    """Numbers stay text where their spelling matters: 0815, 01.2001, weeks, and whatever a pattern is to read."""
    if ends.kinds[at] in (Kind.DATE, Kind.CLOCK, Kind.TEXT):
        return "category" if len(set(ends.columns[at])) < len(ends.lines) / 2 else object
    cells, role = set(ends.columns[at]) - words, time_role(ends.headings[at])
    plain = re.compile(rf"[-+]?\d*(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?", re.ASCII)
    is_spelled = role == "week" or re.search(r"^0\d\d|^0\d\.\d{4}$", "\n".join(cells), re.MULTILINE) is not None
    if reading.overrides.has_pattern or reading.overrides.weeks:
        is_spelled |= role is not None or all(map(str.isdigit, cells))
    return float if all(map(plain.fullmatch, cells)) and not is_spelled else object


def _cells(column: pd.Series, kind: Kind) -> Cells:
    if column.dtype == float or (column.dtype == object and kind is Kind.DATE):
        cells = column.to_numpy()
        cells.setflags(write=True)  # nothing else holds them, and a copy would double the memory
        if column.dtype == float and np.isinf(cells).any():
            raise ValueError("A number is infinite.")
        return cells
    codes, words = pd.factorize(column)
    return pd.Categorical.from_codes(codes, [str(word).strip() for word in words.to_numpy()])
