"""``bamcafe inspect`` and ``bamcafe init``."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from bamcafe_ext._runtime.arguments import choice
from bamcafe_ext.cli import terminal
from bamcafe_ext.cli.configuration.schema import Data
from bamcafe_ext.cli.configuration.template import template
from bamcafe_ext.cli.records import advising
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.tables import read_table
from bamcafe_ext.report.formatting import spell_times

_MOST_COLUMNS = 200


def run_inspect(path: Path, settings: Sequence[str]) -> None:
    frame, _ = _read(path, settings)
    account = {topic.capitalize(): text for topic, text in frame.attrs["reading"].items()}
    terminal.facts({"File": str(path)} | account)
    times, rows = pd.Series(spell_times(frame.index.values, Clock.of("The times", frame.index)), frame.index), []
    for number, (name, column) in enumerate(frame.iloc[:, :_MOST_COLUMNS].items(), 1):
        known = column.dropna()
        row = {"No.": number, "Column": name, "Values": len(known), "Missing": len(column) - len(known)}
        if len(known):
            sizes = {"Least": known.min(), "Mean": known.mean(), "Greatest": known.max()}
            row |= {"From": times[known.index[0]], "To": times[known.index[-1]]}
            row |= {heading: f"{value:.4g}" for heading, value in sizes.items()}
        rows.append(row)
    terminal.table(pd.DataFrame(rows))
    if frame.shape[1] > _MOST_COLUMNS:
        terminal.say(f"These are the first {_MOST_COLUMNS} of {frame.shape[1]:,} columns.")


def run_init(path: Path, settings: Sequence[str]) -> None:
    frame, overrides = _read(path, settings)
    # TOML is UTF-8, whatever the terminal's encoding is.
    typer.echo(template(path, frame, overrides).encode(errors="replace"), nl=False)


def _read(path: Path, settings: Sequence[str]) -> tuple[pd.DataFrame, dict[str, Any]]:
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
    with advising("Here, give such a key as --set KEY=VALUE."):
        return read_table(path, **overrides), overrides


def _unquoted(text: str) -> str | list[str]:
    if text.startswith("[") and text.endswith("]"):
        return [item.strip() for item in text[1:-1].split(",")]
    return "\t" if text == r"\t" else text
