"""Arithmetic on dates that have no zone: a month's stamp, working days, and the calendars of climate models."""

from collections.abc import Iterable
from typing import Any

import numpy as np

DATES = "datetime64[us]"  # nanoseconds reach back only to 1678
DAY = 86_400_000_000  # microseconds
ONE_DAY = np.timedelta64(1, "D")
LAST_DAY = 31
MODEL_YEARS = {"noleap": 365, "360_day": 360}

_MONDAY_TO_FRIDAY = "1111100"
_THURSDAY = 3  # 1970-01-01


def following(periods: Any) -> Any:
    """The next year, month or day, in the same unit. NumPy 2.5 deprecates adding a bare 1."""
    return periods + np.ones((), periods.dtype.str.replace("M8", "m8"))


def month_stamps(months: np.ndarray, day: int, weekdays: str | None) -> np.ndarray:
    """Each month's `day`, moved on to the next of `weekdays`, or back from the month's end."""
    days = np.minimum(months + (day - 1) * ONE_DAY, following(months) - ONE_DAY)
    if weekdays:
        days = np.busday_offset(days, 0, "backward" if day == LAST_DAY else "forward", weekdays)
    return days.astype(DATES)


def monthly_stamp(dates: np.ndarray) -> tuple[int, str | None] | None:
    """The arguments of `month_stamps`, if there is at most one date a month, and always in about the same place."""
    days, months = dates.astype("datetime64[D]"), dates.astype("datetime64[M]")
    if not len(dates) or len(np.unique(months)) < len(dates):
        return None
    numbers, left = (days - months).astype(int) + 1, (following(months) - days).astype(int)
    if (left == 1).all() or not np.ptp(numbers):
        return LAST_DAY if (left == 1).all() else int(numbers[0]), None
    if len(dates) > 2 and (np.diff(days).astype(int) == 28).all():
        return None
    for weekdays in (_MONDAY_TO_FRIDAY, _mask(_weekdays(days)[:1])):
        for day in (LAST_DAY, int(numbers.min())):
            moved = np.abs(month_stamps(months, day, weekdays).astype(days.dtype) - days).astype(int)
            if len(dates) > 2 and moved.max() <= 4 and np.mean(moved == 0) >= 0.8:  # holidays move the rest
                return day, weekdays
    if np.ptp(numbers) <= 3:
        return int(np.bincount(numbers).argmax()), None
    return (LAST_DAY, None) if left.max() <= 5 else None


def usual_weekdays(dates: np.ndarray) -> str | None:
    """A mask from Monday on: the one day of a weekly record, or the days of one that always skips the weekend."""
    gaps, weekdays = np.diff(dates).astype(np.int64), _weekdays(dates)
    if len(dates) < 3 or (gaps % DAY).any():
        return None
    counts = np.bincount(weekdays, minlength=7)
    if np.median(gaps) == 7 * DAY and counts.max() >= 0.8 * len(dates):
        mask = _mask([counts.argmax()])
        return mask if np.diff(np.rint(count_weekdays(dates, mask))).all() else None
    is_dense = np.median(gaps) == DAY and 5 <= np.count_nonzero(counts) < 7 and counts[counts > 0].min() >= 3
    return _mask(np.flatnonzero(counts)) if is_dense else None


def count_weekdays(dates: np.ndarray, weekdays: str) -> np.ndarray:
    """How many midnights of `weekdays` lie between 1970 and each date. Other days share the step that spans them."""
    weeks, day = np.divmod(dates.astype(np.int64) / DAY + _THURSDAY, 7)
    return weeks * weekdays.count("1") + np.interp(day, *_knots(weekdays))


def date_of_weekdays(counts: np.ndarray, weekdays: str) -> np.ndarray:
    weeks, count = np.divmod(counts, weekdays.count("1"))
    days, numbers = _knots(weekdays)
    return whole_milliseconds((7 * weeks - _THURSDAY + np.interp(count, numbers, days)) * DAY).astype(DATES)


def from_model_calendar(stamps: Iterable[Any], calendar: str, monthly: bool) -> np.ndarray:
    """Dates keep their numbers, except in ``360_day``: a month's 30th is its end, and days spread over the year."""
    stamps = list(stamps)
    parts = [
        (s.year, s.month, s.day, ((s.hour * 60 + s.minute) * 60 + s.second) * 10**6 + s.microsecond) for s in stamps
    ]
    year, month, day, time = np.array(parts, np.int64).reshape(-1, 4).T
    if calendar == "360_day" and not monthly:
        return date_of_model_time(((year - 1970) * 360 + (month - 1) * 30 + day - 1) * DAY + time, calendar)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    last = (following(months).astype("datetime64[D]") - months).astype(int)
    if monthly:
        day = np.where((day == 30) & (calendar == "360_day"), last, np.minimum(day, last))
    if (unreal := (day > last) | (year < 0) | (year > 9999)).any():
        raise ValueError(
            f"{stamps[unreal.argmax()]} of the {calendar} calendar is not a standard date in the years 0 to 9999. "
            "Drop such rows, or use numbers as times."
        )
    return (months.astype(DATES).astype(np.int64) + (day - 1) * DAY + time).astype(DATES)


def model_time(dates: np.ndarray, calendar: str) -> np.ndarray:
    """Microseconds since 1970 in a model's calendar."""
    years = dates.astype("datetime64[Y]")
    (day, time), length = np.divmod((dates - years).astype(np.int64), DAY), _days_in(years)
    day = -(-day * 360 // length) if calendar == "360_day" else day - ((length == 366) & (day > 59))
    return (years.astype(np.int64) * MODEL_YEARS[calendar] + day) * DAY + time


def date_of_model_time(microseconds: np.ndarray, calendar: str) -> np.ndarray:
    days, time = np.divmod(microseconds, DAY)
    year, day = np.divmod(days, MODEL_YEARS[calendar])
    length = _days_in(years := year.astype("datetime64[Y]"))
    day = day * length // 360 if calendar == "360_day" else day + ((length == 366) & (day >= 59))
    return (years.astype(DATES).astype(np.int64) + day * DAY + time).astype(DATES)


def whole_milliseconds(microseconds: np.ndarray) -> np.ndarray:
    """A double that counts hours since 1970 cannot hold much finer times."""
    return np.rint(microseconds / 1000).astype(np.int64) * 1000


def _days_in(years: np.ndarray) -> np.ndarray:
    return (following(years).astype("datetime64[D]") - years).astype(int)


def _weekdays(dates: np.ndarray) -> np.ndarray:
    return (dates.astype("datetime64[D]").astype(np.int64) + _THURSDAY) % 7


def _mask(weekdays: Iterable[Any]) -> str:
    return "".join("1" if day in list(weekdays) else "0" for day in range(7))


def _knots(weekdays: str) -> tuple[np.ndarray, np.ndarray]:
    """The counted days of three weeks, and their numbers. Both are from 0 in the middle week."""
    days = np.flatnonzero(np.array(list(3 * weekdays)) == "1") - 7
    return days, np.arange(len(days)) - len(days) // 3
