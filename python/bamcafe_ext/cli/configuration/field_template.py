"""A first configuration for a record of a field: a process that spreads and decays, on the record's own grid."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext.cli.configuration.template import data_table, rounded, rounded_level
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.models.equations.printing import toml_value

_PLACES = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("north", "east"), ("northing", "easting"))
_MOST_POINTS, _MOST_CELLS = 32, 1024  # along an axis of a grid for scattered values: made up, or the file's own
_MIXING = 3  # times the damping, which correlates points a few cells apart

_TEMPLATE = """\
# Save this as my.toml, and run: bamcafe forecast my.toml
# It runs as it is, with a field that spreads and decays. Put what you know of your system under [model].

{data}
# error_std is the standard deviation of the observation error, and is a guess here: give your instrument's.
[observe.u]
{observe}
error_std = {error}

[model]
sites = {sites}  # (y, x); u[0, 1] is the value one cell along x
edges = "mirror"  # or "periodic" or "zero", or one for each axis
{time_unit}dt = {dt}
define.laplacian = "u[1, 0] + u[-1, 0] + u[0, 1] + u[0, -1] - 4*u"
drift.u = "mixing*laplacian - damping*(u - level)"
noise.u = "noise"
parameters = {{ mixing = {mixing}, damping = {damping}, level = {mean}, noise = {noise} }}
initial.u = [{mean}, {std}]  # the mean and the standard deviation before any observation
# calibrate = ["mixing", "damping", "noise"]  # fit these to the record

[forecast]
leads = {leads}  # in steps of the record
members = 40
localization = 2  # in cells; a model that links distant points can bear more
seed = 0

# The chance of passing a threshold, as a map:
# [events.High]
# variable = "u"
# above = {high}
"""


def guessed_places(lines: pd.DataFrame) -> list[str]:
    """The columns that look like y and x, or none."""
    spelled = {str(column).lower(): str(column) for column in lines}
    return next(([spelled[name] for name in pair] for pair in _PLACES if set(pair) <= set(spelled)), [])


def field_template(
    path: Path, data: xr.Dataset | pd.DataFrame, account: Mapping[str, str], overrides: Mapping[str, Any]
) -> str:
    """For a file's fields, or its lines of scattered values."""
    keys: dict[str, Any]
    if isinstance(data, xr.Dataset):
        candidates, times = [name for name, array in data.items() if array.ndim == 3], data.indexes["time"]
    else:
        candidates, times = list(data.columns.drop(guessed_places(data))), data.index.unique()
    candidates.sort(key=lambda name: name != "value")
    column = next((name for name in candidates if data[name].count() > 2 and data[name].std() > 0), None)
    if column is None or len(times) < 3:
        raise ValueError(f"{path.name} has no field that varies, with 3 times or more. See 'bamcafe inspect'.")
    values, keys = data[column].to_numpy(), {"column": column}
    mean, std = float(np.nanmean(values)), float(np.nanstd(values))
    if isinstance(data, xr.Dataset):
        sites, changes = list(values.shape[1:]), np.diff(values, axis=0)
        change = float(np.sqrt(np.nanmean(changes**2))) if np.isfinite(changes).any() else 0
    else:
        sites, places = _grid_for(data.dropna(subset=column))
        keys, change = keys | places, 0
    change = change or 0.6 * std

    clock = Clock.of("The times", times)
    unit = clock.suitable_unit(times.values)
    step = float(np.median(np.diff(clock.counting(unit).times(times.values))))
    # A wave that decays at r·damping has the variance noise² / (2·r·damping), and all waves together make up std².
    waves = np.sin(np.linspace(0, np.pi / 2, 32)) ** 2
    noise = change / math.sqrt(step)
    damping = noise**2 / (2 * std**2) * float(np.mean(1 / (1 + 4 * _MIXING * (waves + waves[:, None]))))
    return _TEMPLATE.format(
        data=data_table(path, account, overrides),
        observe="\n".join(f"{key} = {toml_value(value)}" for key, value in keys.items()),
        error=rounded(0.3 * change, 3),
        sites=sites,
        time_unit=f'time_unit = "{unit}"  # the unit of t, dt and the rates\n' if unit else "",
        dt=rounded(step / 10, 6),
        mixing=rounded(_MIXING * damping, 3),
        damping=rounded(damping, 3),
        mean=rounded_level(mean, std),
        noise=rounded(noise, 3),
        std=rounded(std, 3),
        leads=int(np.clip(len(times) // 20, 1, 4)),
        high=rounded_level(mean + std, std),
    )


def _grid_for(lines: pd.DataFrame) -> tuple[list[int], dict[str, Any]]:
    """The size of a grid that holds the places, and the keys that put them on it."""
    y, x = guessed_places(lines)
    low, high = lines[[y, x]].min().to_numpy(), lines[[y, x]].max().to_numpy()
    if not (high > low).all():
        raise ValueError(f"The places in {y!r} and {x!r} do not spread over an area, so they are no field.")
    if y.lower() == "y" and (low >= 0).all() and (high < _MOST_CELLS).all() and (high > 2).all():
        return (np.ceil(high).astype(int) + 1).tolist(), {"y": y, "x": x}
    sites = np.maximum(np.round(_MOST_POINTS * (high - low) / max(high - low)), 4).astype(int)
    extent = {f"extent.{axis}": [float(first), float(last)] for axis, first, last in zip("yx", low, high, strict=True)}
    return sites.tolist(), {"y": y, "x": x, **extent}
