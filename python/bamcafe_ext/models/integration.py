"""Moves an ensemble through time, whichever kind its model is."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from bamcafe_ext._runtime.arguments import choice, positive, precision
from bamcafe_ext._runtime.progress import Report
from bamcafe_ext._runtime.seeds import Purpose
from bamcafe_ext.data.clock import Clock, nearest
from bamcafe_ext.data.inputs import Timetable
from bamcafe_ext.data.steps import TOLERANCE, Steps
from bamcafe_ext.models.model import Model, Structure, structure_of
from bamcafe_ext.models.stepper import INCREMENTS, SAVED, SCHEMES, STEPS, Journey, Stream

_MOST_STEPS = 1e12
_FEWEST_MATCHED = 10  # steps, after which the chance of passing 3 standard deviations is right to about a tenth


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
    increments: str
    dtype: str
    seed: int
    threads: int
    clock: Clock = field(default_factory=Clock)
    inputs: Timetable | None = None
    steps: Steps | None = None  # after each of which the totals restart; by default, after each saved time

    @classmethod
    def checked(cls, model: Model, dt: Any, scheme: Any, increments: Any, dtype: Any, seed: int, threads: int) -> Self:
        structure = structure_of(model)
        scheme = structure.scheme if scheme is None else scheme
        if choice("scheme", scheme, SCHEMES) not in structure.stepper.schemes:
            raise ValueError(
                f"A {structure.name} does its own stepping, so scheme has no effect on it. Leave scheme out."
            )
        increments = structure.increments if increments is None else increments
        if choice("increments", increments, INCREMENTS) not in structure.stepper.increments:
            raise ValueError(f"A {structure.name} draws its own noise, so increments has no effect. Leave it out.")
        dt = model.dt if dt is None else positive("dt", dt)
        return cls(model, dt, scheme, increments, precision(dtype), seed, threads)

    @property
    def structure(self) -> Structure:
        return structure_of(self.model)

    def legs(self, start: float, ends: np.ndarray) -> np.ndarray:
        """The fewest equal steps, none longer than `dt`, that land on each end, change of input and restart."""
        structure, saved = self.structure, np.ones(len(ends), bool)
        restarts = self._restarts(np.append(start, ends)) if structure.has_totals else np.empty(0)
        if len(ends) and (structure.has_totals or self.inputs):
            stops = np.union1d(np.append(start, ends), restarts)
            if self.inputs:
                changes = self.inputs.times[slice(*np.searchsorted(self.inputs.times, [start, ends[-1]]))]
                stops = np.append(stops, changes[nearest(stops, changes, self.inputs.rounding) < 0])
            ends = np.append(ends, np.setdiff1d(stops, np.append(start, ends)))
            order = np.argsort(ends, kind="stable")
            ends, saved = ends[order], order < len(saved)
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
        known = [self.inputs.during(starts, ends)] if self.inputs else []
        known += [self.clock.calendar_at(starts)] if structure.uses_calendar else []
        return np.column_stack([starts, steps, counts, np.isin(starts, restarts) & (counts > 0), saved, *known])

    def warn_of_few_steps(self, legs: np.ndarray) -> None:
        """Judged by the usual interval, so that a short last one does not count."""
        if self.increments != "matched" or not self.structure.has_noise:
            return
        counts = np.diff(legs[:, STEPS].cumsum()[legs[:, SAVED] > 0], prepend=0)
        if counts.any() and (usual := np.quantile(counts[counts > 0], 0.5, method="higher")) < _FEWEST_MATCHED:
            warnings.warn(
                f"The number of steps of dt={self.dt:g} between saved times is only {usual:.0f}. With "
                "increments='matched', the distribution is then visibly discrete, and its tails are too short. "
                f"Use increments='gaussian', or at least {_FEWEST_MATCHED} steps.",
                stacklevel=4,
            )

    def _restarts(self, times: np.ndarray) -> np.ndarray:
        """From the first of `times` to the last. One of them stands for a regular step that is near it."""
        if self.steps is None:
            return times
        positions = self.steps.positions(self.clock.labels(times))
        points = np.arange(np.ceil(positions[0] - TOLERANCE), np.floor(positions[-1] + TOLERANCE) + 1)
        found = nearest(positions, points, TOLERANCE)
        return np.where(found >= 0, times[found], self.clock.times(self.steps.labels(points)))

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
        """From `start` (member, variable), the `kept` variables after each saved leg: (time, member, variable)."""
        paths = np.empty((np.count_nonzero(legs[:, SAVED]), len(start), len(kept)), self.dtype)
        stream = Stream(self.seed, purpose, first_member, cycle)
        journey = Journey(legs, kept, self.scheme, self.increments, stream, self.threads, report)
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
        structure, when = self.structure, self.clock.spell(self.clock.labels(np.array([time]))[0])
        name = structure.names.get(variable, "an argument of a law")
        bounded = "give the variables bounds, as in bounds={'x': (0, None)}"
        if variable >= len(structure.variables):
            return DivergenceError(
                f"At time {when}, {name!r} of member {member} is outside its domain: look for a negative mean or size, "
                f"a chance above 1, or the root or log of a negative number. Mend the expression, or {bounded}.",
                time,
                member,
                name,
            )
        remedies = [] if self.scheme == "map" else [f"a shorter step than dt={self.dt:g}"]
        if self.scheme == "euler" and "rk4" in self.structure.stepper.schemes:
            remedies.append("scheme='rk4'")
        if self.dtype == "float32":
            remedies.append("dtype='float64'")
        advice = f"Try {' or '.join(remedies)}, and check" if remedies else "Check"
        domain = f" If it takes a root, a log or a power of something that can fall below zero, {bounded}."
        return DivergenceError(
            f"{type(self.model).__name__} diverged at time {when}: variable {name!r} of member {member} is not "
            f"finite. {advice} the model's signs and parameters.{domain * structure.has_domain}",
            time,
            member,
            name,
        )
