"""Fits a model's parameters to the observations alone."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext._runtime.cluster import on_workers, require_client
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.resources import resolve_threads
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.assimilation.methods import smoother_for
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.assimilation.smoother import Smoother
from bamcafe_ext.fitting.axes import ERROR, Axis, axes_of, model_with, record_with
from bamcafe_ext.fitting.evolution import evolve
from bamcafe_ext.fitting.likelihood import Maximum, Search
from bamcafe_ext.models.integration import DivergenceError
from bamcafe_ext.models.model import Model
from bamcafe_ext.observing.observations import Observations, observations_of, record_of

_PARTS, _FEWEST_IN_PART = 8, 400  # rows
_TELLING_CHANGE = 0.3  # of a row's log-likelihood, as a root mean square


@dataclass(frozen=True)
class Calibration:
    """The result of `calibrate`.

    Attributes
    ----------
    model : Model
        With the fitted parameters.
    table : DataFrame
        The columns ``start``, ``estimate`` and ``standard_error``, by parameter.
    log_likelihood : float
        Of the whole record, under `model`, and without the priors.
    obs : Observations
        With the fitted errors.
    """

    model: Model
    table: pd.DataFrame
    log_likelihood: float
    obs: Observations | None = None


def calibrate(
    model: Model,
    obs: Observations,
    parameters: Sequence[str],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    x0: Any = None,
    seed: int | None = None,
    threads: int | None = None,
    client: Any = None,
    **smoother_settings: Any,
) -> Calibration:
    """Fit parameters by maximum likelihood of the filter's innovations, or of its particles' weights.

    Every trial uses the same random numbers, so trials differ by their parameters alone. One that diverges counts as
    a bad one. A parameter that the record cannot identify gives a warning.

    Parameters
    ----------
    model : Model
        Its parameters are the starting values.
    obs : Observations
    parameters : list of str
        The parameters to fit, a law's among them. Noise levels stay positive. ``"error_std.T"`` fits the typical error
        of column T, and scales its errors alike.
    bounds : mapping, optional
        (lowest, highest) by parameter, with None for no limit.
    priors : mapping, optional
        The (mean, std) of a normal prior, by parameter.
    x0, seed, threads, **smoother_settings
        As in `smooth`.
    client : dask.distributed.Client, optional
        Runs trial values side by side, with the same result.

    Examples
    --------
    >>> from bamcafe_ext import models, simulate
    >>> truth = simulate(models.RechargeOscillator(frequency=0.3), duration=1000, save_every=1, seed=1)
    >>> obs = Observations(truth.sel(variable=["T"]), error_std=0.01)
    >>> round(calibrate(models.RechargeOscillator(), obs, ["frequency"], seed=0).model.frequency, 1)
    0.3
    """
    settings = Settings.checked(model, record := record_of(obs), seed=seed, **smoother_settings)
    axes = axes_of(model, record, parameters, {} if bounds is None else bounds, {} if priors is None else priors)
    if len(record.rows.observed()) <= len(axes):
        raise ValueError(
            f"Fitting {len(axes)} parameters needs more rows with a value than that. Give a longer record."
        )
    only_filter = dataclasses.replace(settings, lag=0, trajectories=0, variables=[])
    trial = _Trial(Problem(model, record, only_filter, threads, x0), axes)
    require_client(client)

    trial, best, passes = _search(trial, client)
    fitted, axes = trial.problem_at(best.point), trial.axes
    errors = np.sqrt(np.diag(best.covariance))
    rows = [
        (axis.start, estimate := axis.value(at), error * (estimate if axis.positive else axis.scale))
        for axis, at, error in zip(axes, best.point, errors, strict=True)
    ]
    index = pd.Index([axis.name for axis in axes], name="parameter")
    table = pd.DataFrame(rows, index, ["start", "estimate", "standard_error"])
    table.attrs = attributes(**only_filter.recorded(), filter_passes=round(passes))
    # A standard error is too large if it exceeds the parameter itself: in logarithms, a factor of e.
    vague = errors > np.where([axis.positive for axis in axes], 1, np.maximum(np.abs(best.point), 1))
    if len(names := index[vague | best.collinear]):
        warnings.warn(
            f"The record cannot identify {listed(map(repr, names))}: other values fit it about as well. Fit fewer "
            "parameters, give bounds, or observe more.",
            stacklevel=2,
        )
    if not best.converged:
        warnings.warn("Calibration stopped before it converged. Start it again from its result.", stacklevel=2)
    return Calibration(fitted.model, table, best.log_likelihood, observations_of(fitted.record))


def with_fitted_errors(obs: Observations, table: pd.DataFrame | None) -> Observations:
    """Any record of the same columns, with its errors scaled as the `table` of a calibration has them."""
    if table is None:
        return obs
    errors = table[table.index.str.startswith(ERROR)]
    return observations_of(record_with(record_of(obs), dict(errors["estimate"] / errors["start"])))


@dataclass(frozen=True)
class _Trial:
    problem: Problem
    axes: list[Axis]

    def changed(self, **parts: Any) -> "_Trial":
        return _Trial(dataclasses.replace(self.problem, **parts), self.axes)

    def problem_at(self, point: np.ndarray) -> Problem:
        return self.problem_with({axis.name: axis.value(at) for axis, at in zip(self.axes, point, strict=True)})

    def problem_with(self, values: Mapping[str, float]) -> Problem:
        factors = {
            axis.name: values[axis.name] / axis.start
            for axis in self.axes
            if axis.name.startswith(ERROR) and axis.name in values
        }
        model, record = model_with(self.problem.model, values), record_with(self.problem.record, factors)
        return dataclasses.replace(self.problem, model=model, record=record)

    def prior(self, point: np.ndarray) -> np.ndarray:
        """As two rows for each prior, whose sum is its logarithm, and whose scores carry its information."""
        pairs = zip(self.axes, point, strict=True)
        z = np.array([(axis.value(at) - axis.prior[0]) / axis.prior[1] for axis, at in pairs if axis.prior])
        return np.append(z / math.sqrt(2) - z**2 / 4, -z / math.sqrt(2) - z**2 / 4)

    def attempt(self, point: np.ndarray) -> np.ndarray | None:
        rows = _guarded(lambda: self.problem_at(point))
        return None if rows is None else np.append(rows, self.prior(point))


def _started(problem: Problem) -> Smoother:
    (smoother := smoother_for(problem)).start()
    return smoother


def _log_likelihood(problem: Problem) -> np.ndarray:
    rows = problem.record.rows
    return _started(problem).assimilate(rows).log_likelihood[rows.observed()]


def _guarded(problem: Callable[[], Problem]) -> np.ndarray | None:
    """The starting values ran, so a failure now is due to the trial's."""
    try:
        with np.errstate(all="ignore"):
            rows = _log_likelihood(problem())
    except MemoryError:  # the machine's fault, not the values'
        raise
    except (DivergenceError, ValueError, OverflowError, ZeroDivisionError):
        return None
    return rows if np.isfinite(rows).all() else None


