"""A twin's record, and each system's forecasts of it, boiled down to a Dataset that holds all that the figures need.

Every trial has the scores of `verify`, and two sets of draws from its forecasts: ``case`` (lead, draw, case_variable)
from one start, and ``probes`` (init, probed_lead, member, variable) from many.
"""

import time
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext.models.model import Model
from bamcafe_ext.report.twins.results import Setup, World
from bamcafe_ext.verification import score_starts, summarize

_SPIN_UP_ROWS = 200  # the filter forgets its start within a few decorrelation times, each about 15 rows
_BATCH_VALUES = 1 << 26  # 270 MB in single precision
_KEPT_RESIDUALS = 1000


def seed_for(seed: int, purpose: str) -> int:
    """A seed of its own for each run, so that no forecast shares the truth's noise."""
    return int(np.random.default_rng([seed, zlib.crc32(purpose.encode())]).integers(2**63))


def make_record(setup: Setup, seed: int) -> xr.Dataset:
    """The ``truth`` from time 0, and the ``observations`` of it."""
    run = bc.simulate(setup.perfect, duration=setup.duration, save_every=setup.step, seed=seed_for(seed, "truth"))
    truth = run.isel(member=0).drop_attrs()
    exact = truth.sel(variable=list(setup.observed)).rename(variable="observed")
    errors = np.random.default_rng(seed_for(seed, "errors")).normal(0, setup.error_std, exact.shape)
    return xr.Dataset({"truth": truth, "observations": exact + errors})


def filtered_starts(world: World, model: Model, seed: int, settings: Mapping[str, Any]) -> np.ndarray:
    """The filter's ensemble (start, member, variable), given the observations up to each start."""
    setup = world.setup
    obs = world.observations(first=setup.training_rows - _SPIN_UP_ROWS)
    members: dict[str, Any] = {"members": setup.members, "trajectories": setup.members}
    posterior = bc.smooth(model, obs, lag=0, seed=seed, **members | dict(settings))
    return posterior["filtered_samples"].sel(time=world.starts).values


def ensemble_trial(world: World, model: Model, states: np.ndarray, seed: int) -> xr.Dataset:
    """Run `model` from `states` (start, member, variable), a batch of starts at a time."""
    setup, starts = world.setup, world.starts
    size = max(1, _BATCH_VALUES // (max(world.leads) * setup.members * len(setup.variables)))
    scores, probes = [], []
    with progress("Forecasting") as report:
        for first in range(0, len(starts), size):
            these = slice(first, first + size)
            ensemble = _ensemble(world, model, states[these], starts[these], seed_for(seed, f"batch {first}"))
            scores.append(score_starts(ensemble, world.truth))
            ensemble = ensemble.sel(lead=world.probed_leads)
            probes.append(ensemble.isel(init=np.isin(starts[these], world.probed_starts)))
            report(min(1, (first + size) / len(starts)))
    state = states[setup.case_start]
    repeated = state[None, np.arange(setup.case_members) % len(state)]
    started = time.perf_counter()
    case = _ensemble(world, model, repeated, np.array([world.case]), seed_for(seed, "case"))
    seconds = time.perf_counter() - started
    trial = _trial(world, summarize(xr.concat(scores, "init")), case, xr.concat(probes, "init"))
    return trial.assign_attrs(case_seconds=seconds)


def forecaster_trial(world: World, forecaster: bc.Forecaster, seed: int, client: Any) -> xr.Dataset:
    """Fit on the training period, and hindcast. The result also describes the fit and the mixture's parts."""
    setup, started = world.setup, time.perf_counter()
    forecaster.fit(world.observations(last=setup.training_rows), client=client)
    fitted = time.perf_counter()
    forecast = forecaster.hindcast(world.observations(first=setup.training_rows + 1), world.starts)
    seconds = {"fit_seconds": fitted - started, "hindcast_seconds": time.perf_counter() - fitted}

    case = _part(forecast, init=[world.case], variable=list(setup.case_variables))
    probes = _part(forecast, init=world.probed_starts, lead=world.probed_leads)
    draws = case.sample(setup.case_members, seed_for(seed, "case")), probes.sample(setup.members, seed)
    trial = _trial(world, bc.verify(forecast, world.truth), *draws)
    parts = [trial, _spreads(forecast), _case_parts(case), _fit(forecaster)]
    merged = xr.merge(parts, join="exact", compat="no_conflicts", combine_attrs="drop")
    return merged.assign_attrs(seconds, recipe=forecast.attrs["recipe"])


def _ensemble(world: World, model: Model, states: np.ndarray, starts: np.ndarray, seed: int) -> xr.DataArray:
    """The models do not depend on the time, so all the starts run as one ensemble."""
    step, leads, variables = world.setup.step, np.array(world.leads), list(world.setup.variables)
    x0 = states.reshape(-1, states.shape[-1])
    paths = bc.simulate(
        model, x0, duration=step * leads[-1], save_every=step, variables=variables, dtype="float32", seed=seed
    ).values
    paths = paths[1:] if len(leads) == leads[-1] else paths[leads]
    valid_time = (("init", "lead"), starts[:, None] + step * leads)
    return xr.DataArray(
        paths.reshape(len(leads), *states.shape[:2], len(variables)).swapaxes(0, 1),
        {"init": starts, "lead": leads, "variable": variables, "valid_time": valid_time},
        ("init", "lead", "member", "variable"),
    )


def _trial(world: World, scores: xr.Dataset, case: xr.DataArray, probes: xr.DataArray) -> xr.Dataset:
    case = case.sel(variable=list(world.setup.case_variables)).isel(init=0, drop=True).drop_vars("valid_time")
    return scores.assign(
        case=case.rename(member="draw", variable="case_variable").astype(np.float32),
        probes=probes.drop_vars("valid_time").rename(lead="probed_lead").astype(np.float32),
    ).drop_attrs()


def _part(forecast: bc.Forecast, init: Any, **labels: Any) -> bc.Forecast:
    scale = None if forecast.scale is None else forecast.scale.sel(init=init, **labels)
    return bc.Forecast(forecast.components.sel(init=init, **labels), forecast.residuals.sel(labels), scale)


def _spreads(forecast: bc.Forecast) -> xr.Dataset:
    """The two sources of the spread (lead, variable): within a component, and between the components."""
    scale = 1 if forecast.scale is None else (forecast.scale**2).mean(["init", "member"])
    within = (forecast.residuals**2).mean("residual") * scale
    between = forecast.components.var("member", skipna=False).mean("init")
    return xr.Dataset({"validation_error": within**0.5, "component_spread": between**0.5})


def _case_parts(case: bc.Forecast) -> xr.Dataset:
    every = -(-len(case.residuals) // _KEPT_RESIDUALS)
    scale = xr.ones_like(case.components) if case.scale is None else case.scale
    parts = xr.Dataset({"components": case.components, "scale": scale, "residuals": case.residuals[::every]})
    return parts.isel(init=0, drop=True).drop_vars("valid_time").rename(member="component", variable="case_variable")


def _fit(forecaster: bc.Forecaster) -> xr.Dataset:
    """The losses, and the smoother's result with one of its paths."""
    posterior, history = forecaster.posterior, forecaster.history
    assert posterior is not None and history is not None
    kept = posterior[["smoothed_mean", "smoothed_std", "filtered_mean", "innovation", "innovation_std"]]
    return kept.assign(path=posterior["samples"].isel(member=0).copy(), **history.data_vars)  # type: ignore[arg-type]
