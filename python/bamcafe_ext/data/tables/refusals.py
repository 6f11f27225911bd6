"""Why a file is not read: the limits on its size, and the errors and their wording."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from bamcafe_ext._runtime.arguments import near_miss

OUTSIDE_HINT = "If the line is not part of the table, leave it out with first_line= or last_line=."


class OverridableError(ValueError):
    """A refusal that an override may settle, so a caller can add how to give one."""


class RepeatedTimeError(OverridableError):
    """Rows share a time, as they do by right in a table of scattered observations."""


def quoted(text: str, most: int = 50) -> str:
    """A piece of the file, shortened, with control characters escaped so that it is safe to print."""
    return repr(text if len(text) <= most else text[: most - 3] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], most: int = 12) -> str:
    every = list(names)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(map(quoted, every[:most])) + rest


def suggestion(word: str, choices: Sequence[str]) -> str:
    """A sentence that suggests the closest choice, or lists them all."""
    return near_miss(word, choices).strip() or f"Choose from {listed(choices, 20)}."


def not_a_time(line: int, cell: str) -> ValueError:
    problem = f"{quoted(cell)} is not a valid time" if cell.strip() else "the time is empty"
    if re.fullmatch(r"\d{4}[-_/ ]?(?:1[3-9]|[2-4]\d|5[0-3])|(?:1[3-9]|[2-4]\d|5[0-3])[-/]\d{4}", cell):
        problem += '. If it is a week, say which kind, with weeks="iso" or weeks="cdc"'
    return OverridableError(
        f"Line {line}: {problem}. Correct it, pick the time column with time=, or give its spelling with "
        f"time_format=. {OUTSIDE_HINT}"
    )


@contextmanager
def damage_reported(message: str) -> Iterator[None]:
    """The zip, XML, spreadsheet and NetCDF libraries each raise their own kinds of error, which fills the {}."""
    try:
        yield
    except Exception as error:
        raise ValueError(message.format(quoted(str(error), 100))) from error


class Limit(NamedTuple):
    """A ceiling on one measure of a file."""

    most: int
    measure: str

    def check(self, amount: int) -> None:
        if amount > self.most:
            raise ValueError(
                f"The file has more than {self.most:,} {self.measure}, which is the limit. Save the part that you "
                "need as a smaller file, or load it with pandas or xarray and pass it to Observations."
            )


FILE_BYTES = Limit(200_000_000, "bytes")
UNPACKED_BYTES = Limit(200_000_000, "bytes once unpacked")
ROWS = Limit(2_000_000, "rows")
COLUMNS = Limit(10_000, "columns")
CELLS = Limit(20_000_000, "cells")
LINE_LENGTH = Limit(1_000_000, "characters in one line")
