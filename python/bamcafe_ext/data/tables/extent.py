"""Where the data begin and end, and what a typical row of them looks like."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from .cells import MISSING_WORD, VALUES, Kind, Row, kind_of, sample_of
from .reading import Overrides
from .refusals import OverridableError
from .spelling import time_role

COLUMNS_JUDGED = 60
_SUMMARY = re.compile(r"total|sum|mean|av(?:erage|g)|clim|normal|min|max|st(?:d|andard)|:", re.IGNORECASE)
_MONTH_NUMBERS = [str(month) for month in range(1, 13)]


def kinds_of(row: Row) -> list[Kind]:
    return [kind_of(cell) for cell in row.cells[:COLUMNS_JUDGED]]


@dataclass(frozen=True)
class Profile:
    """What a typical row of data looks like."""

    width: int
    kinds: list[Kind]
    key: int  # the column that tells data from prose, which is the time wherever that can be seen

    def _other_kinds(self, row: Row) -> list[Kind]:
        """The kinds of the row's cells, leaving out the key and the columns of text."""
        usual = self.kinds + [Kind.NUMBER] * COLUMNS_JUDGED
        return [kind for at, kind in enumerate(kinds_of(row)) if at != self.key and usual[at] is not Kind.TEXT]

    def fits(self, row: Row) -> bool:
        """Whether the row is certainly data."""
        others = self._other_kinds(row)
        return (
            kind_of(row.cell(self.key)) is self.kinds[self.key]
            and (len(row.cells) == self.width or any(kind in VALUES for kind in others))
            and others.count(Kind.TEXT) <= sum(kind in VALUES for kind in others) / 2
            and not self._frames_a_grid(row)
        )

    def resembles(self, row: Row) -> bool:
        """Whether a row next to the data is data too, if damaged, so that dropping it would lose values."""
        if self._frames_a_grid(row):
            return False
        key, others = row.cell(self.key), self._other_kinds(row)
        values, texts = sum(kind in VALUES for kind in others), others.count(Kind.TEXT)
        if kind_of(key) is self.kinds[self.key]:
            return len(row.cells) == self.width or texts <= values
        could_be_a_time = kind_of(key) is Kind.MISSING or key.lower() == "inf" or re.search(r"\d", key) is not None
        is_labelled = key[:1].isalpha() and (len(row.cells) != self.width or _SUMMARY.search(key) is not None)
        return values > texts and could_be_a_time and not is_labelled

    def is_void(self, row: Row) -> bool:
        """Whether a row has no time, and either no values or a label such as Total."""
        if not MISSING_WORD.fullmatch(row.cell(self.key)):
            return False
        return row.cells[0].lower() in ("total", "sum", "mean", "average") or not set(VALUES) & set(kinds_of(row))

    def _frames_a_grid(self, row: Row) -> bool:
        """Whether the row is a grid's month numbers, or the range of years or missing mark that NOAA puts round it."""
        filled = [cell for cell in row.cells if cell]
        if len(filled) == 1 and self.width > 1 and filled[0].startswith(("-9", "99", "1e", "1E")):
            return self.width > 12 or len(row.cells) == 1
        is_range = len(filled) == 2 and all(len(cell) == 4 and cell.isdigit() for cell in filled)
        return self.width > 12 and (filled == _MONTH_NUMBERS or (is_range and self.kinds[self.key] is Kind.NUMBER))


def _profile_of(rows: Sequence[Row]) -> Profile | None:
    judged = [(row, kinds_of(row)) for row in sample_of(rows)]
    judged = [(row, kinds) for row, kinds in judged if any(kind in VALUES for kind in kinds)]
    # A line such as "latitude, 12.5" has one value, and a row of data has a time as well.
    judged = [pair for pair in judged if sum(kind in VALUES for kind in pair[1]) > 1] or judged
    if not judged:
        return None
    widths = Counter(len(row.cells) for row, _ in judged)
    width = max(widths, key=lambda candidate: (widths[candidate] * candidate, candidate))
    columns = zip(*(kinds for row, kinds in judged if len(row.cells) == width), strict=True)
    usual = [max(Kind, key=[kind for kind in column if kind is not Kind.MISSING].count) for column in columns]
    named = [
        position
        for row in rows[:200]
        for position, (cell, kind) in enumerate(zip(row.cells, usual, strict=False))
        if kind is Kind.NUMBER and len(row.cells) == width and time_role(cell) in ("year", "date", "time", "step")
    ]
    dated = [position for position, kind in enumerate(usual) if kind is Kind.DATE]
    valued = [position for position, kind in enumerate(usual) if kind in VALUES]
    return Profile(width, usual, (dated + named + valued)[0]) if valued else None


def find_data(rows: Sequence[Row], known_header: Row | None, overrides: Overrides) -> tuple[list[Row], Profile]:
    """The rows from the first of the data to the last, without comments."""
    first, last = overrides.first_line or (overrides.header or 0) + 1, overrides.last_line
    rows = [row for row in rows if not row.is_comment and first <= row.line <= (last or row.line)]
    # Titles that hold numbers would outvote a row or two of data.
    profile = _profile_of([row for row in rows if row.line >= known_header.line] if known_header else rows)
    if profile is None:
        within = " in the lines chosen" if first > 1 or last else ""
        raise OverridableError(
            f"No rows of data were found{within}. A table needs rows with a time and a number. "
            "If it has them, give separator= or encoding=."
        )
    start = next((at for at in range(len(rows)) if profile.fits(rows[at])), 0)
    end = next((at for at in reversed(range(len(rows))) if profile.fits(rows[at])), len(rows) - 1)
    while start > 0 and profile.resembles(rows[start - 1]) and not _is_numbered_header(rows, start - 1, profile):
        start -= 1
    while end + 1 < len(rows) and profile.resembles(rows[end + 1]):
        end += 1
    return rows[0 if overrides.first_line else start : None if last else end + 1], profile


def _is_numbered_header(rows: Sequence[Row], at: int, profile: Profile) -> bool:
    """Whether a row is a header such as ",0,1,2", and not a row of data that lacks its time."""
    return not rows[at].cell(profile.key) and (at == 0 or not rows[at - 1].cell(profile.width - 1))
