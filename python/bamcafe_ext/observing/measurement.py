"""What a column of a record measures."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bamcafe_ext._runtime.arguments import listed, near_miss
from bamcafe_ext.models.model import Structure


class Measurement(ABC):
    """How one column follows from the state. The native smoothers take its mean, variance and density from `native`."""

    @property
    @abstractmethod
    def reads(self) -> dict[int, float]:
        """The positions in the state that it depends on, and how strongly."""

    @property
    @abstractmethod
    def native(self) -> Any: ...


@dataclass(frozen=True)
class WeightedSum(Measurement):
    """A weighted sum of variables, with a normal error of the size that each row states."""

    weights: dict[int, float]

    @classmethod
    def checked(cls, column: str, weights: Mapping[str, float], structure: Structure) -> "WeightedSum":
        for name in (name for name in weights if name not in structure.places):
            whose, hint = (
                f"{structure.name} ({listed(structure.variables)})",
                near_miss(name, structure.variables[:1000]),
            )
            if name != column:
                raise ValueError(f"The operator of column {column!r} names {name!r}, not a variable of {whose}.{hint}")
            raise ValueError(
                f"Column {column!r} is not a variable of {whose}.{hint} Rename it, or define it with "
                f"operator={{{column!r}: {{{structure.variables[0]!r}: 1}}}}."
            )
        return cls({structure.places[name]: weight for name, weight in weights.items()})

    @property
    def reads(self) -> dict[int, float]:
        return self.weights

    @property
    def native(self) -> list[tuple[int, float]]:
        return list(self.weights.items())


@dataclass(frozen=True)
class Instruments:
    """What the columns of a record measure, and how their errors are correlated."""

    operator: dict[str, dict[str, float]]  # column -> {variable: weight}
    correlation: np.ndarray | None  # (column, column)

    def measurements(self, structure: Structure) -> list[Measurement]:
        return [WeightedSum.checked(column, weights, structure) for column, weights in self.operator.items()]
