"""Whether the smoother's step matters on this record. The filter tries a better one on the first rows."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np

from bamcafe_ext.assimilation.problem import Problem
from bamcafe_ext.assimilation.smoother import Batch, Smoother
from bamcafe_ext.models.accuracy import HARMLESS, VISIBLE, StepCheck, advice, with_remedy
from bamcafe_ext.models.integration import DivergenceError, Integration

Make = Callable[[Problem], Smoother]

_WORTH_A_TRIAL = 0.005  # a change, in units of a variable's spread: precise observations can see far less than VISIBLE
_ROWS, _MEMBERS = (60, 300), 100
_GAIN, _SPREAD = 0.05, 1.25  # in a value's log-likelihood; as a ratio


def warn_of_step(smoother: Smoother, make: Make) -> None:
    """For a smoother that is at the end of its record."""
    problem, count = smoother.problem, int(np.clip(len(smoother.problem.record.rows) // 10, *_ROWS))
    if (check := _check(smoother)) is None or (change := check.change()) < _WORTH_A_TRIAL:
        return
    if (better := check.better(min(HARMLESS, change / 10))) is None:
        return
    try:
        own, other = (_filtered(problem, run, count, make)[1] for run in (smoother.run, better))
    except DivergenceError:
        return
    gains, values = other.log_likelihood - own.log_likelihood, np.isfinite(own.innovation).sum()
    gains = gains.clip(*np.quantile(gains, [0.05, 0.95]))  # an outlier, and its wake, say nothing of the step
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.median(own.filtered.std / other.filtered.std, axis=0), nan=1)
    ratio = np.exp(np.log(ratios)[problem.structure.field_places].mean(axis=1))
    if gains.sum() > np.clip(3 * gains.std() * np.sqrt(len(gains)), _GAIN * values, 10 * _GAIN * values):
        effect = "fits the record clearly worse than it could"
    elif change > VISIBLE and (worst := ratio[np.abs(np.log(ratio)).argmax()]) ** np.sign(np.log(worst)) > _SPREAD:
        effect = f"has {worst:.2g} times the spread that it should"
    else:
        return
    warnings.warn(
        f"With dt={check.run.dt:g} and scheme={check.run.scheme!r}, the filter {effect}. {advice(check.run, better)} "
        "If the step is part of the model, give scheme='map'.",
        stacklevel=4,
    )


def explained(error: DivergenceError, problem: Problem, make: Make) -> DivergenceError:
    """With a step or a scheme that gets well past the divergence, if there is one."""
    times = problem.clock.times(problem.record.rows.labels)
    count = min(2 * int(np.searchsorted(times, error.time)) + _ROWS[0], len(times))
    span = times[count - 1] - times[0] + problem.structure.spin_up * (problem.x0 is None)
    return with_remedy(error, problem.integration(), span, lambda run: _check(_filtered(problem, run, count, make)[0]))


def _check(smoother: Smoother) -> StepCheck | None:
    run = smoother.run
    times = run.clock.times(smoother.problem.record.rows.labels)
    legs = run.legs(times[-_ROWS[0] :][0], times[-_ROWS[0] :])
    return StepCheck.of(run, legs, smoother.state, repeats=max(len(times) / _ROWS[0], 1))


def _filtered(problem: Problem, run: Integration, count: int, make: Make) -> tuple[Smoother, Batch]:
    members, x0 = min(problem.settings.members, _MEMBERS), problem.x0
    if x0 is not None:
        (first := make(problem.with_settings(lag=0))).start()
        x0 = first.state[:members]
    changes = {"dt": run.dt, "scheme": run.scheme, "members": members, "lag": 0, "trajectories": 0}
    changes |= {"method": "perturbed"} if problem.settings.method == "particle" else {}
    small = dataclasses.replace(problem, x0=x0).with_settings(**changes, variables=list(problem.model.variables))
    (smoother := make(small := small.with_rows(problem.record.rows[:count]))).start()
    return smoother, smoother.assimilate(small.record.rows)
