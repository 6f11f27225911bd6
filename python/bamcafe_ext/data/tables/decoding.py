"""Bytes to lines of text."""

import codecs
import re

from .reading import Reading
from .refusals import LINE_LENGTH, ROWS, OverridableError

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")
_MARKUP = re.compile(r"\s*(?:<!doctype|<html|<\?xml|\{\s*\"|\[\s*[{\[])", re.IGNORECASE)


def decode_lines(content: bytes, reading: Reading) -> list[str]:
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
    for mark, name in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero byte of each digit.
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None
