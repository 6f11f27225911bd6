"""Text to rows of cells, and what each cell looks like."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from functools import lru_cache
from typing import NamedTuple, TypeVar

from .dates import CLOCK, match_date
from .reading import Reading
from .refusals import CELLS, COLUMNS, LINE_LENGTH, ROWS, OverridableError
from .spelling import is_number

Item = TypeVar("Item")

MISSING_WORD = re.compile(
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


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    if is_number(cell):
        return Kind.NUMBER
    if MISSING_WORD.fullmatch(cell):
        return Kind.MISSING
    if CLOCK.fullmatch(cell):
        return Kind.CLOCK
    return Kind.DATE if match_date(cell) else Kind.TEXT


def sample_of(items: Sequence[Item], size: int = 200) -> Sequence[Item]:
    """About `size` items spread evenly, so that inference costs the same for any length of file."""
    return items[:: max(1, len(items) // size)]


def usual_kind(cells: Sequence[str]) -> Kind:
    """The kind of most cells of a column, not counting the missing ones."""
    kinds: list[Kind] = [kind for kind in map(kind_of, sample_of(cells, 30)) if kind is not Kind.MISSING]
    return max(Kind, key=kinds.count)


# In order of preference: a comma or a space may also stand inside a number or a date.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|!|//)[#%!]*")
_RULE = re.compile(r"(?=.*(?:[-=_]{4}|\|:?---))[-=_+|: \t]*|```\w*")
_DECLARED = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
# In fixed-width output, a negative number that fills its field touches the one before: 1951-999.9-999.9.
_TOUCHING = re.compile(r"\d-\d*\.\d")
_WORD = re.compile(r'"[^"]*"|[^ \t](?:[^ \t-]|(?<!\d)-|-(?!\d*\.\d))*')


def read_text(content: bytes, reading: Reading) -> list[Row]:
    """The rows that hold anything."""
    lines, separator = _decode_lines(content, reading), reading.overrides.separator
    if declared := _DECLARED.fullmatch(lines[0]):
        separator, lines = separator or declared[1], ["", *lines[1:]]
    separator = reading.choices.separator = separator or _likeliest_separator(lines, reading.earlier.separator)
    reading.add("format", f"Text separated by {_SEPARATORS.get(separator, repr(separator))}.")
    if separator != " ":
        CELLS.check(sum(line.count(separator) + 1 for line in lines))
    rows, cell_count = [], 0
    for number, line in _records(lines, separator):
        is_plain = line[:1].isalnum()
        if not is_plain and _RULE.fullmatch(line):
            continue
        comment = None if is_plain else _COMMENT.match(line)
        text = " " * comment.end() + line[comment.end() :] if comment else line
        cells = _split(text, separator)
        cell_count += len(cells)
        COLUMNS.check(len(cells))
        CELLS.check(cell_count)
        if any(cells):
            rows.append(Row(number, cells, text if separator == " " else "", comment is not None))
    return rows


def _records(lines: Sequence[str], separator: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a quoted cell holds a line break."""
    opening = re.compile(rf'(?:^|{re.escape(separator)})"[^"]*$')
    joined_until = 0
    for index, line in enumerate(lines):
        if index < joined_until:
            continue
        if line.count('"') % 2 and separator != " " and opening.search(line.replace('""', "")):
            for end in range(index + 1, min(index + 20, len(lines))):
                # A stray quote must not swallow the rows of data below it.
                if sum(kind_of(cell) in VALUES for cell in lines[end].split('"')[0].split(separator)[:20]) > 1:
                    break
                if lines[end].count('"') % 2:
                    line, joined_until = " ".join(lines[index : end + 1]), end + 1
                    break
        yield index + 1, line


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        if line.isascii() and '"' not in line and not _TOUCHING.search(line):
            return line.split()
        return [word.strip('"').strip() for word in _WORD.findall(line)]
    cells = line.split(separator)
    if '"' in line and line.count('"') % 2 == 0:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"A quoted cell cannot be read ({error}). Shorten it, or remove its quotes.") from None
    return list(map(str.strip, cells))


