"""The model's own ensemble, run on from the present."""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bamcafe_ext._runtime.arguments import whole
from bamcafe_ext._runtime.seeds import Purpose, derive_seed
from bamcafe_ext.assimilation.methods import Past
from bamcafe_ext.assimilation.problem import Problem
from bamcafe_ext.data.clock import PER_YEAR
from bamcafe_ext.forecasting.course import Course
from bamcafe_ext.forecasting.present import Present, Start, inputs_at
from bamcafe_ext.forecasting.source import Source
from bamcafe_ext.models.integration import DivergenceError, Integration
from bamcafe_ext.models.stepper import INPUTS, SAVED
from bamcafe_ext.models.uncertainty import DRAWS, variants_of
from bamcafe_ext.storage.archive import finite

_RUNAWAY = 1e10  # times the size of the starting state. Past it, a member's rounding errors swamp the scores.
_SHARING = 16  # the fewest members for each draw of the parameters
_SCOUTS, _PAST_TIMES = 48, 12
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Physics(Source):
    kind = "physics"
    leads: list[int]
    size: int  # if the ensemble is smaller, its members run more than once, with other noise
    variant: int | None = None  # the one draw of the parameters that all members take; by default they take turns

    @classmethod
    def learned(cls, past: Past, course: Course, client: Any) -> Self:
        return cls(course.request.leads, max(past.problem.settings.members, distinct_runs(past.problem, course.draws)))

    def draws(self, start: Start, variables: list[str]) -> np.ndarray:
        """From a divergence on, they are NaN."""
        if (key := (self.size, self.variant, *variables)) not in start.runs:
            start.runs[key] = _run(start, start.legs(self.leads), self.size, variables, self.variant)
        return start.runs[key]

    def without(self, position: float) -> Self:
        """The parameters were fitted to that row too. One draw of them errs about as the true ones would."""
        return dataclasses.replace(self, variant=int(position * _GOLDEN % 1 * DRAWS) % DRAWS)

    def issue(self, start: Start, variables: list[str]) -> tuple[np.ndarray, None]:
        if (lost := np.isnan((draws := self.draws(start, variables))[:, 0, 0])).any():
            time = start.run.clock.times(start.valid_labels(self.leads))[lost][0]
            raise DivergenceError(
                f"The model's own ensemble diverges before lead {self.leads[lost.argmax()]}. Forecast fewer leads, try "
                "a shorter dt, or let source='blend' learn from a longer record.",
                float(time),
            )
        return draws, None

    def state(self) -> dict[str, Any]:
        return {"kind": self.kind, "leads": self.leads, "size": self.size}

    @classmethod
    def restored(cls, state: Mapping[str, Any], present: Present, code: Any) -> Self:
        most = max(present.problem.settings.members, 1000)
        return cls([whole("A lead", lead, 1) for lead in state["leads"]], whole("size", state["size"], 2, most))


