"""A TOML file as editors really save it."""

import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from bamcafe_ext.data.tables.cells import evident_encoding

MOST_BYTES = 4_000_000

# The parser's time and memory grow with the square of a dotted key's length.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){100}""")
_SLIPS = (
    (r"^\s*```", "Remove the lines of backticks, which belong to the page that this was copied from."),
    (r"[“”‘’„]", 'Use straight quotes (").'),
    (r"[\xa0\u200b\u202f]", "The line holds an invisible or non-breaking space. Type it again."),
    (r'"[^"]*\\', "Put a path with backslashes in single quotes, or write it with /."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(None|null)\b", "Leave the key out for its default."),
    (r"""^[^"'#]*=\s*\(\s*-?[\d.]+\s*,""", "Put a pair or a list in square brackets, as in [16, 24]."),
    (r"""=\s*\{\s*["']?\w+["']?\s*:""", "Write a table with equals signs, as in { x = 1 }."),
    (r"=\s*-?\d+,\d+\s*(#|$)", "The decimal mark is a point."),
    (r"=\s*-?\.\d|=\s*-?\d+\.\s*(#|$)", "A decimal point needs a digit on each side."),
    (r"^\s*(\[[^\]\"']*|[^=\"'#]*)[^\x00-\x7f]", 'Put a name with accents or symbols in quotes, as in "Niño".'),
    (r"""^[^#\[]*=\s*(?!true|false|inf|nan)[-(./]*[^\W\d][^"']*$""", 'Put text and equations in quotes, as in "-a*x".'),
)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError("There is no such file. Check the name, or write one with 'bamcafe init DATA'.") from None
    except OSError as error:
        raise ValueError(f"It cannot be read ({error.strerror}). Give a TOML file.") from None
    return parse_toml(content)


def parse_toml(content: bytes) -> dict[str, Any]:
    if len(content) > MOST_BYTES:
        raise ValueError(f"It has more than {MOST_BYTES:,} bytes, the limit for a configuration. Is it the record?")
    text = re.sub(r"\r+\n?", "\n", _decoded(content)).replace("\ufeff", "").rstrip("\x1a")
    if _ENDLESS_KEY.search(text):
        raise ValueError("A key has over 100 dotted parts, and no key of a configuration has more than 5.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("Its lists or tables are nested hundreds deep. Flatten them.") from None
    except ValueError as error:
        raise ValueError(_explained(str(error), text)) from None


def _decoded(content: bytes) -> str:
    encoding = evident_encoding(content)
    try:
        text = content.decode(encoding or "UTF-8")
    except UnicodeError:
        if encoding:
            raise ValueError(f"It is not valid {encoding} text. Save it as UTF-8.") from None
        text = None
    if "\x00" in (content.decode("cp1252", "replace") if text is None else text):
        raise ValueError("It is not a text file. Give a TOML configuration; a record goes after --data.")
    if text is None:
        warnings.warn("The configuration is not UTF-8, so it was taken as Windows-1252. Check its names.", stacklevel=1)
        return content.decode("cp1252", "replace")
    return text


def _explained(error: str, text: str) -> str:
    message = f"It is not valid TOML: {error}."
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"at line (\d+),", error)
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1][:200]
    if "overwrite" in error or "twice" in error:
        hint = "Give each key and each table once."
    elif place and "=" not in text[:5000]:
        hint = "If this is the record, write a configuration for it with 'bamcafe init'."
    else:
        hint = next((hint for pattern, hint in _SLIPS if re.search(pattern, line)), "")
    return f"{message} {hint}".rstrip() + (f"\n    {line}" if place or hint else "")
