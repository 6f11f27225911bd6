"""Sampled trajectories, what terms are worth along them, and whether a model stays near them when it runs free."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bamcafe_ext._runtime.seeds import Purpose
from bamcafe_ext.assimilation.problem import Problem
from bamcafe_ext.fitting.discovery.candidates import retyped
from bamcafe_ext.fitting.trials import started
from bamcafe_ext.models.integration import DivergenceError
from bamcafe_ext.models.model import Model, structure_of, typed_arguments
from bamcafe_ext.models.starts import climate
from bamcafe_ext.models.stepper import RESTARTS, SAVED, STEPS

_LAG, _SAMPLED_ROWS, _TRAJECTORIES = 3, 40_000, (4, 32)
_FREE_MEMBERS, _FREE_STEPS, _LAPS = 32, 3e8, 10
_FAR, _LOST = 30, 1e12  # in the record's ranges: for the usual member, and for any


@dataclass(frozen=True)
class Paths:
    problem: Problem
    times: np.ndarray  # (row,): of the regular steps
    samples: np.ndarray  # (row, member, variable)

    @classmethod
    def of(cls, problem: Problem) -> Self:
        assert problem.steps is not None
        rows, count = problem.record.rows, np.clip(_SAMPLED_ROWS // len(problem.record.rows), *_TRAJECTORIES)
        kept = {"variables": list(problem.model.variables), "trajectories": min(int(count), problem.settings.members)}
        samples = started(problem.with_settings(lag=_LAG, **kept)).assimilate(rows).smoothed.samples
        regular = problem.steps.regular(rows.labels)
        return cls(problem, problem.clock.times(rows.labels[regular]), samples[regular].astype(float))

    def follow(self, texts: Sequence[str], rows: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Some expressions (row, member, text, site) at these rows, and where the drift alone leads in a step."""
        arguments, names = typed_arguments(self.problem.model), [f"_term{number}_" for number in range(len(texts))]
        define = arguments.get("define", {}) | dict(zip(names, texts, strict=True))
        probe = retyped(self.problem.model, define=define, noise=None, observe=None)
        run = dataclasses.replace(self.problem.integration(), model=probe, threads=1, dtype="float64")
        variables, sites = len(probe.variables), run.structure.space.sites or 1
        last = max(run.structure.names) + 1
        kept, legs = (
            [*range(variables), *range(last - len(texts) * sites, last)],
            run.legs(self.times[0], self.times[1:]),
        )
        by_row, results = np.split(legs, np.flatnonzero(legs[:-1, SAVED]) + 1), []
        for row in rows:
            own = np.vstack([by_row[row][0], by_row[row]])
            own[0, [STEPS, RESTARTS, SAVED]] = 0, 0, 1
            try:
                start, end = run.paths(self.samples[row], own, kept, Purpose.SEARCH)
            except DivergenceError as error:
                if not error.variable.startswith("_term"):
                    raise
                text = texts[int(error.variable.split("_")[1].removeprefix("term"))]
                raise ValueError(
                    f"The term {text!r} is not finite all along the record. Mend it, or drop it."
                ) from None
            results.append((start[:, variables:].reshape(len(start), -1, sites), end[:, :variables]))
        values, moved = map(np.array, zip(*results, strict=True))
        return values, moved

    def by_field(self, values: np.ndarray) -> np.ndarray:
        """(..., variable) -> (field, value)"""
        fields = len(self.problem.structure.space.fields) or values.shape[-1]
        return np.moveaxis(values, -1, 0).reshape(fields, -1)

    def stays_near(self, model: Model) -> bool:
        """In free runs through the record's period, several times over. Rare bursts are allowed, if they are finite."""
        run = dataclasses.replace(self.problem.integration(), model=model)
        legs = run.legs(self.times[0], self.times[-1 : 0 : -max(len(self.times) // 50, 1)][::-1])
        state = self.samples[np.linspace(0, len(self.times) - 1, _FREE_MEMBERS).astype(int), 0]
        low, high = self.samples.min(axis=(0, 1)), self.samples.max(axis=(0, 1))
        reach = np.maximum(high - low, 1e-3 * np.abs(high)) + 1e-300
        laps = np.clip(_FREE_STEPS // (legs[:, STEPS].sum() * state.size), 1, max(_LAPS, 5000 // len(self.times)))
        for lap in range(int(laps)):
            try:
                states = run.paths(state, legs, range(state.shape[1]), Purpose.SEARCH, first_member=lap * len(state))
            except DivergenceError:
                return False
            state, distance = states[-1], (np.abs(states - (low + high) / 2) / reach).max(axis=-1)
            if np.median(distance[-1]) > _FAR or distance.max() > _LOST:
                return False
        return True


def columns_of_variables(problem: Problem) -> dict[int, np.ndarray]:
    """The values, by position in the state, of each variable that a column with some values measures alone."""
    found, variables = {}, {name: place for place, name in enumerate(problem.structure.variables)}
    for weights, values in zip(problem.record.instruments.operator.values(), problem.record.rows.values.T, strict=True):
        for name, weight in weights.items() if len(weights) == 1 else ():
            if name in variables and np.isfinite(values).sum() > 2:
                found[variables[name]] = values / weight
    return found


def plausible_start(problem: Problem) -> np.ndarray:
    """Any `x0`, or the model's climate. A model that lacks a term may have none, and then the record stands in."""
    if problem.x0 is not None:
        return started(problem).state
    structure, settings, seen = structure_of(problem.model), problem.settings, columns_of_variables(problem)
    mean, std = structure.initial.T.copy()
    for field in structure.space.fields or [[name] for name in structure.variables]:
        if values := [seen[place] for place in structure.indices(field) if place in seen]:
            mean[structure.indices(field)], std[structure.indices(field)] = np.nanmean(values), np.nanstd(values)
    try:
        state, known = started(problem).state, list(seen)
        if (np.abs(state[:, known] - mean[known]) <= _FAR * std[known]).all():
            return state
    except (DivergenceError, ValueError):
        pass  # an error in the record comes up again at once
    initial = dict(zip(structure.variables, zip(mean, std, strict=True), strict=True))
    run = dataclasses.replace(problem.integration(), model=problem.model.replace(initial=initial, spin_up=0))
    return climate(run, settings.members, 0, Purpose.SMOOTHER_START)
