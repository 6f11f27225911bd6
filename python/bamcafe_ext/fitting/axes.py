"""What is fitted, and its coordinates in the search, in which 1 is a large change whatever the units."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bamcafe_ext._runtime.arguments import listed, near_miss, number, positive, shown
from bamcafe_ext.models.model import Model, interval, no_such_parameter, structure_of
from bamcafe_ext.observing.record import Record

ERROR = "error_std."


@dataclass(frozen=True)
class Axis:
    """A coordinate is the logarithm of a positive value, and any other value over its scale."""

    name: str
    start: float
    bounds: tuple[float, float]
    positive: bool
    scale: float
    prior: tuple[float, float] | None

    def coordinate(self, value: float) -> float:
        if self.positive:
            return math.log(value) if value > 0 else -math.inf
        return value / self.scale

    def value(self, coordinate: float) -> float:
        return float(np.clip(math.exp(coordinate) if self.positive else coordinate * self.scale, *self.bounds))


def axes_of(model: Model, record: Record, parameters: Any, bounds: Any, priors: Any) -> list[Axis]:
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"parameters is [{listed(names)}]. Name at least one parameter, and each only once.")
    starts = dict(model.parameters) | typical_errors(model, record)
    for kind, given, form in (("bounds", bounds, "(lowest, highest)"), ("priors", priors, "(mean, std)")):
        if not isinstance(given, Mapping):
            raise TypeError(f"{kind} must map a parameter to {form}, as in {{'forcing': (1, 10)}}.")
        for name in (*names, *given):
            if name not in starts and str(name).startswith(ERROR.rstrip(".")):
                known = list(typical_errors(model, record))
                raise ValueError(
                    f"{name!r} is not the error of a column ({listed(known) or 'none has one'})."
                    + near_miss(name, known)
                )
            if name not in starts:
                raise no_such_parameter(model, name)
            if name not in names:
                raise ValueError(
                    f"{kind} names {name!r}, which is not being fitted. Add it to parameters, or remove it."
                )
    return [_axis(model, name, starts[name], bounds.get(name, (None, None)), priors.get(name)) for name in names]


def typical_errors(model: Model, record: Record) -> dict[str, float]:
    """Of each column that has no law, and of each field as a whole, under its name as a parameter."""
    errors, laws = np.where(np.isnan(record.rows.values), np.nan, record.rows.error_std), structure_of(model).laws
    typical = {} if record.is_scattered else dict(record.frame(errors).median().dropna())
    fields = np.array([_field_of(column) if column not in laws else "" for column in record.columns])
    for field in set(fields.tolist()) - {"", *typical, *laws}:
        is_field = record.is_scattered or {f"{field}1", f"{field}1_1"} & structure_of(model).places.keys()
        if is_field and np.isfinite(errors[:, fields == field]).any():
            typical[field] = np.nanmedian(errors[:, fields == field])
    return {ERROR + name: float(error) for name, error in typical.items() if name not in laws}


def _field_of(column: str) -> str:
    """u for u7, for u3_4 and for a scattered record's "u 12"."""
    return found[1] if (found := re.fullmatch(r"(.+?)(?: \d+|\d+(?:_\d+)?)", column)) else ""


def model_with(model: Model, values: Mapping[str, float]) -> Model:
    known = model.parameters
    return model.replace(**{name: value for name, value in values.items() if name in known})


def record_with(record: Record, factors: Mapping[str, float]) -> Record:
    """With each column's errors times the factors under its name and its field's, as parameters."""
    columns = dict.fromkeys(record.columns)
    by_column = [
        factors.get(ERROR + column, 1.0)
        * (1.0 if (field := _field_of(column)) in columns else factors.get(ERROR + field, 1.0))
        for column in columns
    ]
    return dataclasses.replace(
        record, rows=dataclasses.replace(record.rows, error_std=record.rows.error_std * by_column)
    )


def _axis(model: Model, name: str, start: Any, limits: Any, prior: Any) -> Axis:
    structure = structure_of(model)
    if not isinstance(start, Real) or name in structure.sizes:
        raise ValueError(f"{name!r} is {shown(start)}, not a number that can vary smoothly. Leave it out.")
    (low, high), start = interval(name, limits), float(start)
    if not low <= start <= high:
        raise ValueError(
            f"{name!r} starts at {start:g}, and its bounds are {low:g} to {high:g}. "
            "Give a range around the start, or move the start with model.replace."
        )
    if prior is not None:
        if not isinstance(prior, Sequence | np.ndarray) or len(prior) != 2:
            raise TypeError(f"The prior of {name!r} is {shown(prior)}. Give (mean, std).")
        prior = number(f"The prior mean of {name!r}", prior[0]), positive(f"The prior std of {name!r}", prior[1])
    is_size = name in structure.noise_parameters or name not in model.parameters
    return Axis(name, start, (low, high), start > 0 and (is_size or low > 0), abs(start), prior)
