"""Step 1 of the method: sample whole trajectories, given the record. The kinds of smoother are listed here."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.assimilation.diagnostics import warn_of_misfit
from bamcafe_ext.assimilation.kalman import KalmanSmoother
from bamcafe_ext.assimilation.particle import ParticleSmoother
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.assimilation.smoother import Smoother, Snapshot, labelled
from bamcafe_ext.assimilation.store import smooth_into_store, stored_settings
from bamcafe_ext.models.integration import DivergenceError
from bamcafe_ext.models.model import Model
from bamcafe_ext.observing.observations import Observations, record_of

_KINDS: dict[str, type[Smoother]] = {"sqrt": KalmanSmoother, "perturbed": KalmanSmoother, "particle": ParticleSmoother}


class Past(NamedTuple):
    """What may have happened, and the ensemble at the end of it."""

    problem: Problem
    posterior: xr.Dataset
    snapshot: Snapshot


def smoother_for(problem: Problem) -> Smoother:
    return _KINDS[problem.settings.method](problem)


def smooth(
    model: Model,
    obs: Observations,
    *,
    members: int | None = None,
    lag: int = 16,
    trajectories: int | None = None,
    method: str = "auto",
    inflation: float = 1.0,
    localization: float | str | None = "auto",
    taper: str = "gaspari-cohn",
    x0: Any = None,
    variables: Sequence[str] | None = None,
    dt: float | None = None,
    scheme: str | None = None,
    dtype: str = "float64",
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
        By default 300, or 2,000 particles.
    lag : int
        How many earlier rows each observation corrects. With 0, this is the filter.
    trajectories : int, optional
        How many members' paths to return: by default 50, or all if there are fewer.
    method : "auto", "sqrt", "perturbed" or "particle"
        A Kalman analysis by the symmetric square root or by perturbed observations, or weights and resampling. "auto"
        takes particles for a small model that is observed through a law.
    inflation : float
        Multiplies the current anomalies after each analysis. Lagged states are left alone.
    localization : float, None or "auto"
        The taper's half-width. "auto" is 4 for a model with sites or positions, and none for any other.
    taper : "gaspari-cohn" or "boxcar"
    x0 : array (member, variable), optional
        The prior for the first row. By default, the model's climate.
    variables : list of str, optional
        The variables to return, by default all, or definitions. Only these need a lag window.
    dt, scheme, dtype, seed, threads
        As in `simulate`. One seed gives the same numbers on any number of threads.
    store : path, optional
        Stream the result to this Zarr store, and return it lazily. The same call resumes an interrupted run.

    Returns
    -------
    Dataset
        ``samples`` (time, member, variable), ``smoothed_mean`` and ``smoothed_std`` (time, variable), given the
        observations up to `lag` rows later; ``filtered_samples``, ``filtered_mean`` and ``filtered_std``, given those
        so far; ``innovation`` and its expected size ``innovation_std`` (time, observed); ``log_likelihood`` (time).
        Particles also give their ``effective_size`` (time).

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
        variables=variables,
        dt=dt,
        scheme=scheme,
        dtype=dtype,
        seed=seed,
    )
    problem = Problem(model, record_of(obs), settings, threads, x0).within_record()
    return _posterior(smoother_for(problem), store).assign_attrs(lag=settings.lag)


def sample_past(problem: Problem, store: str | os.PathLike[str] | None) -> Past:
    smoother = smoother_for(problem)
    return Past(problem, _posterior(smoother, store), smoother.snapshot())


def _posterior(smoother: Smoother, store: str | os.PathLike[str] | None) -> xr.Dataset:
    """Take a new smoother through its record, and leave it at the last row."""
    try:
        result = _in_memory(smoother) if store is None else smooth_into_store(smoother, Path(store))
    except DivergenceError:
        # Data in the wrong units throw a nonlinear model so far out that it diverges, and no shorter step mends that.
        rows = smoother.problem.record.rows
        first_value = smoother.problem.with_rows(rows[: 1 + next(iter(rows.observed()), 0)])
        with suppress(DivergenceError):
            warn_of_misfit(_in_memory(smoother_for(first_value.with_settings(lag=0, trajectories=0))))
        raise
    warn_of_misfit(result)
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
        return labelled(smoother.assimilate(rows, report).by_name(), rows.labels, smoother.problem)
