"""Numbers as people write them: decimal marks, thousands marks and typographic signs."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .messages import Reading, quoted
from .overrides import Overrides

_LONGEST = 400  # a float64 written out in full has up to 309 digits
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_NOT_PLAIN = re.compile(r"^(?:[0-9eE+\-.]*+.+|[+\-.]*)$", re.MULTILINE)  # lines that `float` is not to judge
_MARK_NAMES = {".": "point", ",": "comma"}


class StoredNumber(str):
    """The text of a number that a workbook holds as a number, which no decimal mark affects."""


def _tidy(cell: str) -> str:
    # NFKC would also turn a footnote's superscript into a digit, so those cells are left as they are.
    if cell.isascii() or any(unicodedata.category(character) == "No" for character in cell):
        return cell
    return unicodedata.normalize("NFKC", cell).translate(_SIGNS)


class Notation:
    """One way to write numbers."""

    def __init__(self, decimal: str, thousands: str | None = None) -> None:
        self.decimal = decimal
        marks = {".": ", '", ",": ". '"}[decimal] if thousands is None else thousands
        whole = r"\d+" + "".join(rf"|[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+" for mark in marks)
        point = re.escape(decimal)
        self._pattern = re.compile(rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
        self._to_python = str.maketrans({**dict.fromkeys(marks), decimal: ".", "d": "e", "D": "e"})

    def accepts(self, cell: str) -> bool:
        return len(cell) <= _LONGEST and self._pattern.fullmatch(_tidy(cell)) is not None

    def value(self, cell: str) -> float:
        """The cell's number, or NaN if it has none."""
        if isinstance(cell, StoredNumber):
            return float(cell)
        return float(_tidy(cell).translate(self._to_python)) if self.accepts(cell) else np.nan

    def values(self, cells: Sequence[str]) -> np.ndarray:
        if self.decimal == ".":
            # Most columns are plain numbers, with a few words such as NA among them.
            others = {cell: self.value(cell) for cell in set(_NOT_PLAIN.findall("\n".join(cells)))}
            try:
                return np.fromiter(map(float, map(others.get, cells, cells)), float, len(cells))
            except ValueError:
                pass  # a cell such as "1-2" needs the slower path
        return np.array([self.value(cell) for cell in cells], dtype=float)


POINT, COMMA = Notation("."), Notation(",")


def is_number(cell: str) -> bool:
    return POINT.accepts(cell) or COMMA.accepts(cell)


class _Witness(NamedTuple):
    line: int
    cell: str

    def __str__(self) -> str:
        return f"{quoted(self.cell)} on line {self.line}"


def infer_notation(
    columns: Sequence[Sequence[str]], lines: Sequence[int], separator: str, overrides: Overrides, reading: Reading
) -> Notation:
    """The notation of the whole table, from the cells that only one notation can read."""
    decimal = overrides.decimal or {".": ",", ",": "."}.get(overrides.thousands or "")
    if decimal is None:
        decimal = _decimal_mark(columns, lines, separator, overrides.thousands, reading)
    if decimal == ",":
        reading.add("format", "The decimal mark is a comma.")
    return Notation(decimal, overrides.thousands)


def _decimal_mark(
    columns: Sequence[Sequence[str]], lines: Sequence[int], separator: str, thousands: str | None, reading: Reading
) -> str:
    if separator != ";" and not any("," in "".join(cells) for cells in columns):
        return "."
    point, comma = Notation(".", thousands), Notation(",", thousands)
    proofs: dict[str, _Witness] = {}
    doubts: dict[str, _Witness] = {}
    beside_whole_numbers = False
    for cells in columns:
        in_doubt = False
        for witness in _marked(cells, lines):
            as_point, as_comma = point.accepts(witness.cell), comma.accepts(witness.cell)
            if as_point and as_comma:
                in_doubt = True
                doubts.setdefault("," if "," in witness.cell else ".", witness)
            elif as_point or as_comma:
                proofs.setdefault("." if as_point else ",", witness)
        beside_whole_numbers |= in_doubt and any(cell.lstrip("-").isdigit() for cell in cells)
    if len(proofs) == 2:
        raise ValueError(
            f"{proofs['.']} has a decimal point, but {proofs[',']} has a decimal comma. Use one mark throughout, "
            "or choose the columns that agree with columns=."
        )
    if proofs:
        (decimal,) = proofs
        for mark in doubts.keys() - {decimal}:
            reading.add("format", f"The {_MARK_NAMES[mark]} in {doubts[mark]} is a thousands mark.")
        return decimal
    if not doubts or (separator != ";" and "," not in doubts):
        return "."
    mark = min(doubts)
    # Three digits after the mark in every cell is a fixed number of decimals; beside 987, it may well be thousands.
    if separator == ";" and len(doubts) == 1 and not beside_whole_numbers:
        reading.add("format", f"The {_MARK_NAMES[mark]} in {doubts[mark]} is taken as the decimal mark.")
        return mark
    raise ValueError(
        f"The {_MARK_NAMES[mark]} in {doubts[mark]} may mark decimals or thousands. "
        f'Say which, with decimal="{mark}" or thousands="{mark}".'
    )


def _marked(cells: Sequence[str], lines: Sequence[int]) -> Iterable[_Witness]:
    for line, cell in zip(lines, cells, strict=True):
        if ("," in cell or "." in cell) and not isinstance(cell, StoredNumber):
            yield _Witness(line, cell)
