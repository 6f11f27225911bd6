"""What a column of a record measures."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bamcafe_ext._runtime.arguments import listed, near_miss
from bamcafe_ext.models.model import Derived, Structure

_OUTLYING = 8.0
_COUNTS = ("poisson", "negative_binomial", "binomial")


class Measurement(ABC):
    """How one column follows from the state. The native smoothers take its mean, variance and density from `native`."""

    @property
    @abstractmethod
    def reads(self) -> dict[int, float]:
        """The positions in the state that it depends on, and how strongly."""

    @property
    @abstractmethod
    def native(self) -> Any: ...

    @property
    def limit(self) -> tuple[float, float]:
        """(factor, slack): a value is an outlier if its innovation passes factor × (the expected size + slack)."""
        return _OUTLYING, 0

    @abstractmethod
    def refuses(self, values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, str]:
        """Which of the column's values it cannot have made or weigh, and what to do about them."""


@dataclass(frozen=True)
class WeightedSum(Measurement):
    """A weighted sum of variables, with a normal error of the size that each row states."""

    weights: dict[int, float]  # by row of the ensemble
    variables: dict[int, float]  # the same, with each definition in terms of what it reads

    @classmethod
    def checked(cls, column: str, weights: Mapping[str, float], structure: Structure) -> "WeightedSum":
        for name in (name for name in weights if name not in structure.places):
            whose, hint = (
                f"{structure.name} ({listed(dict.fromkeys([*structure.variables, *structure.laws]))})",
                near_miss(name, list(structure.places)[:1000]),
            )
            if len(structure.space.shape) == 2 and name == column and re.search(r"\d_\d+$", name):
                raise ValueError(
                    f"The record has the site {name!r}, which is not in {whose}. Name the array after the model's "
                    "field. Coordinates y and x that are whole numbers count cells from 0: drop any that do not."
                )
            if name != column:
                raise ValueError(f"The operator of column {column!r} names {name!r}, not a variable of {whose}.{hint}")
            raise ValueError(
                f"Column {column!r} is not a variable of {whose}.{hint} Rename it, or define it with "
                f"operator={{{column!r}: {{{structure.variables[0]!r}: 1}}}}."
            )
        if drawn := [name for name in weights if name in structure.derived and name in structure.drawn.values()]:
            raise ValueError(
                f"Column {column!r} is made of {drawn[0]!r}, which has a law. Observe that under its own name."
            )
        rows = {structure.places[name]: weight for name, weight in weights.items()}
        reads = {
            name: structure.derived[name].reads if name in structure.derived else [structure.places[name]]
            for name in weights
        }
        return cls(rows, {place: weight for name, weight in weights.items() for place in reads[name]})

    @property
    def reads(self) -> dict[int, float]:
        return self.variables

    @property
    def native(self) -> list[tuple[int, float]]:
        return list(self.weights.items())

    def refuses(self, values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, str]:
        return np.isnan(errors), "with no error_std. Give the column one, or give it a law in the model's observe."


@dataclass(frozen=True)
class TypedLaw(Measurement):
    """One of the model's laws. The core knows it by the row of its draws."""

    kind: str
    draws: Derived

    @property
    def reads(self) -> dict[int, float]:
        return dict.fromkeys(self.draws.reads, 1.0)

    @property
    def native(self) -> list[tuple[int, float]]:
        return [(self.draws.row, 1.0)]

    @property
    def limit(self) -> tuple[float, float]:
        """Student's law expects outliers, and a few cases are no surprise where almost none were expected."""
        return np.inf if self.kind == "student" else _OUTLYING, float(self.kind in _COUNTS)

    def refuses(self, values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, str]:
        if self.kind == "lognormal":
            return (
                values <= 0,
                "but a lognormal law gives only values above zero. Mark it as missing, or use another law.",
            )
        is_count = self.kind in _COUNTS
        return (values < 0) & is_count, f"but a {self.kind} count cannot be negative. Mark it as missing with NaN."


@dataclass(frozen=True)
class Interpolated(WeightedSum):
    """A column of a scattered record. The core finds its weights row by row, from its place."""


@dataclass(frozen=True)
class Instruments:
    """What the columns of a record measure, and how their errors are correlated."""

    operator: dict[str, dict[str, float]]  # column -> {variable: weight}
    correlation: np.ndarray | None  # (column, column)
    field: str | None = None  # that a scattered record measures; its columns then have no weights
    shapes: tuple[tuple[int, ...], ...] = ()  # of arrays that were given as whole grids

    @classmethod
    def scattered(cls, field: str, width: int) -> Self:
        return cls({f"{field} {number + 1}": {} for number in range(width)}, None, field)

    def measurements(self, structure: Structure) -> list[Measurement]:
        if self.field is not None:
            return [Interpolated({}, {})] * len(self.operator)
        for shape in (shape for shape in self.shapes if structure.space.shape not in ((), shape)):
            raise ValueError(
                f"The record's grid is {' × '.join(map(str, shape))}, and that of {structure.name} is "
                f"{' × '.join(map(str, structure.space.shape))}. Put it on the model's grid, in the order (y, x); or "
                "label a part of that grid with whole numbers from 0, as coordinates y and x."
            )
        found: list[Measurement] = []
        for column, weights in self.operator.items():
            if (law := structure.laws.get(column)) is None:
                found.append(WeightedSum.checked(column, weights, structure))
            elif weights == {column: 1} and self.correlation is None:
                found.append(TypedLaw(law.kind, structure.derived[law.variable]))
            else:
                raise ValueError(
                    f"Column {column!r} has a law, so it takes no operator or error_correlation. Drop them."
                )
        return found

    def in_variables(self, drawn: Mapping[str, str]) -> dict[str, dict[str, float]]:
        """The operator on a forecast's variables. A column that is `drawn` from a law is one of them."""
        return {column: {drawn[column]: 1.0} if column in drawn else row for column, row in self.operator.items()}
