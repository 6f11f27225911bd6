"""Rows of cells, and what each cell looks like."""

import re
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple, TypeVar

from .dates import CLOCK, split_date
from .numerals import is_number

Item = TypeVar("Item")

_MISSING_WORDS = re.compile(
    r"|[-+]?nan|nat|<?na>?|n[/.][ad]\.?|nd|null|none|missing|m|mm|\?|\.+|\*+|[-–—]{1,3}"
    r"|#(?:n/a|nv|div/0!|value!|ref!|num!|name\?|null!)",
    re.IGNORECASE,
)


class Row(NamedTuple):
    line: int  # counted from 1, as an editor or a spreadsheet shows it
    cells: list[str]
    text: str = ""  # the line itself, where runs of spaces separate the cells
    is_comment: bool = False

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    def joined(self) -> str:
        return " ".join(filter(None, self.cells))


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    DATE = "date"
    CLOCK = "clock"
    TEXT = "text"


VALUES = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)


def is_missing_word(cell: str) -> bool:
    return _MISSING_WORDS.fullmatch(cell) is not None


def kind_of(cell: str) -> Kind:
    if is_number(cell):
        return Kind.NUMBER
    if is_missing_word(cell):
        return Kind.MISSING
    if CLOCK.fullmatch(cell):
        return Kind.CLOCK
    return Kind.DATE if split_date(cell) else Kind.TEXT


def sample_of(items: Sequence[Item], size: int = 200) -> Sequence[Item]:
    """About `size` items spread evenly, so that inference costs the same for any length of file."""
    return items[:: max(1, len(items) // size)]


def usual_kind(cells: Sequence[str]) -> Kind:
    """The kind of most cells of a column, not counting the missing ones."""
    kinds: list[Kind] = [kind for kind in map(kind_of, sample_of(cells, 30)) if kind is not Kind.MISSING]
    return max(Kind, key=kinds.count)