@dataclass(frozen=True)
class Experience:
    """The times and the inputs of the training period. What is learned from a record knows of no other forcing."""

    period: np.ndarray  # its first and last position
    inputs: np.ndarray  # (2, input): the lowest and the highest

    @classmethod
    def of(cls, past: Past, course: Course) -> Self:
        first, last = course.steps.positions(past.problem.record.rows.labels[[0, -1]])
        inputs = inputs_at(past.problem.integration(), course.steps, np.arange(np.ceil(first), last + 0.5))
        return cls(np.array([first, last]), np.array([inputs.min(axis=0), inputs.max(axis=0)]))

    def news(self, start: Start, leads: list[int], variables: list[str]) -> np.ndarray:
        """How far (lead, variable) the coming forcing takes the model past all that the record's forcing would.

        A few members run as they will, and then with the same noise through times and inputs of the training period.
        """
        nothing, uses_time = np.zeros((len(leads), len(variables))), start.run.structure.uses_time
        if not (uses_time or self.inputs.size):
            return nothing
        legs, known = start.legs(leads), slice(INPUTS, INPUTS + self.inputs.shape[1])
        familiar = legs.copy()
        familiar[:, known] = legs[:, known].clip(*self.inputs)
        if not uses_time and np.allclose(familiar, legs, 1e-9, 0):
            return nothing
        scouts = _run(start, legs, _SCOUTS, variables, 0)
        coming, others = np.median(scouts, axis=1), []
        for shifts in self._shifts(start, leads[-1]) if uses_time else [np.zeros(1)]:
            for shift in shifts:
                others.append(
                    np.median(_run(start, familiar + shift * np.eye(legs.shape[1])[0], _SCOUTS, variables, 0), 1)
                )
                if np.array_equal(others[-1], coming):
                    return nothing
            if (np.ptp(others, axis=0) <= 0.02 * scouts.std(axis=1) + 1e-6 * np.abs(coming)).all():
                break  # every year was alike, so this season's is the only forcing to compare with
        low, high = np.min(others, axis=0), np.max(others, axis=0)
        return np.nan_to_num(coming - coming.clip(low - (high - low) / 4, high + (high - low) / 4))

    def _shifts(self, start: Start, horizon: int) -> list[np.ndarray]:
        """In model time, back into the training period: by whole years if it can, then to all phases of a cycle."""
        first, last = np.ceil(self.period[0]), max(self.period[1] - horizon, np.ceil(self.period[0]))
        positions = np.rint(last - (last - first) * (np.arange(_PAST_TIMES) * _GOLDEN % 1))
        clock = start.run.clock
        shifts = clock.times(start.steps.labels(positions)) - clock.times(start.label)
        year = PER_YEAR.get(clock.unit or "", np.inf)
        latest, earliest = np.floor(shifts.max() / year), np.ceil(shifts.min() / year)
        return [year * np.unique([earliest, latest - 1, latest]), shifts] if earliest < latest else [shifts]

    @classmethod
    def restored(cls, state: Mapping[str, Any], present: Present) -> Self:
        return cls(finite(state, "period", 2), finite(state, "inputs", 2, len(present.problem.structure.inputs)))


def _run(start: Start, legs: np.ndarray, size: int, variables: list[str], variant: int | None) -> np.ndarray:
    run = dataclasses.replace(start.run, seed=derive_seed(start.run.seed, Purpose.BASELINE, start.cycles))
    state = start.state.take(np.arange(size), axis=0, mode="wrap")
    if not (models := variants_of(run.model)):
        return sound_paths(run, state, 0, legs, variables)
    most = size // _SHARING if run.structure.stepper.is_native else 8  # a function's cost is in its calls
    models = models[: 1 << max(min(most, size // 2).bit_length() - 1, 1)] if variant is None else [models[variant]]
    parts, edges = [], np.arange(len(models) + 1) * size // len(models)
    for model, (first, last) in zip(models, itertools.pairwise(edges.tolist()), strict=True):
        part = sound_paths(dataclasses.replace(run, model=model), state[first:last], first, legs, variables)
        # A draw of the parameters that diverges is no fault of the model.
        parts.append(sound_paths(run, state[first:last], first, legs, variables) if np.isnan(part[-1, 0, 0]) else part)
    draws = np.concatenate(parts, axis=1)
    draws[np.isnan(draws[..., 0]).any(axis=1)] = np.nan
    return draws


def distinct_runs(problem: Problem, wanted: int) -> int:
    """With no noise, a member that ran again would only repeat itself."""
    varies = problem.structure.has_noise or problem.structure.laws or variants_of(problem.model)
    return wanted if varies else min(wanted, problem.settings.members)


def sound_paths(run: Integration, state: np.ndarray, first: int, legs: np.ndarray, variables: list[str]) -> np.ndarray:
    """(lead, member, variable), and NaN from a divergence on."""
    saved, kept = np.flatnonzero(legs[:, SAVED]), run.structure.indices(variables)
    count, paths = len(saved), np.empty((0, len(state), len(variables)), run.dtype)
    while count:
        try:
            with np.errstate(all="ignore"):
                paths = run.paths(state, legs[: saved[count - 1] + 1], kept, Purpose.BASELINE, first)
        except DivergenceError as error:
            count = min(int(np.searchsorted(legs[saved[:-1] + 1, 0], error.time)), count - 1)
        else:
            largest = np.maximum(paths.max(axis=(1, 2)), -paths.min(axis=(1, 2)))
            sound = largest <= _RUNAWAY * (float(np.abs(state).max()) or np.inf)
            count = np.logical_and.accumulate(sound).sum()
            break
    if count == len(saved):
        return paths
    return np.pad(paths[:count], ((0, len(saved) - count), (0, 0), (0, 0)), constant_values=np.nan)