def _with_scale(axis: Axis, trial: _Trial, here: np.ndarray) -> Axis:
    """A start at or near zero says nothing of a parameter's size. So find the move that changes the rows' fit much."""
    low, high = axis.bounds
    sign, room = max((1, high - axis.start), (-1, axis.start - low), key=lambda side: side[1])

    def change(move: float) -> float:
        rows = _guarded(lambda: trial.problem_with({axis.name: axis.start + sign * min(move, room)}))
        return np.inf if rows is None else float(np.sqrt(np.mean((rows - here) ** 2)))

    if axis.positive or (axis.scale and change(axis.scale) > 0.02 * _TELLING_CHANGE):
        return axis
    short, long = -40.0, min(40.0, math.log(room))  # logarithms of moves
    if change(math.exp(long)) < _TELLING_CHANGE:
        return dataclasses.replace(axis, scale=room if room < np.inf else axis.scale or 1.0)
    while long - short > 0.05:
        middle = (short + long) / 2
        short, long = (middle, long) if change(math.exp(middle)) < _TELLING_CHANGE else (short, middle)
    return dataclasses.replace(axis, scale=max(math.exp(long), axis.scale))


def _search(trial: _Trial, client: Any) -> tuple[_Trial, Maximum, float]:
    """The maximum, and its cost in passes over the whole record. A long record's first part gives a cheap start."""
    problem, rows, passes = trial.problem, trial.problem.record.rows, 1.0
    is_noisy, threads = problem.settings.method == "particle", resolve_threads(problem.threads)
    expected = (6 * len(trial.axes) + 6) * (6 if is_noisy else 1)  # the number of passes is not known in advance

    with progress("Calibrating") as report:

        def evaluate(job: _Trial, points: Sequence[np.ndarray]) -> list[np.ndarray | None]:
            nonlocal passes
            passes += len(points) * len(job.problem.record.rows) / len(rows)
            report(1 - math.exp(-passes / expected))
            if client is not None and len(points) > 1:
                return on_workers(client, _Trial.attempt, job.changed(threads=1), points)
            if is_noisy and problem.structure.stepper.is_native and len(points) > threads / 2:
                with ThreadPoolExecutor(threads) as pool:  # one small filter cannot keep the cores busy
                    return list(pool.map(job.changed(threads=1).attempt, points))
            return [job.attempt(point) for point in points]

        # The starting values run unguarded, so that an error in the call or the model reaches the user.
        whole = _log_likelihood(problem)
        first = rows[: len(rows) // _PARTS]
        first = first if len(first.observed()) >= _FEWEST_IN_PART else rows
        part, count = _Trial(problem.with_rows(first), trial.axes), len(first.observed())
        # The weights of particles change erratically with any move, however small, so a Kalman filter finds the scales.
        probe = _Trial(part.problem.with_settings(method="sqrt", members=200), trial.axes) if is_noisy else part
        here = _guarded(lambda: probe.problem) if is_noisy else whole[:count]
        axes = [_with_scale(axis, probe, whole[:count] if here is None else here) for axis in trial.axes]
        trial, part = _Trial(problem, axes), _Trial(part.problem, axes)
        point = np.array([axis.coordinate(axis.start) for axis in axes])
        lower, upper = np.array([[axis.coordinate(limit) for limit in axis.bounds] for axis in axes]).T

        if is_noisy:
            best = evolve(
                partial(evaluate, trial), point, lower, upper, generator(problem.settings.seed, Purpose.SEARCH)
            )
        else:
            early = Search(partial(evaluate, part), lower, upper, precise=False).maximise(
                point, np.append(whole[:count], trial.prior(point))
            )
            # A chaotic model's climate changes erratically with the parameters, so the last trials share one start.
            fixed = trial.changed(x0=_started(trial.problem_at(early.point)).state)
            (there,) = evaluate(fixed, [early.point])
            last = Search(partial(evaluate, trial if there is None else fixed), lower, upper, precise=True)
            if there is None:
                best = last.maximise(point, np.append(whole, trial.prior(point)))
            else:
                best = last.maximise(early.point, there, early.information * len(whole) / count)
        if (own := evaluate(trial, [best.point])[0]) is not None:
            best = best._replace(log_likelihood=float(own[: len(whole)].sum()))
    return trial, best, passes
