"""A first configuration for a record: it discovers a coupled model, with seasons if the record can tell them."""

import math
import re
import textwrap
import unicodedata
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext.data.clock import PER_YEAR, Clock
from bamcafe_ext.models.equations.parser import check_names
from bamcafe_ext.models.equations.printing import toml_value
from bamcafe_ext.models.ornstein_uhlenbeck import relaxation

_MOST_COLUMNS = 6
_FEWEST_VALUES = 3
_ROWS_TO_LEARN = 40
_VALUES_FOR_EACH = 3  # coefficient of an equation
_SEASONAL_YEARS = 4

_TEMPLATE = """\
# Save this as my.toml, and run: bamcafe forecast my.toml
# It runs as it is, with a linear model that is found from the record. If you have equations, give them under [model].

{data}
# One table for each observed variable. error_std is the standard deviation of the observation error, and is a guess
# here: give your instrument's, or the name of a column that holds it.
{observe}
[discover]
terms = {terms}  # "quadratic", or expressions such as "{first}**2", are candidates too
{seasons}
# With a model, [discover] finds what that lacks. dx = drift dt + noise dW, and a variable with no [observe] table is
# hidden. Equations know + - * / **, sin cos tan exp log sqrt abs tanh min max, pi and the time t.
[model]
{time_unit}# dt = {dt}  # the integration step
# drift = {{ {first} = "-damping*({first} - {mean})" }}
# noise = {{ {first} = "noise" }}
# parameters = {{ damping = {damping}, noise = {noise} }}
# initial = {{ {first} = [{mean}, {std}] }}  # the mean and the standard deviation before any observation
# calibrate = ["damping", "noise"]  # fit these to the record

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


def template(path: Path, frame: pd.DataFrame, overrides: Mapping[str, Any]) -> str:
    usable = [name for name, column in frame.items() if column.count() >= _FEWEST_VALUES and column.nunique() > 1]
    usable = [name for name in usable if not (frame[name].diff()[1:] == 1).all()] or usable  # rows' numbers
    if not usable:
        raise ValueError(f"{path.name} has no column with {_FEWEST_VALUES} values that vary. See 'bamcafe inspect'.")
    fullest = set(frame[usable].count().nlargest(_MOST_COLUMNS).index)
    chosen = [name for name in usable if name in fullest]
    record = frame.loc[: frame[chosen].last_valid_index(), chosen]
    if len(record) < _ROWS_TO_LEARN:
        warnings.warn(f"{path.name} has {len(record)} rows, which may be too few to learn from.", stacklevel=1)
    clock, names = Clock.of("The times", record.index), _variable_names(chosen)
    unit = clock.suitable_unit(record.index.values)
    record = record.set_axis(clock.counting(unit).times(record.index.values))
    step, first = float(np.median(np.diff(record.index))), next(iter(names))
    moments = {name: relaxation(record[column], step) for name, column in names.items()}
    mean, std, damping, _ = moments[first]
    observe = [
        f"[observe.{name}]\ncolumn = {toml_value(column)}\nerror_std = {rounded(0.2 * moments[name][-1], 3)}\n"
        for name, column in names.items()
    ]
    # As many coefficients as the emptiest column can bear, with the seasons given up first.
    room, per_year = record.count().min() / _VALUES_FOR_EACH / (1 + len(names)), PER_YEAR.get(unit or "", 0) / step
    has_seasons = per_year > 3.9 and np.ptp(record.index) >= _SEASONAL_YEARS * per_year * step
    harmonics = int(np.clip((room - 1) // 2, 0, 2 if per_year > 5 else 1)) * has_seasons
    others = [toml_value(name) for name in frame.columns if name not in fullest]
    return _TEMPLATE.format(
        data=data_table(path, frame.attrs["reading"], overrides),
        observe="\n".join(observe) + (f"\n{_comment(f'The other columns: {listed(others, 40)}')}\n" if others else ""),
        time_unit=f'time_unit = "{unit}"  # the unit of t, dt and the rates\n' if unit else "",
        terms=toml_value({"*": ["linear" if room >= 1 else "1"]}),
        seasons=f"harmonics = {harmonics}  # of the year, that each coefficient may follow\n" * bool(harmonics),
        dt=rounded(step / 10, 6),
        mean=rounded_level(mean, std),
        std=rounded(std, 3),
        damping=rounded(damping, 3),
        noise=rounded(std * math.sqrt(2 * damping), 3),
        leads=int(np.clip(len(record) // 20, 1, 12)),
        first=first,
        high=rounded_level(mean + std, std),
    )


def data_table(path: Path, account: Mapping[str, str], overrides: Mapping[str, Any]) -> str:
    place = toml_value(str(path.expanduser().absolute()) if str(path).startswith("~/") else str(path.absolute()))
    lines = [
        "[data]",
        *(_comment(f"{topic}: {text}") for topic, text in account.items()),
        f"path = {place}  # a relative path starts from this file's folder",
        *(f"{key} = {toml_value(value)}" for key, value in overrides.items()),
    ]
    return "\n".join(lines) + "\n"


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
        check_names([*variables, "damping", "noise", "day_of_year", "linear", "quadratic", "dW"])
    except ValueError:
        return False
    return True


def rounded(value: float, digits: int) -> str:
    text = f"{value:.{digits}g}"
    return text if "e" in text else repr(float(text))


def rounded_level(value: float, spread: float) -> str:
    """With enough digits to place it well within `spread`."""
    return rounded(value, 3 + math.ceil(math.log10(max(abs(value) / spread, 1))))


def _comment(text: str) -> str:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.fill(printable, 118, initial_indent="# ", subsequent_indent="#   ")
