"""Numbers and words as people write them: decimal and thousands marks, signs, and the names of months and times."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .reading import Reading
from .refusals import OverridableError, quoted

Cells = Any  # a column: a sequence of strings, or what pandas parsed, which may be floats or a Categorical

_LONGEST = 400  # a float64 written out in full has up to 309 digits
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_NOT_PLAIN = re.compile(r"^(?:[0-9eE+\-.]*+.+|[+\-.]*)$", re.MULTILINE)  # lines that `float` is not to judge
_MARK_NAMES = {".": "point", ",": "comma"}


class StoredNumber(str):
    """The text of a number that a workbook holds as a number, which no decimal mark affects."""


def is_parsed(cells: Cells) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype == float


def texts(cells: Cells) -> Cells:
    return pd.Categorical(cells).map(lambda number: f"{number:.15g}", na_action=None) if is_parsed(cells) else cells


def _tidy(cell: str) -> str:
    # NFKC would also turn a footnote's superscript into a digit, so those cells are left as they are.
    if cell.isascii() or any(unicodedata.category(character) == "No" for character in cell):
        return cell
    return unicodedata.normalize("NFKC", cell).translate(_SIGNS)


class Notation:
    """One way to write numbers."""

    def __init__(self, decimal: str, thousands: str | None = None) -> None:
        self.decimal = decimal
        marks = (", '" if decimal == "." else ". '") if thousands is None else thousands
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

    def values(self, cells: Cells) -> np.ndarray:
        if isinstance(cells, pd.Categorical):
            return self.values(list(cells.categories))[cells.codes]
        if is_parsed(cells):
            return cells
        if self.decimal == ".":
            # Most columns are plain numbers, with a few words such as NA among them.
            others: dict[str, Any] = {cell: self.value(cell) for cell in set(_NOT_PLAIN.findall("\n".join(cells)))}
            try:
                return np.fromiter((float(others.get(cell, cell)) for cell in cells), float, len(cells))
            except ValueError:
                pass  # a cell such as "1-2" needs the slower path
        return np.array([self.value(cell) for cell in cells], dtype=float)


POINT, COMMA = Notation("."), Notation(",")


def is_number(cell: str) -> bool:
    return POINT.accepts(cell) or COMMA.accepts(cell)


def infer_notation(columns: Sequence[Sequence[str]], lines: Sequence[int], reading: Reading) -> Notation:
    """The notation of the whole table, from the cells that only one notation can read."""
    overrides = reading.overrides
    decimal = overrides.decimal or {".": ",", ",": "."}.get(overrides.thousands or "")
    decimal = reading.choices.decimal = decimal or _decimal_mark(columns, lines, reading)
    if decimal == ",":
        reading.add("format", "The decimal mark is a comma.")
    return Notation(decimal or ".", overrides.thousands)


def _decimal_mark(columns: Sequence[Sequence[str]], lines: Sequence[int], reading: Reading) -> str | None:
    separator, earlier = reading.choices.separator, reading.earlier
    if separator != ";" and earlier.decimal != "," and not any("," in "".join(cells) for cells in columns):
        return "." if any("." in "".join(cells) for cells in columns) else None
    point, comma = (Notation(mark, reading.overrides.thousands) for mark in ".,")
    proofs: dict[str, str] = {}  # by mark, the first cell that shows it
    doubts: dict[str, str] = {}
    beside_whole_numbers = False
    for cells in columns:
        in_doubt = False
        for line, cell in zip(lines, cells, strict=False):
            if ("," not in cell and "." not in cell) or isinstance(cell, StoredNumber):
                continue
            as_point, as_comma = point.accepts(cell), comma.accepts(cell)
            in_doubt |= as_point and as_comma
            found, is_comma = (doubts, "," in cell) if as_point and as_comma else (proofs, as_comma)
            if (as_point or as_comma) and (mark := "," if is_comma else ".") not in found:
                found[mark] = f"{quoted(cell)} on line {line}"
        beside_whole_numbers |= in_doubt and any(cell.lstrip("-").isdigit() for cell in cells)
    if len(proofs) == 2:
        raise OverridableError(
            f"{proofs['.']} has a decimal point, but {proofs[',']} has a decimal comma. Use one mark throughout, "
            "or choose the columns that agree with columns=."
        )
    # Another separator suggests another locale, in which the earlier file's thousands mark may mark decimals.
    is_as_earlier = earlier.separator in (None, separator) or doubts.keys() == {earlier.decimal}
    if decimal := next(iter(proofs), earlier.decimal if is_as_earlier else None):
        for mark in doubts.keys() - {decimal}:
            reading.add("format", f"The {_MARK_NAMES[mark]} in {doubts[mark]} is a thousands mark.")
        return decimal
    if not doubts or (separator != ";" and "," not in doubts):
        return "." if doubts else None
    mark = min(doubts)
    # Three digits after the mark in every cell is a fixed number of decimals; beside 987, it may well be thousands.
    if separator == ";" and len(doubts) == 1 and not beside_whole_numbers:
        reading.add("format", f"The {_MARK_NAMES[mark]} in {doubts[mark]} is taken as the decimal mark.")
        return mark
    raise OverridableError(
        f"The {_MARK_NAMES[mark]} in {doubts[mark]} may mark decimals or thousands. "
        f'Say which, with decimal="{mark}" or thousands="{mark}".'
    )


_MONTHS = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei maj",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_INITIALS = "djfmamjjasondj"  # of the months, from December on
_ROLES = {
    "year": "year years yr yrs yyyy yy jahr annee ano anio anno jaar 年",
    "month": "month months mon mo mm mth mnth monat mois mes mese maand 月",
    "quarter": "quarter qtr quartal trimestre",
    "week": "week weeks wk ww kw woche kalenderwoche semaine semana weekofyear yearweek yearwk yrwk yyyyww",
    "season": "season seas",
    "day": "day days dy dd da tag jour dia giorno dag 日",
    "day of year": "doy dayofyear yday jday yearday ddd julianday",
    "hour": "hour hours hr hh hhmm hrmn stunde heure hora",
    "minute": "minute minutes min mn mi",
    "second": "second seconds sec ss",
    "date": "date dates datum fecha datetime yyyymm yyyymmdd yearmonth 日付 日期 дата",
    "decimal year": "decimalyear decimaldate decyear yearfrac fractionalyear",
    "time": "time times timestamp validtime zeit temps tiempo tempo tijd period",
    "step": "step timestep",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
_QUALIFIED = re.compile(
    r"(?:iso|mmwr|cdc|epi|epidemiological|calendar|mess|melde|obs|observation|local|utc)?(.+?)"
    r"(?:number|num|nr|no|ending|utc|gmt|lst|local)?"
)
_BEGINNINGS = [{name[:end] for name in names.split() for end in range(3, 11)} for names in _MONTHS]


def _plain(word: str) -> str:
    """Lower case without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", word.lower()) if not unicodedata.combining(c))


@lru_cache(maxsize=1024)
def month_number(word: str) -> int | None:
    """The month that `word` names, or abbreviates to three letters or more, if there is only one."""
    start = _plain(word).rstrip(".")
    months = [number for number, beginnings in enumerate(_BEGINNINGS, start=1) if start in beginnings]
    return months[0] if len(months) == 1 else None


def season_centre(word: str, months: int = 3) -> int | None:
    """The middle month of a running mean such as DJF, or the later one of a mean of two such as DJ."""
    return next((first + 1 for first in range(12) if _INITIALS[first : first + months] == word.lower()), None)


@lru_cache(maxsize=1024)
def time_role(name: str) -> str | None:
    """Which part of a time a column's name announces, if any."""
    bare = re.split(r"[(\[]", name[:100])[0].strip()
    if bare == "t":  # a capital T is usually a temperature
        return "step"
    words = re.findall(r"[^\W_]+", _plain(bare))
    core = _QUALIFIED.fullmatch(whole := "".join(words))
    if role := _ROLE_OF.get(whole) or (core and _ROLE_OF.get(core[1])):
        return role
    return words[0] if words[:1] in (["date"], ["time"]) else None
