"""The CF conventions on a result's coordinates, by which other tools know its start, its leads and its valid times."""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext.data.calendars import DATES, MODEL_YEARS
from bamcafe_ext.data.clock import PER_DAY, Clock

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

_NAMES = {
    "time": {"standard_name": "time"},
    "valid_time": {"standard_name": "time", "long_name": "valid time"},
    "init": {"standard_name": "forecast_reference_time", "long_name": "start of the forecast"},
}
_IN_MONTHS = {"month": 1.0, "year": 12.0}
_IN_DAYS = {unit: 1 / count for unit, count in PER_DAY.items()}


def with_cf_names(result: Labelled, attrs: Mapping[Any, Any] | None = None) -> Labelled:
    """A shallow copy whose times are described. What they say already stays.

    The step comes from `attrs`, by default the result's own.
    """
    unit = _unit_of_step(result.attrs if attrs is None else attrs)
    lead = {"standard_name": "forecast_period", "units": _spelled(unit)} if unit else {}
    result = result.copy(deep=False)
    for name, names in (_NAMES | {"lead": lead | {"long_name": "lead, in steps of the record"}}).items():
        if name in result.coords:
            variable = result.coords[name].variable
            variable.attrs = names | variable.attrs
    return result


def start_of(forecast: xr.DataArray, attrs: Mapping[Any, Any]) -> xr.Variable | None:
    """The start or starts, if they are known. A forecast from the present has its own only in its `attrs`."""
    if "init" in forecast.coords:
        return forecast["init"].variable
    if "init" in forecast.dims or (written := attrs.get("last_observation")) is None:
        return None
    if forecast["valid_time"].dtype.kind != "M":
        return xr.Variable((), float(written), _NAMES["init"])
    stamp = pd.Timestamp(written)
    label = (stamp.tz_convert(None) if stamp.tz else stamp).to_datetime64()
    return xr.Variable((), np.array(label, DATES), _NAMES["init"])


def _unit_of_step(attrs: Mapping[Any, Any]) -> str | None:
    """The unit of which a step is exactly one, so that start + lead × unit is the valid time."""
    clock, step, counted = Clock.recorded_in(attrs), attrs.get("step"), attrs.get("step_unit")
    if clock is None or step is None:
        return None
    if counted in _IN_MONTHS:
        sizes, is_even = _IN_MONTHS, clock.day is not None
    else:  # the labels of a model's calendar skip or stretch days, and those of local times move with the clocks
        sizes, is_even = _IN_DAYS, clock.calendar not in MODEL_YEARS and not _changes_clocks(clock)
    if not is_even or counted not in sizes:
        return None
    return next((unit for unit, size in sizes.items() if abs(step * sizes[counted] / size - 1) < 1e-6), None)


def _changes_clocks(clock: Clock) -> bool:
    if clock.stamps != "local times":
        return False
    seasons = pd.date_range("1970-01-15", "2037-07-15", freq="91D", tz="UTC")
    return (seasons.tz_convert(clock.zone).tz_localize(None) - seasons.tz_localize(None)).nunique() > 1


@cache
def _spelled(unit: str) -> str:
    """In the plural, unless this xarray would read whole "days" back as durations. CF allows both spellings."""
    probe = xr.Dataset({"lead": ("lead", [1], {"units": f"{unit}s"})})
    with warnings.catch_warnings(action="ignore"):
        return f"{unit}s" if xr.decode_cf(probe)["lead"].dtype.kind == "i" else unit
