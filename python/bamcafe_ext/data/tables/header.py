"""Which line names the columns, and which name goes on which."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from .cells import Kind, Row, kind_of
from .extent import COLUMNS_JUDGED, Profile
from .reading import Reading
from .refusals import counted
from .spelling import month_number, time_role

FLAG = re.compile(r"flag|qual|\bq[ac]\b|status|note|remark|comment|_cd$|\btz|time.?zone", re.IGNORECASE)
_NOTE = re.compile(r"\s[(\[]?(?:(?:missing|fill)[ _]?(?:values?|data)?\W{0,4}\d|https?://).*", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%].*|[a-zµ]{1,3}\d?(?:/[a-z]{1,3}\d?| [a-z]{1,3}-\d)+|deg.*|units?|utc|yyyy.*"
    r"|celsius|kelvin|[ckm1-]|[cmk]m|hpa|pa|mb|psu|ppm|kg|s",
    re.IGNORECASE,
)


def _is_units(names: list[str]) -> bool:
    labels = [name for name in names if name and not time_role(name)]
    return sum(_UNIT.fullmatch(label) is not None for label in labels) > 0.6 * len(labels)


def _find_header(above: Sequence[Row], body: Sequence[Row], profile: Profile) -> tuple[Row, list[str]] | None:
    """The header and its names. A row of group names may stand above it, and rows of units below it."""
    first, near = body[0], [row for row in above if not row.is_comment][-3:]
    candidates = [(row, names) for row in reversed(near) if (names := _fitted_names(row, first, profile))]
    # Prose can have as many words as the table has columns, so a comment must also name the time.
    for row in reversed(above[-3:]):
        names = _fitted_names(row, first, profile) if row.is_comment else None
        if names and (any(map(time_role, names)) or (not row.text and len(row.cells) == profile.width)):
            candidates.append((row, names))

    def merit(candidate: tuple[Row, list[str]]) -> tuple[bool, bool, bool]:
        row, names = candidate
        is_full = len(row.cells) >= profile.width - 1 and sum(map(bool, names)) >= profile.width - 1
        return is_full, any(map(time_role, names)), not _is_units(names)

    # Of equals, the one nearest to the data wins; but stacked lines of comment start with the names.
    if len(candidates) > 1 and all(row.is_comment for row, _ in candidates):
        candidates.reverse()
    best = max(candidates, key=merit, default=None)
    # Names that are broken over several lines belong to the columns that they stand above, whatever their number.
    placed = list(takewhile(bool, (_placed_names(row, body) for row in reversed(above[-4:]))))
    stack = [names for names in reversed(placed) if not _is_units(names)]
    is_sound = best and (best[1] in placed or (all(best[1]) and time_role(best[1][0])))
    if is_sound or not stack or (len(placed) == 1 and not any(map(time_role, stack[0]))):
        return best
    return above[-1], [" ".join(filter(None, parts)) for parts in zip(*stack, strict=True)]


def _placed_names(row: Row, body: Sequence[Row]) -> list[str]:
    """The phrases of a line by the fixed-width column under each, or nothing if one has no column of its own."""
    first, last = (np.array([word.span() for word in re.finditer(r"\S+", body[at].text)]) for at in (0, -1))
    phrases, names = list(re.finditer(r"\S+(?: \S+)*", row.text)), [""] * len(body[0].cells)
    is_fixed = 0 < len(first) == len(last) == len(names) <= COLUMNS_JUDGED and (first == last).all(axis=0).any()
    if not is_fixed or len(phrases) < 2 or "  " not in body[0].text or "\t" in row.text + body[0].text:
        return []
    for phrase in phrases:
        overlaps = np.minimum(first[:, 1], phrase.end()) - np.maximum(first[:, 0], phrase.start())
        if (overlaps > 0).sum() > 1 or overlaps.max() < -2 or names[overlaps.argmax()]:
            return []
        names[overlaps.argmax()] = phrase[0]
    return names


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
    # Words that start beyond the first column of fixed-width data cannot be counted off from it.
    second = re.match(r" *\S+ +", first.text) if "  " in first.text else None
    if second and row.text.startswith(" " * second.end()) and (shortfall != 1 or has_time):
        return None
    if shortfall <= 0:
        is_spare = has_time and (not row.text or all(map(FLAG.search, names[profile.width :])))
        return names if shortfall == 0 or is_spare else None
    if (
        row.text
        and has_time
        and set(profile.kinds[len(names) :]) == {Kind.TEXT}
        and Kind.TEXT not in profile.kinds[: len(names)]
    ):
        return names + [""] * shortfall  # remarks at the end of each row have no name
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
    by_commas = re.split(r",\s+", without_note.rstrip("."))  # a list of names in a sentence
    if len(by_commas) > max(2, width - 2):
        return by_commas
    return next((names for names in (words, by_gaps, with_units) if len(names) == width), words)


def _time_has_spaces(row: Row) -> bool:
    is_year_and_month = re.fullmatch(r"\d{4} \d\d?", " ".join(row.cells[:2])) is not None
    return is_year_and_month or kind_of(row.cell(1)) is Kind.CLOCK or any(map(month_number, row.cells[:2]))


def header_of(
    above: list[Row], known: Row | None, body: list[Row], profile: Profile, reading: Reading
) -> tuple[Row | None, list[str]]:
    line, earlier, first = reading.overrides.header, reading.earlier.headings or [], body[0]
    if line is None and known and known in above:
        return known, earlier if len(earlier) == profile.width else _fitted_names(known, first, profile) or earlier
    if not line:
        return (_find_header(above, body, profile) if line is None else None) or (None, [])
    if (row := next((row for row in above if row.line == line), None)) is None:
        raise ValueError(f"header={line} is an empty line, or is not above the data. Give another.")
    if names := _fitted_names(row, first, profile) or (row.cells if len(row.cells) == profile.width else None):
        return row, names
    raise ValueError(
        f"Line {line} has {counted(len(row.cells), 'name')}, but the data have "
        f"{counted(profile.width, 'column')}. Give another header=, or header=False and names=[...]."
    )
