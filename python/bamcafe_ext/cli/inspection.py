"""``bamcafe inspect`` and ``bamcafe init``."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer
import xarray as xr

from bamcafe_ext._runtime.arguments import choice
from bamcafe_ext.cli import terminal
from bamcafe_ext.cli.configuration.field_template import field_template, guessed_places
from bamcafe_ext.cli.configuration.schema import Data
from bamcafe_ext.cli.configuration.template import template
from bamcafe_ext.cli.fields import Axis
from bamcafe_ext.cli.records import advising
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.grid_files import read_grids
from bamcafe_ext.data.tables import RepeatedTimeError, read_file
from bamcafe_ext.report.formatting import spell_times

_MOST_COLUMNS = 200
_FEW = 24  # points of an array, which are as well read as columns


def run_inspect(path: Path, settings: Sequence[str]) -> None:
    data, account = _read(path, _overrides(settings))
    terminal.facts({"File": str(path)} | {topic.capitalize(): text for topic, text in account.items()})
    if isinstance(data, xr.Dataset):
        for dim in (dim for dim in data.coords if dim != "time"):
            terminal.facts({"Axis": f"{Axis.of(data[dim])} {data[dim].attrs['units']}".rstrip() + "."})
        terminal.table(_summary({name: array.values for name, array in data.items()}, data.indexes["time"], "Variable"))
        return
    table = _summary({name: column.to_numpy() for name, column in data.iloc[:, :_MOST_COLUMNS].items()}, data.index)
    table.insert(0, "No.", table.index + 1)
    terminal.table(table)
    if data.shape[1] > _MOST_COLUMNS:
        terminal.say(f"These are the first {_MOST_COLUMNS} of {data.shape[1]:,} columns.")


def run_init(path: Path, settings: Sequence[str]) -> None:
    data, account = _read(path, overrides := _overrides(settings))
    if isinstance(data, xr.Dataset) or data.index.has_duplicates:
        text = field_template(path, data, account, overrides)
    else:
        text = template(path, data, overrides)
    # TOML is UTF-8, whatever the terminal's encoding is.
    typer.echo(text.encode(errors="replace"), nl=False)


def _summary(arrays: Mapping[Any, np.ndarray], index: pd.Index, kind: str = "Column") -> pd.DataFrame:
    """A row for each array over (time, ...)."""
    once, rows = index.unique(), []
    times = pd.Series(spell_times(once.values, Clock.of("The times", once)), once)
    for name, values in arrays.items():
        known = values[is_known := ~np.isnan(values)]
        row = {kind: name, "Values": len(known), "Missing": values.size - len(known)}
        if len(known):
            first, last = index[is_known.reshape(len(index), -1).any(axis=1)][[0, -1]]
            sizes = {"Least": known.min(), "Mean": known.mean(), "Greatest": known.max()}
            row |= {"From": times[first], "To": times[last]} | {word: f"{value:.4g}" for word, value in sizes.items()}
        rows.append(row)
    return pd.DataFrame(rows)


def _read(path: Path, overrides: dict[str, Any]) -> tuple[pd.DataFrame | xr.Dataset, dict[str, str]]:
    """The file's fields, or else its table, or else its lines of scattered values; and the reader's account."""
    with advising("Here, give such a key as --set KEY=VALUE."):
        if not {"columns", "names"} & overrides.keys() and (gridded := read_grids(path, overrides, least=_FEW + 1)):
            return gridded[0], gridded[1].account()
        try:
            frame, found = read_file(path, overrides)
        except RepeatedTimeError:
            frame, found = read_file(path, overrides, as_lines=True)
            if not (places := guessed_places(frame)):
                raise
            found.add("layout", "Values that are scattered over {!r} and {!r}.".format(*places))
    return frame, found.account()


def _overrides(settings: Sequence[str]) -> dict[str, Any]:
    """A value is read as TOML. The shell has taken the quotes off text, so whatever is not TOML is text."""
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set {setting} has no value. Write it as in --set dayfirst=true.")
        try:
            value = tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
        except (ValueError, RecursionError):
            value = _unquoted(text)
        overrides[choice("The key of --set", key.strip(), Data.passed_on)] = value
    return overrides


def _unquoted(text: str) -> str | list[str]:
    if text.startswith("[") and text.endswith("]"):
        return [item.strip() for item in text[1:-1].split(",")]
    return "\t" if text == r"\t" else text
