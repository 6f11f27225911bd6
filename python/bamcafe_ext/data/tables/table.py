"""Rows of cells to a rectangle of named columns: where the data begin and end, and which line names them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np

from .cells import MISSING_WORD, VALUES, Kind, Row, align_under, kind_of, sample_of, usual_kind
from .reading import Overrides, Reading, position_of
from .refusals import CELLS, OUTSIDE_HINT, OverridableError, counted, listed, quoted
from .spelling import POINT, Cells, Notation, month_number, time_role

_COLUMNS_JUDGED = 60
_SUMMARY = re.compile(r"total|sum|mean|av(?:erage|g)|clim|normal|min|max|st(?:d|andard)|:", re.IGNORECASE)
SITE = re.compile(r"(?:site|station|stn|location|region|gauge|fips)s?[ _]?(?:id|no|number|name|code)?|(?:.*[ _])?id")
FLAG = re.compile(r"flag|qual|\bq[ac]\b|status|note|remark|comment|_cd$|\btz|time.?zone", re.IGNORECASE)
_MONTH_NUMBERS = [str(month) for month in range(1, 13)]


def _kinds(row: Row) -> list[Kind]:
    return [kind_of(cell) for cell in row.cells[:_COLUMNS_JUDGED]]


@dataclass(frozen=True)
class Profile:
    """What a typical row of data looks like."""

    width: int
    kinds: list[Kind]
    key: int  # the column that tells data from prose, which is the time wherever that can be seen

    def _other_kinds(self, row: Row) -> list[Kind]:
        """The kinds of the row's cells, leaving out the key and the columns of text."""
        usual = self.kinds + [Kind.NUMBER] * _COLUMNS_JUDGED
        return [kind for at, kind in enumerate(_kinds(row)) if at != self.key and usual[at] is not Kind.TEXT]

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
        return row.cells[0].lower() in ("total", "sum", "mean", "average") or not set(VALUES) & set(_kinds(row))

    def _frames_a_grid(self, row: Row) -> bool:
        """Whether the row is a grid's month numbers, or the range of years or missing mark that NOAA puts round it."""
        filled = [cell for cell in row.cells if cell]
        if len(filled) == 1 and self.width > 1 and filled[0].startswith(("-9", "99", "1e", "1E")):
            return self.width > 12 or len(row.cells) == 1
        is_range = len(filled) == 2 and all(len(cell) == 4 and cell.isdigit() for cell in filled)
        return self.width > 12 and (filled == _MONTH_NUMBERS or (is_range and self.kinds[self.key] is Kind.NUMBER))


def _profile_of(rows: Sequence[Row]) -> Profile | None:
    judged = [(row, _kinds(row)) for row in sample_of(rows)]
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


def _find_data(rows: Sequence[Row], known_header: Row | None, overrides: Overrides) -> tuple[list[Row], Profile]:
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
    is_fixed = 0 < len(first) == len(last) == len(names) <= _COLUMNS_JUDGED and (first == last).all(axis=0).any()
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
    header = next((row for row in near if sum(kind in VALUES for kind in _kinds(row)) > (0 if is_told else 2)), None)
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
    body, profile = _find_data(rows, known_header, overrides)
    above = [row for row in rows if row.line < body[0].line]
    header, headings = _header(above, known_header, body, profile, reading)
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


def _header(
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
