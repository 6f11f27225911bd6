"""A record to a frame with one sorted row for each time, and a column for each series."""

import re

import numpy as np
import pandas as pd

from bamcafe_ext.data.calendars import DATES

from .missing import blank_marks
from .reading import Reading, Record
from .refusals import CELLS, COLUMNS, OverridableError, RepeatedTimeError, counted, quoted
from .table import distinct


def build_frame(record: Record, reading: Reading) -> pd.DataFrame:
    if record.times.dtype.kind == "M":
        record.times = _to_month_starts(record.times.astype(DATES, copy=False), reading)
    elif reading.overrides.monthly:
        raise OverridableError("monthly=True needs dates, but the times are plain numbers. Give time_format= as well.")
    if record.sites is not None:
        record = _spread(record, record.sites, reading)
    blank_marks(record, reading)
    frame = pd.DataFrame(record.columns, pd.Index(record.times, name="time", copy=False), copy=False)
    if not (record.times[1:] > record.times[:-1]).all():
        if not frame.index.is_monotonic_increasing:
            reading.add("times", "The rows were sorted by time.")
        if frame.index.has_duplicates and not reading.as_lines:
            frame = _merge_repeats(frame, record, reading)
        frame = frame.sort_index(kind="stable")
    first, last = (_label(time) for time in frame.index.to_numpy()[[0, -1]])
    reading.add("times", f"{counted(len(frame), 'row')} from {first} to {last}.")
    frame.attrs["reading"] = reading.account()
    return frame


def _label(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto")).replace("T", " ")
    return f"{time:.12g}"


def _to_month_starts(times: np.ndarray, reading: Reading) -> np.ndarray:
    def is_monthly(some: np.ndarray) -> bool:
        stamps = np.unique(some)
        months = stamps.astype("datetime64[M]")
        days = (stamps - months) // np.timedelta64(1, "D") + 1
        # The middle of a month falls on the 14th to the 17th, and its end on the 28th to the 31st.
        is_one_stamp = any(((days >= low) & (days <= high)).all() for low, high in ((1, 1), (14, 17), (28, 31)))
        is_likely = is_one_stamp and (len(stamps) > 1 or some is not times)
        return len(set(months)) == len(stamps) and (is_likely if earlier is None else earlier)

    monthly, earlier = reading.overrides.monthly, reading.earlier.monthly
    if monthly is None:  # the first rows rule out most long records
        monthly = not reading.choices.weeks and is_monthly(times[:1000]) and is_monthly(times)
    reading.choices.monthly = monthly
    starts = times.astype("datetime64[M]").astype(DATES) if monthly else times
    if monthly and (starts != times).any():
        reading.add("times", "Monthly stamps were moved to the 1st of the month.")
    return starts


def _spread(record: Record, sites: pd.Categorical, reading: Reading) -> Record:
    """A long table, with a row for each time and site, as a column for each site and variable."""
    rows, times = pd.factorize(record.times, sort=True)
    COLUMNS.check(len(sites.categories) * len(record.columns))
    CELLS.check(len(sites.categories) * len(record.columns) * len(times))
    places = sites.codes.astype(int) * len(times) + rows
    long = pd.DataFrame(record.columns, places, copy=False)
    if np.bincount(places).max() > 1:
        long = _merge_repeats(long, record, reading)
    wide = np.full((long.shape[1], len(sites.categories) * len(times)), np.nan)
    wide[:, long.index] = long.to_numpy().T
    reading.mark_counts["absent rows"] += wide.size - long.size
    is_alone = long.shape[1] == 1 and any(site in reading.known or not site.isdigit() for site in sites.categories)
    names = distinct(site if is_alone else f"{name}_{site}" for name in long for site in sites.categories)
    return Record(times, dict(zip(names, wide.reshape(len(names), -1), strict=True)), prose=record.prose)


def _merge_repeats(frame: pd.DataFrame, record: Record, reading: Reading) -> pd.DataFrame:
    low, high = frame.groupby(level=0).min(), frame.groupby(level=0).max()
    for row, column in np.argwhere((low < high).to_numpy())[:1]:
        rows, values = np.flatnonzero(frame.index == low.index[row]), frame.iloc[:, column].to_numpy()
        first, second = sorted(rows[[np.nanargmin(values[rows]), np.nanargmax(values[rows])]])
        where = "" if record.lines is None else f" on lines {record.lines[first]} and {record.lines[second]}"
        advice = "Keep one row for each time, or number the rows with time=False."
        if re.search(r"-(?:0[349]|1[01])-\d\d 0[123]", time := _label(record.times[first])):
            advice = f"If the clocks went back that night, write each time's zone beside it. {advice}"
        raise RepeatedTimeError(
            f"The time {time} is repeated{where}, with different values of {quoted(frame.columns[column])} "
            f"({values[first]:.15g} and {values[second]:.15g}). {record.cause_of_repeats or advice}"
        )
    reading.add("times", f"Merged {counted(len(frame) - len(low), 'repeated row')} whose values agree.")
    return low
