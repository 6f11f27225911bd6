"""The names of the columns, from the lines above the data."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from .cells import Kind, Row, kind_of
from .extent import Profile
from .messages import counted
from .words import month_number, time_role

_NOTE = re.compile(r"\s[(\[]?(?:(?:missing|fill)[ _]?(?:values?|data)?\W{0,4}\d|https?://).*", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%].*|[a-zµ]{1,3}\d?(?:/[a-z]{1,3}\d?| [a-z]{1,3}-\d)+|deg.*|units?|utc|yyyy.*"
    r"|celsius|kelvin|[ckm1-]|[cmk]m|hpa|pa|mb|psu|ppm|kg|s",
    re.IGNORECASE,
)


def find_header(above: Sequence[Row], first: Row, profile: Profile) -> tuple[Row, list[str]] | None:
    """The header and its names. A row of group names may stand above it, and rows of units below it."""
    near = [row for row in above if not row.is_comment][-3:]
    candidates = [(row, names) for row in reversed(near) if (names := _fitted_names(row, first, profile))]
    # Prose can have as many words as the table has columns, so a comment must also name the time.
    for row in reversed(above[-3:]):
        names = _fitted_names(row, first, profile) if row.is_comment else None
        if names and (any(map(time_role, names)) or (not row.text and len(row.cells) == profile.width)):
            candidates.append((row, names))

    def merit(candidate: tuple[Row, list[str]]) -> tuple[bool, bool, bool]:
        row, names = candidate
        labels = [name for name in names if name and not time_role(name)]
        is_units = sum(_UNIT.fullmatch(label) is not None for label in labels) > 0.6 * len(labels)
        is_full = len(row.cells) >= profile.width - 1 and sum(map(bool, names)) >= profile.width - 1
        return is_full, any(map(time_role, names)), not is_units

    # Of equals, the one nearest to the data wins; but stacked lines of comment start with the names.
    if len(candidates) > 1 and all(row.is_comment for row, _ in candidates):
        candidates.reverse()
    return max(candidates, key=merit, default=None)


def names_in(row: Row, first: Row, profile: Profile) -> list[str]:
    """The names on a line that the caller says is the header."""
    if names := _fitted_names(row, first, profile) or (row.cells if len(row.cells) == profile.width else None):
        return names
    raise ValueError(
        f"Line {row.line} has {counted(len(row.cells), 'name')}, but the data have "
        f"{counted(profile.width, 'column')}. Give another header=, or header=False and names=[...]."
    )


def _fitted_names(row: Row, first: Row, profile: Profile) -> list[str] | None:
    """The row as one name for each column, or None if it is no header."""
    names = _words_as_names(row.text, row.cells, profile.width) if row.text else row.cells
    names = [" ".join(unicodedata.normalize("NFC", _NOTE.sub("", name)).split()) for name in names]
    filled = [position for position, name in enumerate(names) if name]
    has_time = any(map(time_role, names))
    if not filled or (filled == [0] and profile.width > 1 and profile.key == 0 and len(names) > 1 and not has_time):
        return None
    if names[0].endswith(":"):
        return None
    shortfall = profile.width - len(names)
    if shortfall == 0:
        return names
    if shortfall < 0:
        return names if has_time and not row.text else None
    if row.text and time_role(names[0]) and shortfall <= 3 and _time_has_spaces(first):
        return [names[0], *[""] * shortfall, *names[1:]]
    if shortfall == 1 and not has_time and (len(names) > 1 or (" " not in names[0] and profile.key == 0)):
        return ["", *names]  # as R writes a table, and as grids leave the corner blank
    if shortfall == 1 and time_role(names[0]) and first.cells[0] == "1":
        return ["", *names]  # R's row numbers
    if time_role(names[0]) and len(names) > 1 and not row.is_comment and not row.text:
        return names  # the rows are too long for it, which the caller reports
    return None


def _words_as_names(text: str, words: list[str], width: int) -> list[str]:
    """Names that may themselves hold spaces, in a table whose cells are separated by spaces."""
    without_note = _NOTE.sub("", text).strip()
    by_gaps = re.split(r"\s{2,}|\t", without_note)
    with_units = re.findall(r"\S+(?: [(\[][^()\[\]]*[)\]])?", without_note)
    return next((names for names in (words, by_gaps, with_units) if len(names) == width), words)


def _time_has_spaces(row: Row) -> bool:
    is_year_and_month = re.fullmatch(r"\d{4} \d\d?", " ".join(row.cells[:2])) is not None
    return is_year_and_month or kind_of(row.cell(1)) is Kind.CLOCK or any(map(month_number, row.cells[:2]))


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
