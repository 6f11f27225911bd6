"""A record to a frame with one sorted row for each time."""

import numpy as np
import pandas as pd

from .calendars import DATES
from .reading import Reading, Record
from .refusals import OverridableError, counted, quoted


def build_frame(record: Record, reading: Reading) -> pd.DataFrame:
    times, monthly = record.times, reading.overrides.monthly
    if times.dtype.kind == "M":
        times = _to_month_starts(times.astype(DATES), monthly, reading)
    elif monthly:
        raise ValueError("monthly=True needs dates, but the times are plain numbers. Give time_format= as well.")
    if (times[1:] < times[:-1]).any():
        reading.add("times", "The rows were sorted by time.")
    frame = pd.DataFrame(record.columns, index=pd.Index(times, name="time"), dtype="float64")
    if frame.index.has_duplicates:
        frame = _merge_repeats(frame, record.lines, reading)
    frame = frame.sort_index()
    first, last = (_label(time) for time in frame.index.to_numpy()[[0, -1]])
    reading.add("times", f"{counted(len(frame), 'row')} from {first} to {last}.")
    return frame


def _label(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto")).replace("T", " ")
    return f"{time:.12g}"


def _to_month_starts(times: np.ndarray, monthly: bool | None, reading: Reading) -> np.ndarray:
    months = times.astype("datetime64[M]")
    if monthly is None and reading.earlier.monthly is not None:
        monthly = reading.earlier.monthly and len(np.unique(months)) == len(np.unique(times))
    if monthly is None:
        days = (times - months) // np.timedelta64(1, "D") + 1
        # The middle of a month falls on the 14th to the 17th, and its end on the 28th to the 31st.
        is_one_stamp = any(((days >= low) & (days <= high)).all() for low, high in ((1, 1), (14, 17), (28, 31)))
        monthly = is_one_stamp and 1 < len(np.unique(months)) == len(np.unique(times))
    reading.choices.monthly = bool(monthly)
    if not monthly:
        return times
    if (months != times).any():
        reading.add("times", "Monthly stamps were moved to the 1st of the month.")
    return months.astype(DATES)


def _merge_repeats(frame: pd.DataFrame, lines: np.ndarray | None, reading: Reading) -> pd.DataFrame:
    by_time = frame.groupby(level="time")
    low, high = by_time.min(), by_time.max()
    conflicts = np.argwhere((low < high).to_numpy())
    if conflicts.size:
        row, column = conflicts[0]
        time, values = low.index.to_numpy()[row], frame.iloc[:, column].to_numpy()
        rows = np.flatnonzero(frame.index.to_numpy() == time)
        first, second = sorted(rows[[np.nanargmin(values[rows]), np.nanargmax(values[rows])]])
        where = "" if lines is None else f" on lines {lines[first]} and {lines[second]}"
        raise OverridableError(
            f"The time {_label(time)} is repeated{where}, with different values of {quoted(frame.columns[column])} "
            f"({values[first]:.15g} and {values[second]:.15g}). Keep one row for each time, or name all the columns "
            "that make up the time with time=[...]."
        )
    reading.add("times", f"Merged {counted(len(frame) - len(low), 'repeated row')} whose values agree.")
    return low
