"""The model's own run from the filter's mean, which a guided network reads and corrects."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext._runtime.seeds import Purpose, derive_seed, generator
from bamcafe_ext.assimilation.methods import Past
from bamcafe_ext.forecasting.course import Course
from bamcafe_ext.forecasting.physics import sound_paths
from bamcafe_ext.forecasting.present import Start
from bamcafe_ext.learning.examples import Examples
from bamcafe_ext.models.integration import Integration

_NOISY_RUNS = 4  # that are averaged, where the model has noise
_BUDGET = 200 << 20  # bytes
_FREE_STEPS = 2e9  # of a variable: a few seconds' work
_SPARSEST = 5  # rows for each run, so that every held-out block has one
_AT_ONCE = 32  # members


def guide_from(start: Start, leads: list[int], variables: list[str]) -> np.ndarray:
    """(lead, variable), and NaN from a divergence on."""
    mean = start.state.mean(axis=0, keepdims=True)
    return _runs(start.run, mean, start.legs(leads), variables, start.cycles)[:, 0]


def with_guides(examples: Examples, past: Past, course: Course) -> Examples:
    """From as many of the rows as memory allows, for at most about twice the smoother's steps."""
    problem, leads, encoder = past.problem, course.request.leads, examples.encoder
    labels, run = problem.record.rows.labels, problem.integration()
    regular = course.steps.regular(labels)
    size = 4 * len(regular) * len(leads) * len(course.variables)
    steps = np.ptp(run.clock.times(labels[[0, -1]])) / run.dt * len(run.model.variables)
    cost = leads[-1] * _repeats(run) / max(2 * problem.settings.members, _FREE_STEPS / steps)
    every = min(math.ceil(max(size / _BUDGET, cost)), _SPARSEST)
    require_memory(size // every, "The model's runs for a guided network", "Give fewer leads, or guided=False.")
    edges = np.append(np.arange(0, len(regular), every), len(regular))
    rows = generator(run.seed, Purpose.PRETRAINING).integers(edges[:-1], edges[1:])

    guides, slots = np.empty((len(rows), len(course.variables), len(leads)), np.float32), np.full(len(regular), -1)
    means, slots[rows] = past.posterior["filtered_mean"], np.arange(len(rows))
    state = means.indexes["variable"].get_indexer(run.model.variables)
    # No lead past the record is trained on, so it needs no inputs of its own.
    run = dataclasses.replace(run, inputs=run.inputs and dataclasses.replace(run.inputs, holds=True))
    with progress("Running the model") as report:
        for these, legs in _journeys(run, course, course.steps.positions(labels)[regular[rows]]):
            starts = means[regular[rows[these]]].values[:, state]
            paths = _runs(run, starts, legs, course.variables, int(regular[rows[these.start]]) + 1)
            guides[these] = encoder.changes(paths, examples.inputs.mean[:, rows[these]].T)
            report(min(these.stop / len(rows), 1))
    return dataclasses.replace(examples, inputs=examples.inputs._replace(guides=guides, slots=slots))


def _journeys(run: Integration, course: Course, positions: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Some starts, and their legs. Where the time makes no difference, many run together as members."""
    structure, ahead = run.structure, np.array([0, *course.request.leads])
    times = run.clock.times(course.steps.labels((positions[:, None] + ahead).ravel())).reshape(len(positions), -1)
    is_even = np.allclose(times - times[:, :1], times[0] - times[0, 0], 1e-6, 0)
    is_timeless = is_even and not (structure.uses_time or structure.uses_calendar or structure.inputs)
    step = _AT_ONCE // _repeats(run) if is_timeless else 1
    for first in range(0, len(times), step):
        yield slice(first, first + step), run.legs(times[first, 0], times[first, 1:])


def _repeats(run: Integration) -> int:
    return _NOISY_RUNS if run.structure.has_noise else 1


def _runs(run: Integration, states: np.ndarray, legs: np.ndarray, variables: list[str], cycle: int) -> np.ndarray:
    """(lead, state, variable)"""
    run = dataclasses.replace(run, seed=derive_seed(run.seed, Purpose.PRETRAINING, cycle))
    paths = sound_paths(run, states.repeat(_repeats(run), axis=0), 0, legs, variables)
    return paths.reshape(len(paths), len(states), -1, len(variables)).mean(axis=2)
