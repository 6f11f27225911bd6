"""Fits a model's parameters to the observations alone."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext._runtime.cluster import require_client
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.fitting.axes import ERROR, axes_of, record_with
from bamcafe_ext.fitting.evolution import evolve
from bamcafe_ext.fitting.likelihood import Maximum, Search
from bamcafe_ext.fitting.trials import Bench, Trial, guarded, log_likelihood, started, with_scale
from bamcafe_ext.models.model import Model
from bamcafe_ext.models.uncertainty import deviations, with_draws
from bamcafe_ext.observing.observations import Observations, observations_of, record_of

_PARTS, _FEWEST_IN_PART = 8, 400  # rows
_WIDEST_DRAW = 0.3  # in coordinates: further out, the curvature at the maximum says little


@dataclass(frozen=True)
class Calibration:
    """The result of `calibrate`.

    Attributes
    ----------
    model : Model
        With the fitted parameters. It carries their uncertainty into forecasts.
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
        of column T, or of a whole field T, and scales its errors alike.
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
    return calibrated(
        Trial(Problem(model, record, settings.for_likelihood(), threads, x0), axes), require_client(client)
    )


def calibrated(trial: Trial, client: Any) -> Calibration:
    rows, is_noisy = len(trial.problem.record.rows), trial.problem.settings.method == "particle"
    with progress("Calibrating") as report:
        bench = Bench(client, trial.problem.threads, report, rows * (len(trial.axes) + 1) * (36 if is_noisy else 6))
        trial, best = _search(trial, bench)
    result = result_at(trial, best)
    result.table.attrs["filter_passes"] = round(1 + bench.rows / rows)
    # A standard error is too large if it exceeds the parameter itself: in logarithms, a factor of e.
    sizes = np.where([axis.positive for axis in trial.axes], 1, np.maximum(np.abs(best.point), 1))
    if len(names := result.table.index[(np.diag(best.covariance) > sizes**2) | best.collinear]):
        warnings.warn(
            f"The record cannot identify {listed(map(repr, names))}: other values fit it about as well. Fit fewer "
            "parameters, give bounds, or observe more.",
            stacklevel=3,
        )
    if not best.converged:
        warnings.warn("Calibration stopped before it converged. Start it again from its result.", stacklevel=3)
    return result


def result_at(trial: Trial, best: Maximum) -> Calibration:
    fitted, names = trial.problem_at(best.point), [axis.name for axis in trial.axes]
    rows = [
        (axis.start, estimate := axis.value(at), error * (estimate if axis.positive else axis.scale))
        for axis, at, error in zip(trial.axes, best.point, np.sqrt(np.diag(best.covariance)), strict=True)
    ]
    table = pd.DataFrame(rows, pd.Index(names, name="parameter"), ["start", "estimate", "standard_error"])
    table.attrs = attributes(**fitted.settings.recorded())
    values, vectors = np.linalg.eigh(best.covariance)
    capped = vectors * values.clip(0, _WIDEST_DRAW**2) @ vectors.T
    points = best.point + deviations(capped, generator(fitted.settings.seed, Purpose.PARAMETERS))
    model = with_draws(fitted.model, names, np.array([[*trial.values(point).values()] for point in points]))
    return Calibration(model, table, best.log_likelihood, observations_of(fitted.record))


def with_fitted_errors(obs: Observations, table: pd.DataFrame | None) -> Observations:
    """Any record of the same columns, with its errors scaled as the `table` of a calibration has them."""
    if table is None:
        return obs
    errors = table[table.index.str.startswith(ERROR)]
    return observations_of(record_with(record_of(obs), dict(errors["estimate"] / errors["start"])))


def _search(trial: Trial, bench: Bench) -> tuple[Trial, Maximum]:
    """A long record's first part gives a cheap start."""
    problem, rows, evaluate = trial.problem, trial.problem.record.rows, bench.evaluate
    is_noisy = problem.settings.method == "particle"
    # The starting values run unguarded, so that an error in the call or the model reaches the user.
    whole = log_likelihood(problem)
    first = rows[: len(rows) // _PARTS]
    first = first if len(first.observed()) >= _FEWEST_IN_PART else rows
    part, count = Trial(problem.with_rows(first), trial.axes), len(first.observed())
    # The weights of particles change erratically with any move, however small, so a Kalman filter finds the scales.
    probe = Trial(part.problem.with_settings(method="sqrt", members=200), trial.axes) if is_noisy else part
    here = guarded(lambda: probe.problem) if is_noisy else whole[:count]
    axes = [with_scale(axis, probe, whole[:count] if here is None else here) for axis in trial.axes]
    trial, part = Trial(problem, axes), Trial(part.problem, axes)
    point, (lower, upper) = trial.start, trial.box

    if is_noisy:
        best = evolve(partial(evaluate, trial), point, lower, upper, generator(problem.settings.seed, Purpose.SEARCH))
    else:
        early = Search(partial(evaluate, part), lower, upper, precise=False).maximise(
            point, np.append(whole[:count], trial.prior(point))
        )
        # A chaotic model's climate changes erratically with the parameters, so the last trials share one start.
        fixed = trial.changed(x0=started(trial.problem_at(early.point)).state)
        (there,) = evaluate(fixed, [early.point])
        last = Search(partial(evaluate, trial if there is None else fixed), lower, upper, precise=True)
        if there is None:
            best = last.maximise(point, np.append(whole, trial.prior(point)))
        else:
            best = last.maximise(early.point, there, early.information * len(whole) / count)
    if (own := evaluate(trial, [best.point])[0]) is not None:
        best = best._replace(log_likelihood=float(own[: len(whole)].sum()))
    return trial, best
