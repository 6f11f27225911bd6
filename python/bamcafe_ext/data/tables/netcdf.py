"""A NetCDF file to a record."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from typing import Any

import numpy as np

from bamcafe_ext._runtime.netcdf import opened_netcdf

from .dates import in_utc, local_dates
from .numeric_times import from_counts, interpret_numbers
from .reading import Column, Reading, Record, position_of
from .refusals import CELLS, COLUMNS, ROWS, OverridableError, counted, damage_reported, listed, quoted
from .spelling import time_role
from .table import distinct, renamed

NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_DAMAGED = "The file is not readable NetCDF; it may be damaged or cut short ({}). Download or write it again."


class Variable:
    """A variable's description, read at once, and its values, read on demand."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.name: str = variable.name
        self.dimensions: tuple[str, ...] = variable.dimensions
        self.shape: tuple[int, ...] = variable.shape
        self.is_numeric = isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "iuf"
        self.is_text = variable.dtype is str or variable.dtype == "S1"
        self.attributes = {key: str(variable.getncattr(key)) for key in variable.ncattrs()}

    def numbers(self) -> np.ndarray:
        """Unpacked values, with NaN for fill values and for those outside the valid range."""
        CELLS.check(math.prod(self.shape))
        with damage_reported(_DAMAGED):
            return np.ma.filled(np.ma.asarray(self._variable[...]).astype(float), np.nan)

    def labels(self) -> list[str]:
        if self.is_numeric:
            return [f"{number:.7g}" for number in self.numbers().ravel()]
        CELLS.check(math.prod(self.shape))
        with damage_reported(_DAMAGED):
            values = np.ma.getdata(self._variable[...])
            return [b"".join(row).decode() for row in values] if values.ndim == 2 else [str(text) for text in values]


@contextmanager
def variables_in(content: bytes) -> Iterator[dict[str, Variable]]:
    with ExitStack() as stack:
        with damage_reported(_DAMAGED):
            dataset = stack.enter_context(opened_netcdf(content))
            is_wrapped = not dataset.variables and len(dataset.groups) == 1
            group = next(iter(dataset.groups.values())) if is_wrapped else dataset
            variables = {name: Variable(each) for name, each in group.variables.items()}
        yield variables
        with damage_reported(_DAMAGED):
            stack.close()


