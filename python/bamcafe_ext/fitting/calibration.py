"""Fits a model's parameters to the observations alone."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bamcafe_ext._runtime.arguments import listed, number, shown
from bamcafe_ext._runtime.cluster import on_workers, require_client
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext.assimilation.methods import smoother_for
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.assimilation.smoother import Smoother
from bamcafe_ext.fitting.likelihood import Maximum, Search
from bamcafe_ext.models.integration import DivergenceError
from bamcafe_ext.models.model import Model, no_such_parameter, structure_of
from bamcafe_ext.observing.observations import Observations, record_of

_PARTS, _FEWEST_IN_PART = 8, 400  # rows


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
        Of the whole record, under `model`.
    """

    model: Model
    table: pd.DataFrame
    log_likelihood: float


def calibrate(
    model: Model,
    obs: Observations,
    parameters: Sequence[str],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    x0: Any = None,
    seed: int | None = None,
    threads: int | None = None,
    client: Any = None,
    **smoother_settings: Any,
) -> Calibration:
    """Fit parameters by maximum likelihood of the filter's innovations.

    Every trial uses the same random numbers, so trials differ by their parameters alone. One that diverges counts as
    a bad one. A parameter that the record cannot identify gives a warning.

    Parameters
    ----------
    model : Model
        Its parameters are the starting values.
    obs : Observations
    parameters : list of str
        The parameters to fit. Noise levels stay positive.
    bounds : mapping, optional
        (lowest, highest) by parameter, with None for no limit.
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
    settings = Settings.checked(model, seed=seed, **smoother_settings)
    axes = _axes(model, parameters, {} if bounds is None else bounds)
    if len(record_of(obs).rows.observed()) <= len(axes):
        raise ValueError(
            f"Fitting {len(axes)} parameters needs more rows with a value than that. Give a longer record."
        )
    only_filter = dataclasses.replace(settings, lag=0, trajectories=0, variables=[])
    trial = _Trial(Problem(model, record_of(obs), only_filter, threads, x0), axes)
    require_client(client)

    best, passes = _search(trial, client)
    fitted = trial.model_at(best.point)
    errors = np.sqrt(np.diag(best.covariance))
    rows = [
        (axis.start, estimate := fitted.parameters[axis.name], error * (estimate if axis.positive else axis.scale))
        for axis, error in zip(axes, errors, strict=True)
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
    return Calibration(fitted, table, best.log_likelihood)


@dataclass(frozen=True)
class _Axis:
    """A parameter's coordinate in the search: its logarithm if it is positive, else its ratio to the start."""

    name: str
    start: float
    bounds: tuple[float, float]
    positive: bool

    @property
    def scale(self) -> float:
        return abs(self.start) or 1.0

    def coordinate(self, value: float) -> float:
        if self.positive:
            return math.log(value) if value > 0 else -math.inf
        return value / self.scale

    def value(self, coordinate: float) -> float:
        return float(np.clip(math.exp(coordinate) if self.positive else coordinate * self.scale, *self.bounds))


@dataclass(frozen=True)
class _Trial:
    problem: Problem
    axes: list[_Axis]

    def changed(self, **parts: Any) -> "_Trial":
        return _Trial(dataclasses.replace(self.problem, **parts), self.axes)

    def model_at(self, point: np.ndarray) -> Model:
        values = {axis.name: axis.value(at) for axis, at in zip(self.axes, point, strict=True)}
        return self.problem.model.replace(**values)

    def started(self, model: Model) -> Smoother:
        smoother = smoother_for(dataclasses.replace(self.problem, model=model))
        smoother.start()
        return smoother

    def log_likelihood(self, model: Model) -> np.ndarray:
        rows = self.problem.record.rows
        return self.started(model).assimilate(rows).log_likelihood[rows.observed()]

    def attempt(self, point: np.ndarray) -> np.ndarray | None:
        # The starting values ran, so a failure now is due to these values.
        try:
            with np.errstate(all="ignore"):
                rows = self.log_likelihood(self.model_at(point))
        except MemoryError:  # the machine's fault, not the values'
            raise
        except (DivergenceError, ValueError, OverflowError, ZeroDivisionError):
            return None
        return rows if np.isfinite(rows).all() else None


