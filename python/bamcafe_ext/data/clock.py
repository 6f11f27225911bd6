"""Time labels, and the model time that they stand for."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import shown

TIME_UNITS = ("hour", "day", "month", "year")
DATES = "datetime64[us]"

_MICROSECONDS = {"hour": 3600e6, "day": 86400e6}
_MONTHS = {"month": 1, "year": 12}
_LAST_DAY = 31
_PER_YEAR = {"hour": 8766, "day": 365.25, "month": 12, "year": 1}
_MOST_YEARS = 290_000  # from 1970, in 64-bit microseconds


@dataclass(frozen=True)
class Clock:
    """Counts `unit`s from 1970-01-01. With no unit, the labels are numbers and stand for themselves.

    In a monthly record a stamp stands for its whole month, and `day` remembers on which day the stamps fall.
    """

    unit: str | None = None
    day: int | None = None

    @classmethod
    def of(cls, labels: np.ndarray, time_unit: str | None, model: str = "the model") -> Self:
        if labels.dtype.kind != "M":
            return cls()
        if time_unit is None:
            raise ValueError(
                f"The times are dates, but {model} has no time unit. Give the model time_unit='month' (or 'hour', "
                "'day', 'year'), or give the times as numbers."
            )
        return cls(time_unit, _monthly_stamp(labels))

    def times(self, labels: np.ndarray) -> np.ndarray:
        if (labels.dtype.kind == "M") != (self.unit is not None):
            given, needed = ("numbers", "dates") if self.unit else ("dates", "numbers")
            raise ValueError(f"These times are {given}, but the record's are {needed}. Give {needed}.")
        if self.unit is None:
            return labels.astype(float)
        dates = labels.astype(DATES)
        if self.unit in _MICROSECONDS:
            return dates.astype(np.int64) / _MICROSECONDS[self.unit]
        months = dates.astype("datetime64[M]")
        start, end = months.astype(DATES), (months + 1).astype(DATES)
        share = 0 if self.day else (dates - start) / (end - start)
        return (months.astype(np.int64) + share) / _MONTHS[self.unit]

    def reaches(self, time: float) -> bool:
        """Whether `time` has a label."""
        return self.unit is None or abs(time) < _MOST_YEARS * _PER_YEAR[self.unit]

    def labels(self, times: np.ndarray) -> np.ndarray:
        if self.unit is None:
            # Rounding lets users select 0.3, where the sum of the steps is 0.30000000000000004.
            return times.round(min(14 - int(np.ceil(np.log10(np.abs(times).max(initial=1e-99)))), 22))
        if self.unit in _MICROSECONDS:
            return _microseconds(times * _MICROSECONDS[self.unit]).astype(DATES)
        count = times * _MONTHS[self.unit]
        months = np.floor(count + 1e-9)
        start, end = self._stamps(months), self._stamps(months + 1)
        return start + _microseconds((count - months) * (end - start).astype(float)).astype("timedelta64[us]")

    def _stamps(self, months: np.ndarray) -> np.ndarray:
        first = months.astype(np.int64).astype("datetime64[M]")
        days = first.astype("datetime64[D]") + ((self.day or 1) - 1)
        return np.minimum(days, (first + 1).astype("datetime64[D]") - 1).astype(DATES)


def as_labels(name: str, values: Any) -> np.ndarray:
    """A list of numbers or of dates, in any usual spelling, as a float64 or datetime64 array."""
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if getattr(getattr(values, "dtype", None), "kind", "") == "m":
        raise TypeError(
            f"{name} must be numbers or dates, not durations. Divide them by the model's unit, such as "
            "pd.Timedelta(hours=1)."
        )
    try:
        index = values if isinstance(values, pd.Index) else pd.Index(list(np.atleast_1d(values)))
        if index.dtype.kind in "fiu" or index.inferred_type in ("integer", "floating", "mixed-integer-float"):
            if index.dtype == np.float32:  # the decimal that was meant, not its nearest float32
                return index.to_numpy().astype(str).astype(float)
            return index.to_numpy(float)
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        elif index.inferred_type == "string":
            index = pd.to_datetime(index, format="ISO8601")
        elif index.inferred_type not in ("date", "datetime", "datetime64"):
            raise TypeError
        dates = pd.DatetimeIndex(index)
    except (TypeError, ValueError, OverflowError):
        example = next(iter(np.atleast_1d(values)), values)
        raise TypeError(f"{name} must be numbers, or dates such as '2001-12-01', not {shown(example)}.") from None
    if dates.tz is not None:
        # Local midnights name days. Any other time is an instant, which UTC keeps evenly spaced.
        dates = dates.tz_localize(None) if dates.is_normalized else dates.tz_convert(None)
    return dates.to_numpy().astype(DATES)


def spell(label: Any) -> str:
    """A time label as a person would write it."""
    value = np.asarray(label)
    if value.dtype.kind != "M":
        return f"{float(value):.10g}"
    return str(np.datetime_as_string(value.astype("datetime64[s]"))).removesuffix("T00:00:00").replace("T", " ")


def _microseconds(values: np.ndarray) -> np.ndarray:
    """Whole milliseconds: a double that counts hours since 1970 cannot hold much finer times."""
    return np.rint(values / 1000).astype(np.int64) * 1000


def _monthly_stamp(dates: np.ndarray) -> int | None:
    """The day of the stamps, if there is at most one a month and always on about the same day."""
    months = dates.astype("datetime64[M]")
    days = (dates.astype("datetime64[D]") - months).astype(int) + 1
    if len(np.unique(months)) < len(dates) or np.ptp(days) > 3:
        return None
    at_the_end = ((dates.astype("datetime64[D]") + 1).astype("datetime64[M]") != months).all()
    return _LAST_DAY if at_the_end else int(np.bincount(days).argmax())
