"""What moves an ensemble through time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bamcafe_ext._native import core
from bamcafe_ext._runtime.progress import Report
from bamcafe_ext._runtime.seeds import Purpose

SCHEMES = ("euler", "rk4")


class Stream(NamedTuple):
    """Names a run's random numbers."""

    seed: int
    purpose: Purpose
    first_member: int = 0
    cycle: int = 0


class Journey(NamedTuple):
    legs: np.ndarray  # (leg, 3): the start, the step and the number of steps
    kept: Sequence[int]  # the variables to save after each
    scheme: str
    stream: Stream
    threads: int
    report: Report | None


class Stepper(ABC):
    schemes: tuple[str, ...] = SCHEMES
    equation: core.Equation | None = None  # with one, a whole cycle of the smoother stays in C++

    @abstractmethod
    def advance(self, start: np.ndarray, journey: Journey, paths: np.ndarray) -> None:
        """Fill `paths` (leg, member, kept variable) from `start` (member, variable).

        A state that is not finite raises FloatingPointError(time, member, variable).
        """


@dataclass(frozen=True)
class NativeStepper(Stepper):
    """A built-in kernel, or an interpreted program."""

    equation: core.Equation

    def advance(self, start: np.ndarray, journey: Journey, paths: np.ndarray) -> None:
        legs, kept, scheme, stream, threads, report = journey
        start = np.ascontiguousarray(start, paths.dtype)
        core.simulate(paths, self.equation, start, legs, kept, scheme, *stream[:3], threads, report)
