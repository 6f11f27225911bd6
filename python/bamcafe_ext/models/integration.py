"""Moves an ensemble through time, whichever kind its model is."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from bamcafe_ext._runtime.arguments import choice, positive, precision
from bamcafe_ext._runtime.progress import Report
from bamcafe_ext._runtime.seeds import Purpose
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.models.model import Model, Structure, structure_of
from bamcafe_ext.models.stepper import SCHEMES, Journey, Stream

_MOST_STEPS = 1e12


class DivergenceError(ArithmeticError):
    """A model left the finite numbers.

    Attributes
    ----------
    time : float
        In model time.
    member : int
    variable : str
    """

    def __init__(self, message: str, time: float = np.nan, member: int = 0, variable: str = "") -> None:
        super().__init__(message)
        self.time, self.member, self.variable = time, member, variable


@dataclass(frozen=True)
class Integration:
    """A model, and how it is stepped."""

    model: Model
    dt: float
    scheme: str
    dtype: str
    seed: int
    threads: int
    clock: Clock = field(default_factory=Clock)

    @classmethod
    def checked(cls, model: Model, dt: Any, scheme: Any, dtype: Any, seed: int, threads: int) -> Self:
        structure = structure_of(model)
        if choice("scheme", scheme, SCHEMES) not in structure.stepper.schemes:
            raise ValueError(
                f"A {structure.name} does its own stepping, so scheme has no effect on it. Leave scheme out."
            )
        return cls(model, model.dt if dt is None else positive("dt", dt), scheme, precision(dtype), seed, threads)

    @property
    def structure(self) -> Structure:
        return structure_of(self.model)

    def legs(self, start: float, ends: np.ndarray) -> np.ndarray:
        """For each end, the (start, step, count) of the fewest equal steps, none longer than `dt`, that land on it."""
        starts = np.concatenate([[start], ends[:-1]])[: len(ends)]
        spans = ends - starts
        if spans.sum() > _MOST_STEPS * self.dt:
            raise ValueError(
                f"A time span of {spans.sum():g} is more than {_MOST_STEPS:.0e} steps of dt={self.dt:g}. "
                "Check that the times are in the model's unit."
            )
        # 0.3 / 0.1 is not 3 in floating point, and large times carry larger rounding errors.
        rounding = np.minimum(1e-9 * self.dt + 8 * np.spacing(np.maximum(abs(starts), abs(ends))), self.dt / 4)
        counts = np.maximum(np.ceil((spans - rounding) / self.dt), spans > 0)
        steps = np.where(np.abs(spans - counts * self.dt) <= rounding, self.dt, spans / np.maximum(counts, 1))
        return np.column_stack([starts, steps, counts])

    def paths(
        self,
        start: np.ndarray,
        legs: np.ndarray,
        kept: Sequence[int],
        purpose: Purpose,
        first_member: int = 0,
        report: Report | None = None,
        cycle: int = 0,
    ) -> np.ndarray:
        """From `start` (member, variable), the `kept` variables after each leg: (leg, member, variable)."""
        paths = np.empty((len(legs), len(start), len(kept)), self.dtype)
        journey = Journey(
            legs, kept, self.scheme, Stream(self.seed, purpose, first_member, cycle), self.threads, report
        )
        with self.naming_divergence():
            self.structure.stepper.advance(start, journey, paths)
        return paths

    @contextmanager
    def naming_divergence(self) -> Iterator[None]:
        """Turns a stepper's numbers into a message."""
        try:
            yield
        except FloatingPointError as error:
            if len(error.args) != 3:  # a step function's own, under np.errstate
                raise
            raise self._divergence(*error.args) from None

    def _divergence(self, time: float, member: int, variable: int) -> DivergenceError:
        name, when = self.model.variables[variable], self.clock.spell(self.clock.labels(np.array([time]))[0])
        remedies = [f"a shorter step than dt={self.dt:g}"]
        if self.scheme == "euler" and "rk4" in self.structure.stepper.schemes:
            remedies.append("scheme='rk4'")
        if self.dtype == "float32":
            remedies.append("dtype='float64'")
        return DivergenceError(
            f"{type(self.model).__name__} diverged at time {when}: variable {name!r} of member {member} is not "
            f"finite. Try {' or '.join(remedies)}, and check the model's signs and parameters.",
            time,
            member,
            name,
        )