def _search(trial: _Trial, client: Any) -> tuple[Maximum, float]:
    """The maximum, and its cost in passes over the whole record. A long record's first part gives a cheap start."""
    axes, rows = trial.axes, trial.problem.record.rows
    point = np.array([axis.coordinate(axis.start) for axis in axes])
    lower, upper = np.array([[axis.coordinate(limit) for limit in axis.bounds] for axis in axes]).T
    passes = 0.0

    with progress("Calibrating") as report:

        def evaluate(job: _Trial, points: Sequence[np.ndarray]) -> list[np.ndarray | None]:
            nonlocal passes
            passes += len(points) * len(job.problem.record.rows) / len(rows)
            report(1 - math.exp(-passes / (6 * len(axes) + 6)))  # the number of passes is not known in advance
            if client is not None and len(points) > 1:
                return on_workers(client, _Trial.attempt, job.changed(threads=1), points)
            return [job.attempt(point) for point in points]

        # The starting values run unguarded, so that an error in the call or the model reaches the user.
        whole = trial.log_likelihood(trial.problem.model)
        first = rows[: len(rows) // _PARTS]
        first = first if len(first.observed()) >= _FEWEST_IN_PART else rows
        part, count = _Trial(trial.problem.with_rows(first), axes), len(first.observed())
        early = Search(partial(evaluate, part), lower, upper, precise=False).maximise(point, whole[:count])
        # A chaotic model's climate changes erratically with the parameters, so the last trials share one start.
        fixed = trial.changed(x0=trial.started(trial.model_at(early.point)).state)
        (there,) = evaluate(fixed, [early.point])
        last = Search(partial(evaluate, trial if there is None else fixed), lower, upper, precise=True)
        if there is None:
            best = last.maximise(point, whole)
        else:
            best = last.maximise(early.point, there, early.information * len(whole) / count)
        if (own := evaluate(trial, [best.point])[0]) is not None:
            best = best._replace(log_likelihood=float(own.sum()))
    return best, passes + 1


def _axes(model: Model, parameters: Any, bounds: Any) -> list[_Axis]:
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"parameters is [{listed(names)}]. Name at least one parameter, and each only once.")
    if not isinstance(bounds, Mapping):
        raise TypeError("bounds must map a parameter to (lowest, highest), as in {'forcing': (0, 10)}.")
    for name in (*names, *bounds):
        if name not in model.parameters:
            raise no_such_parameter(model, name)
        if name not in names:
            raise ValueError(f"bounds names {name!r}, which is not being fitted. Add it to parameters, or remove it.")
    return [_axis(model, name, bounds.get(name, (None, None))) for name in names]


def _axis(model: Model, name: str, limits: Any) -> _Axis:
    start = model.parameters[name]
    if not isinstance(start, Real) or name in structure_of(model).sizes:
        raise ValueError(f"{name!r} is {shown(start)}, not a number that can vary smoothly. Leave it out.")
    if not isinstance(limits, Sequence | np.ndarray) or len(limits) != 2:
        raise TypeError(f"The bounds of {name!r} are {shown(limits)}. Give (lowest, highest).")
    low, high = (
        none if limit is None or limit == none else number(f"A bound of {name!r}", limit)
        for limit, none in zip(limits, (-math.inf, math.inf), strict=True)
    )
    if not low <= float(start) <= high or low == high:
        raise ValueError(
            f"{name!r} starts at {start:g}, and its bounds are {low:g} to {high:g}. "
            "Give a range around the start, or move the start with model.replace."
        )
    noise = name in structure_of(model).noise_parameters
    if noise and start == 0:
        raise ValueError(f"The noise level {name!r} starts at 0, where it cannot be fitted. Start it above zero.")
    return _Axis(name, float(start), (low, high), noise and float(start) > 0)
