"""From a file and the [data] and [observe] tables to observations."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import listed, near_miss
from bamcafe_ext.cli.configuration.schema import Data, Input, Observe, Reading
from bamcafe_ext.cli.configuration.setup import blaming, ring_sites
from bamcafe_ext.cli.fields import Axis, on_grid, place_columns, placed
from bamcafe_ext.data.grid_files import read_grids
from bamcafe_ext.data.tables import Choices, OverridableError, read_file
from bamcafe_ext.models.model import Model, structure_of
from bamcafe_ext.observing.observations import Observations
from bamcafe_ext.report.grids import Fields

_OVERRIDES = "Such keys go under [data] in a configuration."


@dataclass(frozen=True)
class Record:
    path: Path
    obs: Observations
    reading: Reading  # with a table for each site of a ring, one for a whole field, and each column by name
    counts: dict[str, int]  # of each table's values
    axes: dict[str, Axis]  # the file's coordinates along a grid's y and x
    account: dict[str, str]  # the reader's sentences by topic
    choices: Choices
    missing: str  # the reader's sentence on missing values, and whether the observed columns have any

    def identity(self) -> Any:
        digest = hashlib.sha256()
        obs, inputs = self.obs, () if self.obs.inputs is None else (self.obs.inputs.index, self.obs.inputs)
        for values in (obs.data.index, obs.data, obs.error_std, obs.error_correlation, *inputs):
            digest.update(b"" if values is None else np.asarray(values).tobytes())
        return digest.hexdigest(), obs.operator or list(self.counts)


class _Taken(NamedTuple):
    obs: Observations
    tables: dict[str, Observe]
    counts: dict[str, int]
    axes: dict[str, Axis]


def read_record(
    path: Path, reading: Reading, model: Model, earlier: Choices | None = None, known: pd.DataFrame | None = None
) -> Record:
    """`earlier` and `known` are the choices and values of a record that the file continues."""
    taken, found = _read(path, reading, model, earlier, known)
    account, gaps = found.account(), found.missing_counts
    elsewhere = any(gaps.values()) and not any(gaps.get(str(table.column), 1) for table in taken.tables.values())
    if taken.axes:
        account["grid"] = ", and ".join(f"{axis} is {each}" for axis, each in taken.axes.items()) + "."
    return Record(
        path,
        taken.obs,
        Reading(data=Data(**reading.data.arguments), observe=taken.tables, inputs=reading.inputs),
        taken.counts,
        taken.axes,
        account,
        found.choices,
        account["missing"] + (" The observed columns are complete." if elsewhere else ""),
    )


def _read(
    path: Path, reading: Reading, model: Model, earlier: Choices | None, known: pd.DataFrame | None
) -> tuple[_Taken, Any]:
    """A field is an array of the file, or else scattered over its lines, or else has a column for each site."""
    grid, overrides, blame = Fields.of(model), reading.data.arguments, f"{path.name}:"
    fields = {name: table for name, table in reading.observe.items() if name in grid.sites and table.operator is None}
    if fields:
        tables = reading.observe.items()
        wanted = {str(each) for name, table in tables for each in (table.column or name, table.error_std)}
        with advising(_OVERRIDES):
            gridded = read_grids(path, overrides, earlier, wanted)
        if gridded is not None:
            with blaming(blame):
                frame, by_site, axes = on_grid(gridded[0], fields, grid.shape)
                taken = _in_columns(frame, reading.model_copy(update={"observe": reading.observe | by_site}), model)
            return taken._replace(tables=taken.tables | _named(fields), axes=axes), gridded[1]
        with advising(_OVERRIDES):
            frame, found = read_file(path, overrides, earlier, known, as_lines=True)
        with blaming(blame):
            if (scattered := _scattered(frame, reading, next(iter(fields)), model)) is not None:
                return scattered, found
    with advising(_OVERRIDES):
        frame, found = read_file(path, overrides, earlier, known)
    with blaming(blame):
        return _in_columns(frame, reading, model), found


def _named(tables: Mapping[str, Observe]) -> dict[str, Observe]:
    return {name: table.model_copy(update={"column": table.column or name}) for name, table in tables.items()}


def _in_columns(frame: pd.DataFrame, reading: Reading, model: Model) -> _Taken:
    columns, fields = list(frame.columns), Fields.of(model).sites
    tables: dict[str, Observe] = {}
    sources: dict[str, tuple[Any, Any]] = {}  # each observed column's own in the file, and its error
    parts: dict[str, list[str]] = {}
    for name, table in reading.observe.items():
        if table.operator is None and (sites := ring_sites(name, model)):
            found = _by_site(name, table, sites, columns)
            each = {} if name in fields else {site: Observe(column=a, error_std=b) for site, (a, b) in found.items()}
            tables, sources = (each or _named({name: table})) | tables, found | sources  # a site's own table wins
            parts[name] = list(found)
            continue
        if isinstance(table.error_std, str):
            _column(f"observe.{name}.error_std", table.error_std, columns)
        column = _column(f"observe.{name}.column", name if table.column is None else table.column, columns)
        tables[name], sources[name] = table.model_copy(update={"column": column}), (column, table.error_std)
    values = frame[[column for column, _ in sources.values()]].set_axis(list(sources), axis=1)
    errors: Any = {name: error for name, (_, error) in sources.items()}
    if varying := {name: error for name, error in errors.items() if isinstance(error, str)}:
        fixed = pd.DataFrame({name: error for name, error in errors.items() if name not in varying}, values.index)
        errors = pd.concat([frame[list(varying.values())].set_axis(list(varying), axis=1), fixed], axis=1)
    obs = Observations(
        values,
        errors,
        operator={name: table.operator for name, table in tables.items() if table.operator is not None},
        error_correlation=_correlation(tables, list(sources)),
        inputs=_inputs(frame, reading.inputs, model),
    )
    counts = obs.data.count()
    return _Taken(obs, tables, {name: int(counts[parts.get(name, [name])].sum()) for name in tables}, {})


def _scattered(lines: pd.DataFrame, reading: Reading, name: str, model: Model) -> _Taken | None:
    table, key, columns = reading.observe[name], f"observe.{name}", list(lines.columns)
    if not (places := place_columns(table, columns)):
        start = f"{table.column or name}"
        if lines.index.has_duplicates and not any(column.startswith(start) and "_" in column for column in columns):
            raise ValueError(
                f"It has several lines for a time, but no columns y and x ({listed(map(repr, columns), 12)}). Name "
                f"those that hold the places, as {key}.y and {key}.x."
            )
        return None
    for other in (other for other in reading.observe if other != name):
        raise ValueError(f"Scattered values are of one field. Keep [{key}] or [observe.{other}].")
    column = table.column or ("value" if name not in columns and "value" in columns else name)
    chosen = {each: _column(f"{key}.{each}", wanted, columns) for each, wanted in (places | {"column": column}).items()}
    table, errors = table.model_copy(update=chosen), table.error_std
    if errors is None:
        raise ValueError(f"{key}.error_std is missing. Scattered values take no law, so give their errors.")
    own = lines[list(chosen.values())].set_axis(["y", "x", "value"], axis=1)
    own["error_std"] = lines[_column(f"{key}.error_std", errors, columns)].values if isinstance(errors, str) else errors
    space = structure_of(model).space
    own, axes = placed(key, own, table, space.shape, np.greater(space.period, 0).tolist())  # type: ignore[arg-type]
    obs = Observations.scattered(own, name, inputs=_inputs(lines.groupby(level=0).first(), reading.inputs, model))
    return _Taken(obs, {name: table}, {name: len(obs.data)}, axes)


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


def _by_site(name: str, table: Observe, sites: list[str], columns: list[str]) -> dict[str, tuple[Any, Any]]:
    """The column and the error of each site of a ring or a field that the file has."""
    key, start, known = f"observe.{name}", name if table.column is None else table.column, set(columns)
    suffixes = [site[len(name) :] for site in sites if f"{start}{site[len(name) :]}" in known]
    if not suffixes:
        example, advice = f"{start}{sites[0][len(name) :]}", f"Give the start of their names as {key}.column."
        if is_field := sites[0] == f"{name}1_1":
            advice += " Or give a NetCDF array over (time, y, x), or a line for each value, with the columns y and x."
        raise ValueError(
            f"{key} is a {'field' if is_field else 'ring'}, and the file has no columns such as {example!r} "
            f"({listed(columns)}). {advice}"
        )
    if not isinstance(error := table.error_std, str):
        return {name + suffix: (f"{start}{suffix}", error) for suffix in suffixes}
    for suffix in (suffix for suffix in suffixes if error + suffix not in known):
        _column(f"{key}.error_std", error + suffix, columns)
    return {name + suffix: (f"{start}{suffix}", error + suffix) for suffix in suffixes}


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


def _correlation(tables: Mapping[str, Observe], names: list[str]) -> np.ndarray | None:
    if not any(table.error_correlation for table in tables.values()):
        return None
    matrix = np.eye(len(names))
    for name, table in tables.items():
        for other, value in table.error_correlation.items():
            row, column = names.index(name), names.index(other)
            matrix[row, column] = matrix[column, row] = value
    return matrix