def read_netcdf(variables: dict[str, Variable], reading: Reading) -> Record:
    reading.add("format", "NetCDF.")
    time, dimension, length = time_axis(variables, reading.overrides.time)
    ROWS.check(length)
    if length == 0:
        raise ValueError(f"The dimension {quoted(dimension)} is empty, so there are no rows of data.")
    series = _series(variables, time, dimension, reading)
    COLUMNS.check(sum(math.prod(variable.shape) // length for variable in series))
    CELLS.check(sum(math.prod(variable.shape) for variable in series))
    times = times_of(time, length, variables, reading)
    names, columns, is_timed = [], [], np.isfinite(times)
    for variable in series:
        values = np.moveaxis(variable.numbers(), variable.dimensions.index(dimension), 0).reshape(length, -1)
        if not is_timed.any() or np.isfinite(values[~is_timed]).any():
            raise OverridableError(
                f"Row {is_timed.argmin() + 1} along {quoted(dimension)} has a missing or invalid time, and "
                f"{quoted(variable.name)} has values without one. Correct it, or number the rows with time=False."
            )
        reading.mark_counts["infinity"] += int(np.isinf(values).sum())
        fill = variable.attributes.get("_FillValue", variable.attributes.get("missing_value", "nan"))
        label = "NaN" if fill == "nan" else f"NaN or the fill value {quoted(fill)[1:-1]}"
        reading.mark_counts[label] += int(np.isnan(values).sum())
        names += _column_names(variable, dimension, variables, is_alone=len(series) == 1)
        columns += list(np.where(np.isinf(values), np.nan, values)[is_timed].T)
    reading.add("layout", f"{counted(len(series), 'variable')} along the dimension {quoted(dimension)}.")
    if not is_timed.all():
        reading.add("skipped", f"{counted(int((~is_timed).sum()), 'row')} with no time and no values.")
    names = distinct(renamed(names, reading.overrides.names))
    return Record(times[is_timed], dict(zip(names, columns, strict=True)))


def time_axis(variables: dict[str, Variable], chosen: list[Column] | None) -> tuple[Variable | None, str, int]:
    """The time variable, if there is one, and the name and length of its dimension."""
    lines = {name: v for name, v in variables.items() if len(v.shape) == 1 or (v.dimensions and v.is_text)}
    if chosen:
        if len(chosen) > 1:
            raise ValueError("time= takes one variable for a NetCDF file.")
        found = [list(lines.values())[position_of(chosen[0], list(lines), "time")]]
    else:
        counts = [v for v in lines.values() if " since " in v.attributes.get("units", "")]
        marked = [v for v in lines.values() if v.attributes.get("axis") == "T"]
        named = [v for v in lines.values() if time_role(v.name) in ("time", "date", "year", "step")]
        found = counts or marked or named
        found = [v for v in found if v.dimensions[0] == v.name] or found
        found = [v for v in found if v.shape[0] > 1] or found
    if len({v.dimensions[0] for v in found}) > 1:
        axes = listed(v.name for v in found)
        raise OverridableError(f"The file has several time axes: {axes}. Choose one with time=.")
    if found:
        return None if chosen == [] else found[0], found[0].dimensions[0], found[0].shape[0]
    lengths = {name: length for v in variables.values() for name, length in zip(v.dimensions, v.shape, strict=True)}
    for name, length in lengths.items():
        if time_role(name) in ("time", "step") or chosen == []:
            return None, name, length
    raise OverridableError(
        f"None of the variables ({listed(variables)}) looks like times. "
        "Name it with time=, or number the rows with time=False."
    )


def _series(variables: dict[str, Variable], time: Variable | None, dimension: str, reading: Reading) -> list[Variable]:
    bounds = {v.attributes.get(key) for v in variables.values() for key in ("bounds", "climatology")}
    series = {
        name: variable
        for name, variable in variables.items()
        if variable.is_numeric
        and variable.dimensions.count(dimension) == 1
        and 0 not in variable.shape
        and variable is not time
        and name not in (dimension, *bounds, f"{dimension}_bnds", f"{dimension}_bounds")
        and " since " not in variable.attributes.get("units", "")
    }
    if reading.overrides.columns is not None:
        positions = dict.fromkeys(position_of(choice, list(series), "columns") for choice in reading.overrides.columns)
        chosen = [list(series.values())[position] for position in positions]
    else:
        chosen = list(series.values())
        if rest := [n for n, v in variables.items() if n not in series and n not in v.dimensions and v is not time]:
            reading.add("skipped", f"{counted(len(rest), 'variable')} with no series of numbers: {listed(rest)}.")
    if not chosen:
        raise OverridableError(f"No variable holds numbers along {quoted(dimension)}. Choose another axis with time=.")
    return chosen


def times_of(time: Variable | None, length: int, variables: dict[str, Variable], reading: Reading) -> np.ndarray:
    """One date or number for each row, with NaT or NaN for a row that has none."""
    if time is None:
        reading.add("times", "The rows are numbered from 0.")
        return np.arange(length, dtype=float)
    reading.add("times", f"From the variable {quoted(time.name)}.")
    if not time.is_numeric or reading.overrides.has_pattern:
        labels = [f"{number:.15g}" for number in time.numbers()] if time.is_numeric else time.labels()
        rows = range(1, length + 1)
        return in_utc(*local_dates((labels + [""] * length)[:length], rows, reading), rows, reading)
    numbers, units = time.numbers(), reading.overrides.time_format or time.attributes.get("units", "")
    if not (is_timed := np.isfinite(numbers)).any():
        return numbers
    if " since " in units:
        numbers = _inside_bounds(numbers, time, variables, reading)
        known = from_counts(numbers[is_timed], units, time.attributes.get("calendar", "standard"), reading)
    else:
        known = interpret_numbers(numbers[is_timed], f"{time.name} ({units})" if units else time.name, reading)
    times = np.full(length, None, known.dtype)
    times[is_timed] = known
    return times


def _inside_bounds(stamps: np.ndarray, time: Variable, variables: dict[str, Variable], reading: Reading) -> np.ndarray:
    """A mean that is stamped at the end of its interval would be taken for the next month or day."""
    names = (time.attributes.get("bounds"), f"{time.name}_bnds", f"{time.name}_bounds")
    bounds = next((variables[name] for name in names if name in variables), None)
    methods = [method for variable in variables.values() if (method := variable.attributes.get("cell_methods"))]
    are_instants = methods and all(f"{time.name}: point" in method for method in methods)
    if bounds is None or not bounds.is_numeric or bounds.shape != (len(stamps), 2) or are_instants:
        return stamps
    starts, ends = np.sort(bounds.numbers(), axis=1).T
    if (is_outside := (starts < ends) & ((stamps >= ends) | (stamps < starts))).any():
        reading.add("times", f"Stamps at the end of their bounds in {quoted(bounds.name)} were moved to the start.")
    return np.where(is_outside, starts, stamps)


def _column_names(variable: Variable, dimension: str, variables: dict[str, Variable], *, is_alone: bool) -> list[str]:
    """One name for each point of the variable's other dimensions, in the order of its values."""
    axes, is_named = [], False
    for other, length in zip(variable.dimensions, variable.shape, strict=True):
        coordinate = variables.get(other)
        has_words = coordinate is not None and coordinate.is_text
        if other != dimension and (length > 1 or has_words):
            labels = coordinate.labels() if coordinate and coordinate.dimensions[:1] == (other,) else []
            axes.append(labels if len(labels) == length else [str(number + 1) for number in range(length)])
            is_named = has_words and (length > 1 or other == "variable")
    # A lone (time, variable) array is already a table, whose labels are the names.
    prefix = () if is_alone and is_named and len(axes) == 1 else (variable.name,)
    return ["_".join((*prefix, *labels)) for labels in product(*axes)]
