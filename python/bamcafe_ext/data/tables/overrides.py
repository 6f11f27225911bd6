"""The caller's corrections to what would be inferred, checked once."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from .messages import near_miss, quoted

Column = str | int


@dataclass(frozen=True)
class Overrides:
    """The keywords of `read_table`; None leaves a matter to inference."""

    format: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    thousands: str | None
    sheet: str | int | None
    header: int | None  # 0 for no header
    first_line: int | None
    last_line: int | None
    layout: str | None
    names: list[str] | None
    columns: list[Column] | None
    time: list[Column] | None  # empty for no time column
    time_format: str | None
    dayfirst: bool | None
    first_year: int | None
    monthly: bool | None
    missing: list[str | float] | None


_TEXT, _FLAG, _WHOLE = ((str,), "a string"), ((bool,), "true or false"), ((Integral,), "a whole number")
_TYPES: dict[str, tuple[tuple[type, ...], str]] = {
    **dict.fromkeys(("format", "encoding", "separator", "decimal", "thousands", "layout", "time_format"), _TEXT),
    **dict.fromkeys(("dayfirst", "monthly"), _FLAG),
    **dict.fromkeys(("first_line", "last_line", "first_year"), _WHOLE),
    "sheet": ((str, Integral), "a sheet's name or number"),
    "header": ((Integral,), "a line number, or false"),
    "names": ((str,), "a list of names"),
    "columns": ((str, Integral), "a list of column names or numbers"),
    "time": ((str, Integral), "a column's name or number, a list of them, or false"),
    "missing": ((str, Real), "a number, a string, or a list of them"),
}
_LISTS = ("names", "columns", "time", "missing")
_CHOICES = {
    "format": ("text", "xlsx", "netcdf"),
    "layout": ("columns", "grid"),
    "decimal": (".", ","),
    "thousands": (",", ".", " ", "'", ""),
}
_COUNTED_FROM_ONE = ("sheet", "header", "first_line", "last_line", "columns", "time")
_TEXT_ONLY = ("encoding", "separator")
_CELLS_ONLY = ("decimal", "thousands", "header", "first_line", "last_line", "layout", "dayfirst", "first_year")
_NOT_FOR = {"text": ("sheet",), "xlsx": _TEXT_ONLY, "netcdf": ("sheet", *_TEXT_ONLY, *_CELLS_ONLY)}


def checked_overrides(**given: Any) -> Overrides:
    overrides = Overrides(**{key: _checked(key, value) for key, value in given.items()})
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
    if value is False and key in ("header", "time"):
        return 0 if key == "header" else []
    types, wanted = _TYPES[key]
    items = list(value) if key in _LISTS and isinstance(value, list | tuple) else [value]
    for item in items:
        if not isinstance(item, types) or (isinstance(item, bool) and bool not in types):
            raise TypeError(f"{key} must be {wanted}, not {value!r}.")
        if key in _CHOICES and item not in _CHOICES[key]:
            raise ValueError(f"{key}={item!r} is not known. {near_miss(str(item), _CHOICES[key])}")
        if key in _COUNTED_FROM_ONE and isinstance(item, Integral) and int(item) < 1:
            raise ValueError(f"{key}={value!r} is out of range: lines, columns and sheets are counted from 1.")
    return items if key in _LISTS else value


def check_applicable(overrides: Overrides, file_format: str) -> None:
    """Refuse an override that would have no effect on this kind of file."""
    for key in _NOT_FOR[file_format]:
        if getattr(overrides, key) is not None:
            raise ValueError(f"{key}= does not apply to a file in {file_format} format. Leave it out.")


def position_of(choice: Column, names: Sequence[str], keyword: str) -> int:
    """The index of the column or sheet that an override picks, by name or counted from 1."""
    if isinstance(choice, str):
        if choice not in names:
            raise ValueError(f"{keyword}= names {quoted(choice)}, which is not there. {near_miss(choice, names)}")
        return names.index(choice)
    if choice > len(names):
        raise ValueError(f"{keyword}= asks for number {choice}, but there are only {len(names)}.")
    return int(choice) - 1
