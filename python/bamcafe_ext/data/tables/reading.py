"""What the steps of reading share: the caller's overrides, the choices that were made, and the record so far."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from .refusals import quoted, suggestion

Column = str | int

_TOPICS = ("format", "encoding", "layout", "times", "missing", "skipped")
_COLUMN = (str, Integral)
_LISTS = ("names", "columns", "time", "site", "missing")  # an empty time stands for no time column
_COUNTED_FROM_ONE = ("member", "sheet", "header", "first_line", "last_line", "columns", "time", "site")


class _Rule(NamedTuple):
    types: type | tuple[type, ...]
    wanted: str = "a string"
    choices: Sequence[str] = ()


@dataclass(frozen=True)
class Overrides:
    """The keywords of `read_table`, each with what a caller may give. None leaves a matter to inference."""

    format: Annotated[str | None, _Rule(str, choices=("text", "xlsx", "netcdf"))]
    encoding: Annotated[str | None, _Rule(str)]
    separator: Annotated[str | None, _Rule(str)]
    decimal: Annotated[str | None, _Rule(str, choices=(".", ","))]
    thousands: Annotated[str | None, _Rule(str, choices=(",", ".", " ", "'", ""))]
    layout: Annotated[str | None, _Rule(str, choices=("columns", "grid", "rows"))]
    weeks: Annotated[str | None, _Rule(str, choices=("iso", "cdc"))]
    time_format: Annotated[str | None, _Rule(str)]
    dayfirst: Annotated[bool | None, _Rule(bool, "true or false")]
    monthly: Annotated[bool | None, _Rule(bool, "true or false")]
    first_line: Annotated[int | None, _Rule(Integral, "a whole number")]
    last_line: Annotated[int | None, _Rule(Integral, "a whole number")]
    first_year: Annotated[int | None, _Rule(Integral, "a whole number")]
    member: Annotated[Column | None, _Rule(_COLUMN, "a packed file's name or number")]
    sheet: Annotated[Column | None, _Rule(_COLUMN, "a sheet's name or number")]
    header: Annotated[int | None, _Rule(Integral, "a line number, or false")]  # 0 for no header
    names: Annotated[list[str] | None, _Rule(str, "a list of names")]
    columns: Annotated[list[Column] | None, _Rule(_COLUMN, "a list of column names or numbers")]
    time: Annotated[list[Column] | None, _Rule(_COLUMN, "a column's name or number, a list of them, or false")]
    site: Annotated[list[Column] | None, _Rule(_COLUMN, "a column's name or number, a list of them, or false")]
    missing: Annotated[list[str | float] | None, _Rule((str, Real), "a number, a string, or a list of them")]

    @property
    def has_pattern(self) -> bool:
        return "%" in (self.time_format or "")


def checked_overrides(given: Mapping[str, Any]) -> Overrides:
    overrides = Overrides(**{key: _checked(key, given.get(key)) for key in Overrides.__annotations__})
    separator, time_format = overrides.separator, overrides.time_format
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f'separator={separator!r} must be one character, such as ",", "\\t", or " " for any spaces.')
    if overrides.decimal is not None and overrides.decimal == overrides.thousands:
        raise ValueError(f"decimal and thousands are both {overrides.decimal!r}. Give two different marks.")
    if time_format not in (None, "number", "year") and not any(part in str(time_format) for part in ("%", " since ")):
        raise ValueError(
            f'time_format={time_format!r} is not known. Give "number", "year", a pattern such as "%d/%m/%Y", '
            'or units such as "days since 1899-12-30".'
        )
    if not 0 <= (overrides.first_year or 0) <= 9900:
        raise ValueError(f"first_year={overrides.first_year} must be a year from 0 to 9900.")
    if overrides.time is not None and len(overrides.time) > 6:
        raise ValueError("time takes at most six columns: year, month, day, hour, minute, second.")
    return overrides


def _checked(key: str, value: Any) -> Any:
    if value is None:
        return None
    if value is False and key in ("header", "time", "site"):
        return 0 if key == "header" else []
    types, wanted, choices = Overrides.__annotations__[key].__metadata__[0]
    items = list(value) if key in _LISTS and isinstance(value, list | tuple) else [value]
    for item in items:
        if not isinstance(item, types) or (isinstance(item, bool) and types is not bool):
            raise TypeError(f"{key} must be {wanted}, not {value!r}.")
        if choices and item not in choices:
            raise ValueError(f"{key}={item!r} is not known. {suggestion(str(item), choices)}")
        if key in _COUNTED_FROM_ONE and isinstance(item, Integral) and int(item) < 1:
            raise ValueError(f"{key}={value!r} is out of range: lines, columns and sheets are counted from 1.")
    return items if key in _LISTS else value


def position_of(choice: Column, names: Sequence[str], keyword: str) -> int:
    """The index of the column or sheet that an override picks, by name or counted from 1."""
    if isinstance(choice, str):
        if choice not in names:
            raise ValueError(f"{keyword}= names {quoted(choice)}, which is not there. {suggestion(choice, names)}")
        return names.index(choice)
    if choice > len(names):
        raise ValueError(f"{keyword}= asks for number {choice}, but there are only {len(names)}.")
    return int(choice) - 1


@dataclass
class Record:
    """What every format is read into, before missing values and the order of rows are settled."""

    times: np.ndarray  # (row,), dates or floats
    columns: dict[str, np.ndarray]  # each (row,), floats
    lines: Sequence[int] | None = None  # (row,), for formats that have lines
    prose: list[str] = field(default_factory=list)  # text that may declare a missing-value mark
    sites: pd.Categorical | None = None  # (row,), of a long table
    cause_of_repeats: str = ""  # for a refusal, should rows with one time differ


@dataclass
class Choices:
    """What a long file settles by itself, and a few more rows of it may not. None where the file did not show it."""

    separator: str | None = None
    decimal: str | None = None
    headings: list[str] | None = None  # blank where a column has none
    layout: str | None = None
    time: list[str] | None = None  # the names of the time columns
    site: list[str] | None = None  # the names of the columns that tell the series of a long table apart
    turned: bool | None = None  # whether the times run along the header
    weeks: str | None = None
    days_of_year: bool | None = None  # whether the column after the year counts them
    dayfirst: bool | None = None
    dotted: bool | None = None  # whether dots stand between day and month
    midnights: bool | None = None  # whether all times with a zone are local midnights
    time_format: str | None = None  # of times that are numbers: as the override, or packed as in "YYYY.MM"
    month_phase: float | None = None  # of decimal years that stand for months
    half_days: bool | None = None  # of other decimal years: whether they fall on midnight or noon
    within_months: bool | None = None  # of counted times: whether a month has several
    monthly: bool | None = None
    declared: list[float] = field(default_factory=list)  # missing-value marks that the titles or notes name
    marks: dict[str, list[float]] = field(default_factory=dict)  # by column, the numbers that were taken as missing

    def complete_from(self, times: np.ndarray) -> None:
        """Settle what the record's own times show, for a record whose first file is unknown or left it open."""
        if times.dtype.kind != "M":
            self.time_format = self.time_format or "number"
            return
        if self.monthly is None:
            self.monthly = bool((times == times.astype("datetime64[M]")).all())
        if self.midnights is None:
            self.midnights = bool((times == times.astype("datetime64[D]")).all())


@dataclass
class Reading:
    """One reading of a file. An override comes first, then what the file proves, then `earlier`, and last a guess."""

    overrides: Overrides
    earlier: Choices  # of the file that this one continues
    known: pd.DataFrame  # that file's values, by which a mark is told from a value
    as_lines: bool = False  # whether each line stays a row, whatever its time
    choices: Choices = field(default_factory=Choices)
    mark_counts: Counter[str] = field(default_factory=Counter)  # by the mark's spelling
    missing_counts: dict[str, int] = field(default_factory=dict)  # by column
    _sentences: dict[str, list[str]] = field(default_factory=lambda: {topic: [] for topic in _TOPICS})

    def add(self, topic: str, sentence: str) -> None:
        if sentence not in self._sentences[topic]:
            self._sentences[topic].append(sentence)

    def account(self) -> dict[str, str]:
        """What was inferred, for people: sentences by topic."""
        return {topic: " ".join(sentences) for topic, sentences in self._sentences.items() if sentences}
