"""A record's kind of time, decided once. All later times are read by it, and none is guessed again.

A *stamp* is a time as a user gave it. Its *label* is what results show: a number, or a date with no zone. Its *time*
counts a unit from 1970, which is what models and steps work in.
"""

import dataclasses
import datetime
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import choice, number, shown, whole
from bamcafe_ext.data import calendars
from bamcafe_ext.data.calendars import DATES, DAY, MODEL_YEARS, whole_milliseconds

PER_DAY = {"second": 86400, "minute": 1440, "hour": 24, "day": 1, "week": 1 / 7}
PER_YEAR = {unit: count * 365.2425 for unit, count in PER_DAY.items()} | {"month": 12, "year": 1}
TIME_UNITS = tuple(PER_YEAR)

_MICROSECONDS = {unit: float(round(DAY / count)) for unit, count in PER_DAY.items()}
_MONTHS = {"month": 1, "year": 12}
_BY_WEEKDAYS = ("working day", "whole week", "whole day")  # in the last two, a stamp stands for the nearest one
_HOUR = DAY // 24
_STAMPS = ("instants", "local times", "days")
_MOST_YEARS = 290_000  # from 1970, in 64-bit microseconds


@dataclass(frozen=True)
class Clock:
    unit: str | None = None  # what `times` counts; with None, the labels are numbers and stand for themselves
    day: int | None = None  # of a monthly record, in which a stamp stands for its whole month
    weekdays: str | None = None  # a mask from Monday on, if the stamps keep to some
    zone: str | None = None
    # Instants and local times are labelled in UTC, and days by their local date. The last two ignore clock changes.
    stamps: str = "instants"
    time_of_day: int = 0  # in microseconds
    calendar: str = "standard"
    shift: int = 0  # microseconds that make a model calendar's time agree with the real one at the first row

    @classmethod
    def of(cls, name: str, values: Any) -> Self:
        """The clock of a record's stamps, counting in the record's own unit."""
        index = _index(name, values).dropna().unique()
        if index.dtype.kind == "f" or not len(index):
            return cls(None if index.dtype.kind == "f" else "day")
        clock = cls("day")
        if isinstance(index, xr.CFTimeIndex):
            by_month = len({(stamp.year, stamp.month) for stamp in index}) == len(index)
            monthly = by_month and calendars.monthly_stamp(
                np.sort(calendars.from_model_calendar(index, index.calendar, True))
            )
            clock = cls("day", 1 if monthly else None, calendar=index.calendar)
        elif getattr(index, "tz", None) is not None:
            clock = cls("day", zone=_zone_name(index), stamps=_kind_of_stamps(index.sort_values()))
        dates = np.sort(clock._counted(clock.read(name, index)))
        times_of_day = np.sort(dates.astype(np.int64) % DAY)
        stamps = clock.stamps if clock.zone or times_of_day.any() else "days"
        clock = dataclasses.replace(clock, stamps=stamps, time_of_day=int(times_of_day[len(dates) // 2]))
        if stamp := calendars.monthly_stamp(dates):
            return dataclasses.replace(clock, unit="month", day=stamp[0], weekdays=stamp[1])
        if clock.calendar in MODEL_YEARS:
            shift = dates[:1].astype(np.int64) - calendars.model_time(dates[:1], clock.calendar)
            return dataclasses.replace(clock, shift=int(shift[0]))
        weekdays, gaps = calendars.usual_weekdays(dates) or "", np.diff(dates).astype(np.int64)
        # A daily reading at one local time, whose zone was lost on the way to UTC, moves by an hour twice a year.
        moves = gaps % DAY != 0
        is_daily = moves.any() and moves.mean() <= 0.2 and gaps.min() >= DAY - _HOUR
        if is_daily and len(set(times_of_day)) == 2 and set(gaps[moves] % DAY) <= {_HOUR, DAY - _HOUR}:
            return dataclasses.replace(clock, unit="whole day", weekdays="1111111")
        moved = weekdays and not np.is_busday(dates.astype("datetime64[D]"), weekdays).all()  # by holidays
        unit = "working day" if weekdays.count("1") > 1 else "whole week" if moved else "day"
        return dataclasses.replace(clock, unit=unit, weekdays=weekdays or None)

    def suitable_unit(self, labels: np.ndarray) -> str | None:
        """For a model of these rows."""
        if self.unit is None:
            return None
        days = np.median(np.diff(labels) / np.timedelta64(1, "D")) if len(labels) > 1 else 1
        return "year" if days >= 360 else "month" if days >= 27 else "day" if days >= 0.99 else "hour"

    def counting(self, unit: str | None, model: str = "the model") -> Self:
        """The same clock in another unit, such as a model's."""
        if self.unit is not None and unit is None:
            raise ValueError(
                f"The times are dates, but {model} has no time unit. Give the model time_unit='month' (or 'day', "
                "'year' and so on), or give the times as numbers."
            )
        return dataclasses.replace(self, unit=self.unit and unit)

    def read(self, name: str, values: Any) -> np.ndarray:
        """The labels of stamps. Text with no zone is in the record's own, and other times with none are labels."""
        index = _index(name, values)
        if (index.dtype.kind == "f") != (self.unit is None):
            given, needed = ("numbers", "dates") if self.unit else ("dates", "numbers")
            raise ValueError(f"{name}: these times are {given}, but the record's are {needed}. Give {needed}.")
        if self.unit is None:
            return index.to_numpy()
        if isinstance(index, xr.CFTimeIndex):
            return calendars.from_model_calendar(index, index.calendar, self.day is not None)
        if isinstance(index, pd.PeriodIndex):
            return self._written(self._stamps_within(index))
        if index.tz is None:
            return self._written(_naive(index)) if _is_text(values) else _naive(index)
        if self.stamps != "days":
            return _naive(index.tz_convert(None))
        if not _starts_day(index).all():
            index = index.tz_convert(self.zone or "UTC")
        return np.where(_starts_day(index), _naive(index).astype("datetime64[D]"), _naive(index))

    def end_of(self, name: str, given: Any) -> Any:
        """The last label within one time. A year, a month or a day stands for the whole of it."""
        try:
            if self.unit is None:
                end = np.nan if isinstance(given, bool | np.datetime64) else float(given)
            elif (after := _after_period(given)) is not None:
                end = self._written(np.array([after], DATES))[0] - np.timedelta64(1, "us")
            else:
                (end,) = self.read(name, given)
        except (TypeError, ValueError, OverflowError):
            end = np.nan
        if np.isnan(end):
            dates = "has dates. Give one such as '2001', '2001-12' or '2001-12-31'"
            advice = f"the record {dates}" if self.unit else "the record's times are numbers. Give a number"
            raise ValueError(f"{name} is {shown(given)}, but {advice}.")
        return end

    def times(self, labels: np.ndarray) -> np.ndarray:
        if self.unit is None:
            return labels.astype(float)
        dates = self._counted(labels.astype(DATES))
        if self.unit in _BY_WEEKDAYS:
            counts = calendars.count_weekdays(dates - np.timedelta64(self.time_of_day, "us"), self.weekdays or "")
            return counts if self.unit == "working day" else np.rint(counts)
        if self.unit in _MICROSECONDS:
            count = calendars.model_time(dates, self.calendar) + self.shift if self._is_modelled() else dates
            return count.astype(np.int64) / _MICROSECONDS[self.unit]
        months = dates.astype("datetime64[M]")
        start, end = months.astype(DATES), calendars.following(months).astype(DATES)
        share = 0 if self.day else (dates - start) / (end - start)
        return (months.astype(np.int64) + share) / _MONTHS[self.unit]

    def labels(self, times: np.ndarray) -> np.ndarray:
        if self.unit is None:
            # Rounding lets users select 0.3, where the sum of the steps is 0.30000000000000004.
            return times.round(min(14 - int(np.ceil(np.log10(np.abs(times).max(initial=1e-99)))), 22))
        if self.unit in _BY_WEEKDAYS:
            dates = calendars.date_of_weekdays(times, self.weekdays or "") + np.timedelta64(self.time_of_day, "us")
        elif self.unit in _MICROSECONDS:
            count = whole_milliseconds(times * _MICROSECONDS[self.unit])
            dates = calendars.date_of_model_time(count - self.shift, self.calendar) if self._is_modelled() else count
        else:
            count = times * _MONTHS[self.unit]
            months = np.floor(count + 1e-9)
            start, end = (self._month_stamps((months + ahead).astype(np.int64)) for ahead in (0, 1))
            dates = start + whole_milliseconds((count - months) * (end - start).astype(float)).astype("timedelta64[us]")
        return self._in_utc(dates.astype(DATES)) if self.stamps == "local times" else dates.astype(DATES)

    def years(self, times: np.ndarray) -> np.ndarray:
        """Since 1970, so that the fraction tells the season and the time of day. Numbers give zeros."""
        if self.unit is None:
            return np.zeros(len(times))
        if self.unit in _BY_WEEKDAYS or self._is_modelled():
            return self._counted(self.labels(times)).astype(np.int64) / (DAY * PER_YEAR["day"])
        return times / PER_YEAR[self.unit]

    def calendar_at(self, times: np.ndarray) -> np.ndarray:
        """(time, 2): the days to add to reach the record's own calendar, and its year's length, or 0 if that varies."""
        if self.unit is None:
            raise ValueError(
                "The model uses day_of_year, but the times are numbers. Give dates, as start or as the index."
            )
        shifts, is_modelled = np.zeros(len(times)), self._is_modelled() and self.unit in _MICROSECONDS
        if is_modelled:
            shifts -= self.shift / DAY
        elif self.zone and self.stamps == "instants":
            labels = self.labels(times)
            shifts += (_naive(pd.DatetimeIndex(labels, tz="UTC").tz_convert(self.zone)) - labels).astype(np.int64) / DAY
        return np.column_stack([shifts, np.full(len(times), MODEL_YEARS[self.calendar] if is_modelled else 0)])

    def reaches(self, time: float) -> bool:
        """Whether `time` has a label."""
        return self.unit is None or abs(time) < _MOST_YEARS * PER_YEAR[self.unit]

    def spell(self, label: Any) -> str:
        """As text that this clock reads back."""
        if self.zone is None or self.stamps == "days":
            return spell(label)
        return str(pd.Timestamp(np.asarray(label)[()], tz="UTC").floor("s").tz_convert(self.zone))

    def state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value != getattr(Clock, name)}

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Self:
        clock = cls(**state)
        choice("unit", clock.unit or "day", (*TIME_UNITS, *_BY_WEEKDAYS))
        choice("stamps", clock.stamps, _STAMPS)
        whole("day", 1 if clock.day is None else clock.day, 1, 31)
        whole("time_of_day", clock.time_of_day, 0, DAY)
        number("shift", clock.shift)
        return clock

    def recorded(self) -> dict[str, str]:
        """For a result's attributes, by which it is later scored and drawn."""
        return {"clock": json.dumps(self.state())} if self.unit else {}

    @classmethod
    def recorded_in(cls, attrs: Mapping[Any, Any]) -> Self | None:
        return cls.restored(json.loads(attrs["clock"])) if str(attrs.get("clock")).startswith('{"unit"') else None

    def _is_modelled(self) -> bool:
        return self.calendar in MODEL_YEARS and self.day is None

    def _counted(self, labels: np.ndarray) -> np.ndarray:
        """The dates in which the record is regular."""
        return (
            _naive(pd.DatetimeIndex(labels, tz="UTC").tz_convert(self.zone)) if self.stamps == "local times" else labels
        )

    def _in_utc(self, dates: np.ndarray) -> np.ndarray:
        """An hour that a clock change repeats is taken the first time, so nothing later is seen."""
        index = pd.DatetimeIndex(dates).tz_localize(
            self.zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward"
        )
        return _naive(index.tz_convert(None))

    def _written(self, dates: np.ndarray) -> np.ndarray:
        """The labels of dates as they are written on the record's own wall and calendar."""
        if self._is_modelled() and self.calendar == "360_day":
            return calendars.from_model_calendar(pd.DatetimeIndex(dates), self.calendar, False)
        return dates if self.zone is None or self.stamps == "days" else self._in_utc(dates)

    def _month_stamps(self, months: np.ndarray) -> np.ndarray:
        days = calendars.month_stamps(
            months.astype("datetime64[M]"), self.day or 1, self.weekdays if self.day else None
        )
        return days + np.timedelta64(self.time_of_day if self.stamps == "local times" else 0, "us")

    def _stamps_within(self, periods: pd.PeriodIndex) -> np.ndarray:
        """A month, a week or a day stands for the record's own stamp in it."""
        starts, length = _naive(periods.to_timestamp()), periods.freqstr.split("-")[0]
        if length == "M" and self.day:
            return self._month_stamps(starts)
        if length == "W" and self.weekdays and not self.day:
            starts = np.busday_offset(starts.astype("datetime64[D]"), 0, "forward", self.weekdays).astype(DATES)
        return starts + np.timedelta64(self.time_of_day if length in "WDB" else 0, "us")


def spell(label: Any) -> str:
    """A label as a person would write it."""
    value = np.asarray(label)
    if value.dtype.kind != "M":
        return f"{float(value):.10g}"
    return str(np.datetime_as_string(value.astype("datetime64[s]"))).removesuffix("T00:00:00").replace("T", " ")


def nearest(known: np.ndarray, wanted: np.ndarray, reach: float = np.inf) -> np.ndarray:
    """For each time that is `wanted`, the number of the nearest of the increasing `known` within `reach`, or -1."""
    if not len(known):
        return np.full(wanted.shape, -1)
    found = np.searchsorted((known[1:] + known[:-1]) / 2, wanted)
    return np.where(np.abs(known[found] - wanted) <= reach, found, -1)


def _index(name: str, values: Any) -> pd.Index:
    """Numbers or dates in any usual spelling, as an index of floats, timestamps, periods or model dates."""
    if getattr(getattr(values, "dtype", None), "kind", "") == "m":
        raise TypeError(
            f"{name} must be numbers or dates, not durations. Divide them by the model's unit, such as "
            "pd.Timedelta(hours=1)."
        )
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked times. Drop them.")
    try:
        index = pd.Index(values if isinstance(values, pd.Index | pd.Series) else _items(values))
        if index.dtype.kind in "fiu" or index.inferred_type in ("integer", "floating", "mixed-integer-float"):
            # Of a float32, the decimal that was meant.
            return pd.Index(
                (index.to_numpy().astype(str) if index.dtype == np.float32 else index.to_numpy(float)).astype(float)
            )
        if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
            return index
        if len(index) and hasattr(index[0], "calendar"):
            return xr.CFTimeIndex(index.to_numpy())
        if index.inferred_type not in ("string", "date", "datetime", "datetime64"):
            raise TypeError
        try:
            return pd.to_datetime(index, format="ISO8601")
        except pd.errors.OutOfBoundsDatetime:  # pandas 2 parses to nanoseconds, which span only 1678 to 2261
            return pd.DatetimeIndex(index.to_numpy().astype(DATES))
        except ValueError:  # offsets that change, as summer time makes them
            if pd.Timestamp(index[0]).tz is None:
                raise
            return pd.to_datetime(index, format="ISO8601", utc=True)
    except (TypeError, ValueError, OverflowError):
        example = next(iter(np.atleast_1d(values)), values)
        raise TypeError(f"{name} must be numbers, or dates such as '2001-12-01', not {shown(example)}.") from None


def _items(values: Any) -> Any:
    """pandas 2 cannot parse NumPy's strings, and turns a list of NumPy's dates into nanoseconds."""
    array = np.atleast_1d(values)
    return array if array.dtype.kind == "M" else array.tolist() if array.dtype.kind == "U" else list(array)


def _is_text(values: Any) -> bool:
    first = next(iter(values if isinstance(values, pd.Index) else np.atleast_1d(values)), None)
    return isinstance(first, str) or type(first) is datetime.date


def _naive(index: pd.DatetimeIndex) -> np.ndarray:
    return index.tz_localize(None).to_numpy().astype(DATES)


def _starts_day(index: pd.DatetimeIndex) -> np.ndarray:
    """Where summer time skips midnight, a day starts at one o'clock."""
    dates, before = (_naive(index - pd.Timedelta(seconds=back)) for back in (0, 1))
    return (dates.astype(np.int64) % DAY == 0) | (dates.astype("datetime64[D]") > before.astype("datetime64[D]"))


def _kind_of_stamps(index: pd.DatetimeIndex) -> str:
    """Local times keep to the zone's clock when it changes. If it never did, those a day or more apart are taken to."""
    if _starts_day(index).all():
        return "days"
    local, utc = (np.diff(_naive(each)).astype(np.int64) for each in (index, index.tz_convert(None)))
    if not len(utc) or local.min() <= 0:
        return "instants"
    step = min(int(np.median(utc)), DAY)
    ragged_local, ragged_utc = (np.count_nonzero(gaps % step) for gaps in (local, utc))
    return (
        "local times"
        if ragged_local <= 0.2 * len(utc) and (ragged_local, step < DAY) < (ragged_utc, True)
        else "instants"
    )


def _zone_name(index: pd.DatetimeIndex) -> str:
    """By which the zone can be found again: its name in the tz database, or else its offset."""
    file = (
        re.search(r"([A-Z][\w+\-/]*)'\)$", repr(index.tz).split("zoneinfo/")[-1])
        if hasattr(index.tz, "_filename")
        else None
    )
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or (file and file[1])
    return str(name or datetime.timezone(index[0].utcoffset()))


def _after_period(given: Any) -> np.datetime64 | None:
    if isinstance(given, pd.Period):
        return (given + 1).to_timestamp().to_datetime64()
    text = f"{given:g}" if isinstance(given, Real) else str(given).strip()
    match = re.fullmatch(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?))?)?", text)
    return match and calendars.following(np.datetime64("-".join(part.zfill(2) for part in match.groups() if part)))
