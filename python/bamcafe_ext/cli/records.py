"""From a file and the [data] and [observe] tables to observations."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import listed, near_miss
from bamcafe_ext.cli.configuration.schema import Data, Input, Observe, Reading
from bamcafe_ext.cli.configuration.setup import blaming, ring_sites
from bamcafe_ext.data.tables import Choices, OverridableError, read_file
from bamcafe_ext.models.model import Model, structure_of
from bamcafe_ext.observing.observations import Observations


@dataclass(frozen=True)
class Record:
    path: Path
    obs: Observations
    reading: Reading  # with a table for each site of a ring, and each column by name
    account: dict[str, str]  # the reader's sentences by topic
    choices: Choices
    missing: str  # the reader's sentence on missing values, and whether the observed columns have any

    def identity(self) -> Any:
        digest = hashlib.sha256()
        obs, inputs = self.obs, () if self.obs.inputs is None else (self.obs.inputs.index, self.obs.inputs)
        for values in (obs.data.index, obs.data, obs.error_std, obs.error_correlation, *inputs):
            digest.update(b"" if values is None else np.asarray(values).tobytes())
        return digest.hexdigest(), self.obs.operator


def read_record(
    path: Path, reading: Reading, model: Model, earlier: Choices | None = None, known: pd.DataFrame | None = None
) -> Record:
    """`earlier` and `known` are the choices and values of a record that the file continues."""
    with advising("Such keys go under [data] in a configuration."):
        frame, found = read_file(path, reading.data.arguments, earlier, known)
    with blaming(f"{path.name}:"):
        tables: dict[str, Observe] = {}
        for name, table in reading.observe.items():
            named = _resolved(name, table, list(frame.columns), model)
            tables |= named if name in named else named | tables  # a site's own table wins over its ring's
        values = pd.DataFrame({name: frame[table.column] for name, table in tables.items()})
        errors = {
            name: frame[table.error_std] if isinstance(table.error_std, str) else table.error_std
            for name, table in tables.items()
        }
        varies = any(isinstance(table.error_std, str) for table in tables.values())
        obs = Observations(
            values,
            pd.DataFrame(errors, values.index) if varies else errors,
            operator={name: table.operator for name, table in tables.items() if table.operator is not None},
            error_correlation=_correlation(tables),
            inputs=_inputs(frame, reading.inputs, model),
        )
    account, counts = found.account(), found.missing_counts
    elsewhere = any(counts.values()) and not any(counts[str(table.column)] for table in tables.values())
    missing = account["missing"] + (" The observed columns are complete." if elsewhere else "")
    return Record(
        path,
        obs,
        Reading(data=Data(**reading.data.arguments), observe=tables, inputs=reading.inputs),
        account,
        found.choices,
        missing,
    )


def _inputs(record: pd.DataFrame, tables: Mapping[str, Input], model: Model) -> pd.DataFrame | None:
    """An input with no table is the record's column of its name."""
    series, files = {}, {}
    for name in structure_of(model).inputs:
        table, frame = tables.get(name, Input()), record
        if table.path is not None:
            if (key := repr([table.path, table.arguments])) not in files:
                with blaming(f"inputs.{name}:"), advising(f"Such keys go under [inputs.{name}]."):
                    files[key] = read_file(Path(table.path), table.arguments, None, None)[0]
            frame = files[key]
        series[name] = frame[_column(f"inputs.{name}", name if table.column is None else table.column, list(frame))]
    if not series:
        return None
    # On rows that another input adds, each keeps the value that holds then: that of its own next row.
    times = pd.concat(series, axis=1, sort=True).index
    return pd.DataFrame({name: values.reindex(times, method="bfill") for name, values in series.items()})


@contextmanager
def advising(advice: str) -> Iterator[None]:
    """Spells the reader's refusals as TOML does. Where an override may help, `advice` says how to give one."""
    try:
        yield
    except TypeError as error:
        raise ValueError(f"data.{error}") from None
    except ValueError as error:
        message = str(error).replace("=True", "=true").replace("=False", "=false")
        raise ValueError(f"{message} {advice}" if isinstance(error, OverridableError) else message) from None


def _resolved(name: str, table: Observe, columns: list[str], model: Model) -> dict[str, Observe]:
    key, column = f"observe.{name}", name if table.column is None else table.column
    if table.operator is None and (sites := ring_sites(name, model)):
        suffixes = [site[len(name) :] for site in sites if f"{column}{site[len(name) :]}" in columns]
        if not suffixes:
            raise ValueError(
                f"{key} is a ring, and the file has no columns such as '{column}{sites[0][len(name) :]}' "
                f"({listed(columns)}). Give the start of their names as {key}.column."
            )
        return {
            name + suffix: Observe(
                column=f"{column}{suffix}",
                error_std=_column(f"{key}.error_std", table.error_std + suffix, columns)
                if isinstance(table.error_std, str)
                else table.error_std,
            )
            for suffix in suffixes
        }
    if isinstance(table.error_std, str):
        _column(f"{key}.error_std", table.error_std, columns)
    return {name: table.model_copy(update={"column": _column(f"{key}.column", column, columns)})}


def _column(key: str, wanted: str | int, columns: list[str]) -> str:
    if isinstance(wanted, int):
        if not 1 <= wanted <= len(columns):
            raise ValueError(f"{key} is {wanted}, but the columns of values run from 1 to {len(columns)}.")
        return columns[wanted - 1]
    if wanted not in columns:
        raise ValueError(
            f"{key}: the file has no column {wanted!r}. It has {listed(map(repr, columns), 12)}."
            + near_miss(wanted, columns)
        )
    return wanted


def _correlation(tables: Mapping[str, Observe]) -> np.ndarray | None:
    if not any(table.error_correlation for table in tables.values()):
        return None
    names, matrix = list(tables), np.eye(len(tables))
    for row, table in enumerate(tables.values()):
        for other, value in table.error_correlation.items():
            matrix[row, names.index(other)] = matrix[names.index(other), row] = value
    return matrix
