"""A first configuration for a record: each column relaxes to its mean, as fast and as noisily as the record does."""

import json
import math
import re
import textwrap
import unicodedata
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.models.equations.parser import check_names

_MOST_COLUMNS = 6
_FEWEST_VALUES = 3
_ROWS_TO_LEARN = 40
_STEPS_PER_ROW = 10
_UNITS = {"year": 360, "month": 27, "day": 0.99, "hour": 0}  # each with the least step that it suits, in days

_TEMPLATE = """\
# Save this as my.toml, and run: bamcafe forecast my.toml
# It runs as it is, with a model that knows only each column's mean, spread and memory. Put your own in its place.

[data]
{account}
path = {path}  # a relative path starts from this file's folder
{overrides}
# One table for each observed variable. error_std is the standard deviation of the observation error, and is a guess
# here: give your instrument's, or the name of a column that holds it.
{observe}
# dx = drift dt + noise dW. Equations know + - * / **, sin cos tan exp log sqrt abs tanh min max, pi and the time t.
# A variable with no [observe] table is hidden, and is forecast all the same.
[model]
{time_unit}dt = {dt}  # the integration step
# calibrate = {calibrate}  # fit these parameters to the record first

[model.drift]
{drift}

[model.noise]
{noise}

[model.parameters]
{parameters}

[model.initial]  # the mean and the standard deviation before any observation
{initial}

[forecast]
leads = {leads}  # in steps of the record
seed = 0

# [report]
# title = "My forecast"
# units = {{ {first} = "m" }}

# The chance of passing a threshold, at each lead:
# [events.High]
# variable = "{first}"
# above = {high}
"""


class _Process(NamedTuple):
    """An Ornstein–Uhlenbeck process with a column's moments."""

    column: str
    mean: float
    std: float
    damping: float
    noise: float
    error: float


def template(path: Path, frame: pd.DataFrame, overrides: Mapping[str, Any]) -> str:
    usable = [name for name, column in frame.items() if column.count() >= _FEWEST_VALUES and column.nunique() > 1]
    if not usable:
        raise ValueError(f"{path.name} has no column with {_FEWEST_VALUES} values that vary. See 'bamcafe inspect'.")
    fullest = set(frame[usable].count().nlargest(_MOST_COLUMNS).index)
    chosen = [name for name in usable if name in fullest]
    record = frame.loc[: frame[chosen].last_valid_index(), chosen]
    if len(record) < _ROWS_TO_LEARN:
        warnings.warn(f"{path.name} has {len(record)} rows, which may be too few to learn from.", stacklevel=1)
    unit = _time_unit(record.index)
    record = record.set_axis(Clock.of("The times", record.index).counting(unit).times(record.index.values))
    step = float(np.median(np.diff(record.index)))
    processes = {name: _matched(record[column], step) for name, column in _variable_names(chosen).items()}

    def lines(pattern: str) -> str:
        return "\n".join(pattern.format(x=name, **_spelled(each)) for name, each in processes.items())

    first, process = next(iter(processes.items()))
    others = [_toml(name) for name in frame.columns if name not in fullest]
    return _TEMPLATE.format(
        account="\n".join(_comment(f"{topic}: {text}") for topic, text in frame.attrs["reading"].items()),
        path=_toml(str(path.expanduser().absolute()) if str(path).startswith("~/") else str(path.absolute())),
        overrides="".join(f"{key} = {_toml(value)}\n" for key, value in overrides.items()),
        observe=lines("[observe.{x}]\ncolumn = {column}\nerror_std = {error}\n")
        + (f"\n{_comment(f'The other columns: {listed(others, 40)}')}\n" if others else ""),
        time_unit=f'time_unit = "{unit}"  # the unit of t, dt and the rates\n' if unit else "",
        dt=_number(step / _STEPS_PER_ROW, 6),
        calibrate=_toml([f"damping_{first}", f"noise_{first}"]),
        drift=lines('{x} = "-damping_{x}*({x} - mean_{x})"'),
        noise=lines('{x} = "noise_{x}"'),
        parameters=lines("damping_{x} = {damping}\nmean_{x} = {mean}\nnoise_{x} = {noise}"),
        initial=lines("{x} = [{mean}, {std}]"),
        leads=int(np.clip(len(record) // 20, 1, 12)),
        first=first,
        high=_level(process.mean + process.std, process.std),
    )


def _time_unit(index: pd.Index) -> str | None:
    if index.dtype.kind != "M":
        return None
    days = np.median(np.diff(index.values) / np.timedelta64(1, "D"))
    return next(unit for unit, least in _UNITS.items() if days >= least)


def _matched(column: pd.Series, step: float) -> _Process:
    known = column.dropna()
    values, std = known.to_numpy(), float(known.std())
    changes = np.diff(values) / std
    # For this process, the mean square of a change is 2·(1 − correlation) variances.
    correlation = np.clip(1 - np.mean(changes**2) / 2, 0.05, 0.999)
    damping = -math.log(correlation) / max(float(np.median(np.diff(known.index))), step)
    error = 0.2 * std * math.sqrt(np.mean(changes**2))
    return _Process(str(column.name), float(values.mean()), std, damping, std * math.sqrt(2 * damping), error)


def _variable_names(columns: list[str]) -> dict[str, str]:
    """For each column, a name that an equation can use and that needs no quotes as a key."""
    names: dict[str, str] = {}
    for column in columns:
        letters = unicodedata.normalize("NFKD", column).encode("ascii", "ignore").decode()
        name = re.sub(r"\W+", "_", letters).strip("_")[:30]
        name = name if name[:1].isalpha() else f"x{name}"
        while not _are_free([*names, name]):
            name += "_"
        names[name] = column
    return names


def _are_free(variables: list[str]) -> bool:
    try:
        check_names([prefix + name for name in variables for prefix in ("", "damping_", "mean_", "noise_")])
    except ValueError:
        return False
    return True


def _spelled(process: _Process) -> dict[str, str]:
    sizes = {name: _number(getattr(process, name), 3) for name in ("std", "damping", "noise", "error")}
    return sizes | {"column": _toml(process.column), "mean": _level(process.mean, process.std)}


def _number(value: float, digits: int) -> str:
    text = f"{value:.{digits}g}"
    return text if "e" in text else repr(float(text))


def _level(value: float, spread: float) -> str:
    """With enough digits to place it well within `spread`."""
    return _number(value, 3 + math.ceil(math.log10(max(abs(value) / spread, 1))))


def _toml(value: Any) -> str:
    """JSON's text, numbers, booleans and lists are TOML too, apart from one control code."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _comment(text: str) -> str:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.fill(printable, 118, initial_indent="# ", subsequent_indent="#   ")
