"""What moves an ensemble through time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bamcafe_ext._native import core
from bamcafe_ext._runtime.progress import Report
from bamcafe_ext._runtime.seeds import Purpose

SCHEMES = ("euler", "rk4", "map")
INCREMENTS = ("gaussian", "matched")
STEPS, RESTARTS, SAVED, INPUTS = 2, 3, 4, 5  # columns of the legs


class Stream(NamedTuple):
    """Names a run's random numbers."""

    seed: int
    purpose: Purpose
    first_member: int = 0
    cycle: int = 0


class Journey(NamedTuple):
    legs: np.ndarray  # rows of: start, step, number of steps, whether totals restart, whether it is saved, inputs
    kept: Sequence[int]  # the rows of the ensemble to save
    scheme: str
    increments: str
    stream: Stream
    threads: int
    report: Report | None


class Stepper(ABC):
    schemes: tuple[str, ...] = SCHEMES
    increments: tuple[str, ...] = INCREMENTS
    equation: core.Equation  # it has the model's bounds and laws, whoever takes the steps
    is_native = True  # then a whole cycle of the smoother stays in C++

    def equation_for(self, steps: float, scheme: str, increments: str, dtype: str) -> core.Equation:
        """The best form of `equation` for a job of so many steps of one member. All forms give the same bits."""
        return self.equation

    @abstractmethod
    def advance(self, start: np.ndarray, journey: Journey, paths: np.ndarray) -> None:
        """Fill `paths` (saved leg, member, kept row) from `start` (member, variable).

        A state that is not finite raises FloatingPointError(time, member, variable).
        """


@dataclass(frozen=True)
class NativeStepper(Stepper):
    """The core takes the steps."""

    equation: core.Equation

    def advance(self, start: np.ndarray, journey: Journey, paths: np.ndarray) -> None:
        legs, kept, scheme, increments, stream, threads, report = journey
        start = np.ascontiguousarray(start, paths.dtype)
        equation = self.equation_for(len(start) * legs[:, STEPS].sum(), scheme, increments, paths.dtype.name)
        core.simulate(paths, equation, start, legs, kept, scheme, increments, *stream, threads, report)


def at_rest(legs: np.ndarray) -> np.ndarray:
    """The ends of the saved legs, as legs of no steps."""
    ends = legs[legs[:, SAVED] > 0]
    ends[:, 0] += ends[:, 1] * ends[:, STEPS]
    ends[:, [STEPS, RESTARTS]] = 0
    return ends