def _likeliest_separator(lines: Sequence[str], earlier: str | None) -> str:
    """The separator that leaves the most digits in cells that are numbers or dates."""
    content = [line for line in lines if line and (line[0].isalnum() or not _COMMENT.match(line))]
    sample = [line[:1000] for line in sample_of(content, 100)]
    scores = {separator: _score(sample, separator) for separator in _SEPARATORS}
    best = max(scores.values())
    # Spaces also split dates and titles, so they must win clearly. With one column, commas keep its cells whole.
    likeliest = next(separator for separator, score in scores.items() if score >= 0.8 * best) if best else ","
    # The one row "100 125,5" splits as well at either mark, whereas in "100, 125" the space is padding.
    is_tie = earlier in scores and scores[earlier] == best > 0 and f"{likeliest}{earlier}" not in "\n".join(sample)
    return str(earlier) if is_tie else likeliest


def _score(lines: Iterable[str], separator: str) -> int:
    digits = 0
    for line in lines:
        cells = _split(line, separator)
        kinds = [kind_of(cell) for cell in cells]
        if len(kinds) - kinds.count(Kind.TEXT) >= 2:
            values = (cell for cell, kind in zip(cells, kinds, strict=True) if kind in VALUES)
            digits += sum(character.isdigit() for cell in values for character in cell)
    return digits


def align_under(row: Row, model: Row) -> list[str] | None:
    """A short row of fixed-width text with its blanks put back, if each cell lines up with one of a full row."""
    for edge in (re.Match.end, re.Match.start):
        position_at = {edge(word): position for position, word in enumerate(_WORD.finditer(model.text))}
        edges = [edge(word) for word in _WORD.finditer(row.text)]
        # Single spaces line up by chance whenever the numbers have equal lengths.
        if "  " in row.text + model.text and all(place in position_at for place in edges):
            cell_at = {position_at[place]: cell for place, cell in zip(edges, row.cells, strict=False)}
            return [cell_at.get(position, "") for position in range(len(model.cells))]
    return None


# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    "UTF-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "UTF-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "UTF-8": (codecs.BOM_UTF8,),
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")
_MARKUP = re.compile(r"\s*(?:<!doctype|<html|<\?xml|\{\s*\"|\[\s*[{\[])", re.IGNORECASE)


def _decode_lines(content: bytes, reading: Reading) -> list[str]:
    text = _decode(content, reading).rstrip("\x00\x1a")  # DOS and data loggers pad the end with these
    text = _INVISIBLE.sub("", text).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise OverridableError(
            f"Line {line} holds the control character {control[0]!r}, so this is not a text table, an xlsx workbook "
            "or a NetCDF file. Export it as one of those, or give encoding= if it is text."
        )
    if _MARKUP.match(text):
        raise ValueError("This is a web page, XML or JSON, not a table. Download or export the data as CSV.")
    ROWS.check(text.count("\n"))
    lines = text.split("\n")
    LINE_LENGTH.check(max(map(len, lines)))
    return lines


def _decode(content: bytes, reading: Reading) -> str:
    known = reading.overrides.encoding or evident_encoding(content)
    try:
        text = content.decode(known or "UTF-8")
    except LookupError:
        raise ValueError(f'encoding={known!r} is not known. Give a name such as "utf-8" or "cp1252".') from None
    except UnicodeError as error:
        if known:
            message = f"The file is not valid {known} ({error}). Give the right one with encoding=."
            raise OverridableError(message) from None
        # Legacy code pages agree on digits and separators, so a wrong guess can only garble names.
        reading.add("encoding", "Not UTF-8, so taken as Windows-1252. If names look wrong, give encoding=.")
        return content.decode("cp1252", errors="replace")
    reading.add("encoding", f"{known or 'UTF-8'}.")
    return text


def evident_encoding(content: bytes) -> str | None:
    for name, marks in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return name
    # Without a mark, UTF-16 shows in the zero byte of each digit.
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None
