"""Step 1 of the method: sample whole trajectories, given the record. The kinds of smoother are listed here."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.assimilation.kalman import KalmanSmoother
from bamcafe_ext.assimilation.particle import ParticleSmoother
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.assimilation.smoother import REVISABLE, Smoother, Snapshot, labelled
from bamcafe_ext.assimilation.stepping import explained, warn_of_step
from bamcafe_ext.assimilation.store import smooth_into_store, stored_settings
from bamcafe_ext.assimilation.trouble import warn_of_trouble
from bamcafe_ext.models.integration import DivergenceError
from bamcafe_ext.models.model import Model
from bamcafe_ext.observing.observations import Observations, record_of

_KINDS: dict[str, type[Smoother]] = {
    "sqrt": KalmanSmoother,
    "perturbed": KalmanSmoother,
    "iterative": KalmanSmoother,
    "particle": ParticleSmoother,
}


class Past(NamedTuple):
    """What may have happened, and the ensemble at the end of it."""

    problem: Problem
    posterior: xr.Dataset
    snapshot: Snapshot
    earlier: Snapshot | None  # before the rows that may still be revised

    def values(self) -> np.ndarray:
        """The record's (time, column), with a gap for each outlier that was skipped."""
        values = self.problem.record.rows.values
        return np.where(self.posterior["skipped"].values, np.nan, values) if "skipped" in self.posterior else values


def smoother_for(problem: Problem) -> Smoother:
    return _KINDS[problem.settings.method](problem)


def smooth(
    model: Model,
    obs: Observations,
    *,
    members: int | None = None,
    lag: int | None = None,
    trajectories: int | None = None,
    method: str = "auto",
    inflation: float | str = "auto",
    localization: float | str | None = "auto",
    taper: str | None = None,
    outliers: str | None = None,
    x0: Any = None,
    variables: Sequence[str] | None = None,
    dt: float | None = None,
    scheme: str | None = None,
    increments: str | None = None,
    dtype: str | None = None,
    seed: int | None = None,
    threads: int | None = None,
    store: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Run a fixed-lag ensemble smoother over a record.

    Parameters
    ----------
    model : Model
    obs : Observations
    members : int, optional
        By default 300, or 2,000 particles. A large grid has fewer, down to 40.
    lag : int, optional
        How many earlier rows each observation corrects: by default 16, and fewer on a grid. 0 gives the filter.
    trajectories : int, optional
        How many members' paths to return: by default 50, or all if there are fewer. A large grid has fewer.
    method : "auto", "sqrt", "perturbed", "iterative" or "particle"
        A Kalman analysis by the symmetric square root or by perturbed observations; one that is iterated, for strong
        nonlinearity between rows; or weights and resampling. "auto" chooses from the model and the record.
    inflation : float or "auto"
        Multiplies the current anomalies after each analysis. Lagged states are left alone. "auto" estimates it from
        the innovations, as the record goes by.
    localization : float, None or "auto"
        The taper's half-width. For a model with sites or positions, "auto" chooses it from the record and `members`.
    taper : "gaspari-cohn" or "boxcar", optional
        By default the first.
    outliers : "warn" or "skip", optional
        A value that the forecast cannot explain is named in a warning. "skip" also leaves it out.
    x0 : array (member, variable), optional
        The prior for the first row. By default, the model's climate.
    variables : list of str, optional
        The variables to return, by default all, or definitions. Only these need a lag window.
    dt, scheme, increments, dtype, seed, threads
        As in `simulate`. One seed gives the same numbers on any number of threads.
    store : path, optional
        Stream the result to this Zarr store, and return it lazily. The same call resumes an interrupted run. A
        setting that is left out or "auto" takes the value of a store that exists.

    Returns
    -------
    Dataset
        ``samples`` (time, member, variable), ``smoothed_mean`` and ``smoothed_std`` (time, variable), given the
        observations up to `lag` rows later; ``filtered_samples``, ``filtered_mean`` and ``filtered_std``, given those
        so far; ``innovation`` and its expected size ``innovation_std`` (time, observed); ``log_likelihood`` (time).
        Particles also give their ``effective_size`` (time), an estimated ``inflation`` is given by time, and outliers
        that were left out are marked in ``skipped`` (time, observed).

    Examples
    --------
    >>> from bamcafe_ext import models, simulate
    >>> truth = simulate(models.Triad(), duration=5, save_every=0.05, seed=0)
    >>> obs = Observations(truth.sel(variable=["u1"]), error_std=0.2)
    >>> smooth(models.TriadOU(), obs, seed=0)["samples"].shape
    (101, 50, 3)
    """
    if not isinstance(store, str | os.PathLike | None):
        raise TypeError(f"store is a {type(store).__name__}. Give the path of a folder, such as 'run.zarr'.")
    settings = Settings.checked(
        model,
        record_of(obs),
        None if store is None else stored_settings(Path(store)),
        members=members,
        lag=lag,
        trajectories=trajectories,
        method=method,
        inflation=inflation,
        localization=localization,
        taper=taper,
        outliers=outliers,
        variables=variables,
        dt=dt,
        scheme=scheme,
        increments=increments,
        dtype=dtype,
        seed=seed,
    )
    problem = Problem(model, record_of(obs), settings, threads, x0).within_record()
    return _posterior(smoother_for(problem), store).assign_attrs(lag=settings.lag)


def sample_past(problem: Problem, store: str | os.PathLike[str] | None) -> Past:
    smoother = smoother_for(problem)
    return Past(problem, _posterior(smoother, store), smoother.snapshot(), smoother.earlier)


def _posterior(smoother: Smoother, store: str | os.PathLike[str] | None) -> xr.Dataset:
    """Take a new smoother through its record, and leave it at the last row."""
    times = smoother.run.clock.times(smoother.problem.record.rows.labels[:100])
    smoother.run.warn_of_few_steps(smoother.run.legs(times[0], times))
    smoother.pause = max(len(smoother.problem.record.rows) - REVISABLE, 1)
    try:
        result = _in_memory(smoother) if store is None else smooth_into_store(smoother, Path(store))
    except DivergenceError as error:
        # Data in the wrong units throw a nonlinear model so far out that it diverges, and no shorter step mends that.
        rows = smoother.problem.record.rows
        first_value = smoother.problem.with_rows(rows[: 1 + next(iter(rows.observed()), 0)])
        with suppress(DivergenceError):
            warn_of_trouble(_in_memory(smoother_for(first_value.with_settings(lag=0, trajectories=0))), first_value)
        raise explained(error, smoother.problem, smoother_for) from None
    warn_of_trouble(result, smoother.problem)
    warn_of_step(smoother, smoother_for)
    return result


def _in_memory(smoother: Smoother) -> xr.Dataset:
    rows, settings = smoother.problem.record.rows, smoother.settings
    require_memory(
        len(rows) * smoother.bytes_per_row(),
        f"A result of {len(rows):,} rows, {settings.trajectories} trajectories and "
        f"{len(settings.variables):,} variables",
        "Stream it to disk with store=PATH, or keep fewer trajectories or variables.",
    )
    smoother.start()
    with progress("Smoothing") as report:
        return labelled(smoother.assimilate(rows, report).by_name(), rows, smoother.problem)
