"""One pass of the filter through the later record, which starts both the forecast and the model's own ensemble."""

import dataclasses

import numpy as np

from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.seeds import Purpose, derive_seed
from bamcafe_ext.assimilation.smoother import Smoother
from bamcafe_ext.forecasting.forecaster import Forecaster
from bamcafe_ext.models.integration import DivergenceError
from bamcafe_ext.verification.schedule import Schedule
from bamcafe_ext.verification.scores import score_outcomes

_VALUES_AT_ONCE = 1 << 24
_RUNAWAY = 1e10  # times the size of the starting state. Past it, a member's rounding errors swamp the scores.


def score_rolling(forecaster: Forecaster, schedule: Schedule, results: np.ndarray) -> int:
    """Fill `results` (system, field, start, lead, column) for the forecast and for physics, a batch at a time.

    Returns the number of starts from which physics diverged. Its scores are NaN from then on.
    """
    tracker, _ = forecaster._require_fit()
    names = list(dict.fromkeys(name for weights in schedule.operator.values() for name in weights))
    position = {name: index for index, name in enumerate(names)}
    columns = [{position[name]: weight for name, weight in row.items()} for row in schedule.operator.values()]
    kept, members = tracker.model._indices(names), tracker.settings.members
    starts, leads, _ = schedule.outcomes.shape
    step, cells = max(1, _VALUES_AT_ONCE // (leads * members * len(names))), int(np.isfinite(schedule.outcomes).sum())
    labels, positions, diverged = schedule.labels, schedule.positions, 0

    with progress("Hindcasting") as report:
        ensembles = forecaster._follow(schedule.later, schedule.counts, report)
        for batch in (slice(first, min(first + step, starts)) for first in range(0, starts, step)):
            size = batch.stop - batch.start
            issuer, reached = forecaster._issuer(size, names), np.zeros((size, leads), bool)
            physics = np.zeros((size, leads, members, len(names)), tracker.settings.dtype)
            for row, start in enumerate(range(batch.start, batch.stop)):
                smoother, recent = next(ensembles)
                issuer.issue(row, recent)
                times = np.append(labels[start], schedule.grid.labels(positions[start] + schedule.leads))
                paths = _free_run(smoother, tracker.clock.times(times), kept, int(schedule.counts[start]))
                physics[row, : len(paths)], reached[row, : len(paths)] = paths, True
            outcomes, errors = schedule.outcomes[batch], schedule.errors[batch]
            mixture = issuer.forecast(labels[batch])._mixture
            results[0, :, batch] = score_outcomes(mixture, columns, outcomes, errors, cells)
            outcomes = np.where(reached[..., None], outcomes, np.nan)
            results[1, :, batch] = score_outcomes(physics, columns, outcomes, errors, cells)
            diverged += int((~reached[:, -1]).sum())
    return diverged


def _free_run(smoother: Smoother, times: np.ndarray, kept: list[int], stream: int) -> np.ndarray:
    """The ensemble, run from the first of `times` to the others: (time, member, variable), up to any divergence."""
    run = dataclasses.replace(smoother.run, seed=derive_seed(smoother.run.seed, Purpose.BASELINE, stream))
    state, legs = smoother.state, run.legs(times[0], times[1:])
    while len(legs):
        try:
            with np.errstate(all="ignore"):
                paths = run.paths(state, legs, kept, Purpose.BASELINE)
        except DivergenceError as error:
            legs = legs[: min(np.searchsorted(times[1:], error.time), len(legs) - 1)]
        else:
            sound = np.abs(paths).max(axis=(1, 2)) <= _RUNAWAY * (float(np.abs(state).max()) or np.inf)
            return paths[np.logical_and.accumulate(sound)]
    return np.empty((0, len(state), len(kept)))
