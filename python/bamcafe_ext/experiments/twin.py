"""A twin experiment: forecast a known truth with several systems, and keep what the figures need of each.

A system's trial has the scores of `verify`, and two sets of draws from its forecasts: ``case`` (lead, draw,
case_variable) from one start, and ``probes`` (init, probed_lead, member, variable) from many.
"""

import dataclasses
import time
import zlib
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext._runtime.arguments import whole
from bamcafe_ext._runtime.cluster import require_client
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.learning.recipe import as_recipe
from bamcafe_ext.models.model import Model
from bamcafe_ext.report.twins.results import Setup, TwinResults
from bamcafe_ext.verification import score_starts, summarize

Leads = int | Sequence[int] | None

_SMOOTHER = {"method": "sqrt", "inflation": 1.0}  # the experiments test the paper's claims, so nothing adapts
_SPIN_UP_ROWS = 200  # the filter forgets its start within a few decorrelation times, each about 15 rows
_BATCH_VALUES = 1 << 26  # 270 MB in single precision
_KEPT_RESIDUALS = 1000


class Twin(TwinResults):
    """Makes the truth and the observations. Each ``add_`` method then runs one system, as one of the `stages`."""

    def __init__(
        self,
        setup: Setup,
        seed: int | None,
        recipe: str | bc.Recipe = "auto",
        leads: Leads = None,
        client: Any = None,
        stages: Stages | None = None,
    ) -> None:
        seed, leads = resolve_seed(seed), checked_leads(leads, setup.longest_lead)
        recipe = dataclasses.replace(as_recipe(recipe), **setup.recipe_changes)
        self.client, self.stages = require_client(client), Stages() if stages is None else stages
        self.seconds = self.stages.seconds
        super().__init__(setup, self.stages.dataset("truth", lambda: make_record(setup, seed)), seed, leads, recipe)

    def add_true_start(self, name: str) -> None:
        """The perfect model's ensemble, from the true state."""
        states = self.truth.sel(time=self.starts).values[:, None]
        states = np.broadcast_to(states, (len(states), self.setup.members, states.shape[-1]))
        self._add(name, lambda seed: self._ensemble_trial(self.setup.perfect, states, seed))

    def add_model(self, name: str, model: Model, **smoother: Any) -> None:
        """A model's own ensemble, from its own filter."""
        obs = self.observations(first=self.setup.training_rows - _SPIN_UP_ROWS)
        settings: dict[str, Any] = {"members": self.setup.members, "trajectories": self.setup.members}
        settings |= _SMOOTHER | smoother

        def trial(seed: int) -> xr.Dataset:
            states = bc.smooth(model, obs, lag=0, seed=seed, **settings)["filtered_samples"].sel(time=self.starts)
            return self._ensemble_trial(model, states.values, seed)

        self._add(name, trial)

    def add_forecaster(self, name: str, model: Model, recipe: bc.Recipe | None = None, **smoother: Any) -> None:
        """The paper's method, with `model` as its prior: the network alone, fitted on the training observations."""
        settings: dict[str, Any] = {"members": self.setup.members, "variables": self.setup.variables}
        settings |= _SMOOTHER | smoother
        recipe = dataclasses.replace(recipe or self.recipe, pretrain=bool((recipe or self.recipe).pretrain))
        forecaster = bc.Forecaster(model, self.leads, source="network", recipe=recipe, seed=self.seed, **settings)
        self._add(name, lambda seed: self._forecaster_trial(forecaster, seed))

    def free_run(self, name: str, model: Model, members: int = 1) -> xr.DataArray:
        """A run as long as the truth, and independent of it."""

        def compute() -> xr.Dataset:
            sizes: dict[str, Any] = {"duration": self.setup.duration, "save_every": self.setup.step, "members": members}
            return bc.simulate(model, **sizes, dtype="float32", seed=seed_for(self.seed, f"free {name}")).to_dataset()

        self.climates[name] = self.stages.dataset(f"free run of {name}", compute)["state"]
        return self.climates[name]

    def calibrate(self, model: Model, parameters: Sequence[str], rows: int, **settings: Any) -> pd.DataFrame:
        """The table of `calibrate`, from the last `rows` observations of the training period."""

        def compute() -> xr.Dataset:
            obs = self.observations(self.setup.training_rows - rows + 1, self.setup.training_rows)
            fit = bc.calibrate(model, obs, parameters, seed=self.seed, client=self.client, **settings)
            return xr.Dataset.from_dataframe(fit.table)

        return self.stages.dataset("calibration", compute).to_dataframe()

    def _add(self, name: str, trial: Callable[[int], xr.Dataset]) -> None:
        self.trials[name] = self.stages.dataset(name, lambda: trial(seed_for(self.seed, name)))

    def _ensemble_trial(self, model: Model, states: np.ndarray, seed: int) -> xr.Dataset:
        """Run `model` from `states` (start, member, variable), a batch of starts at a time."""
        setup, starts = self.setup, self.starts
        size = max(1, _BATCH_VALUES // (max(self.leads) * setup.members * len(setup.variables)))
        scores, probes = [], []
        with progress("Forecasting") as report:
            for first in range(0, len(starts), size):
                these = slice(first, first + size)
                ensemble = self._ensemble(model, states[these], starts[these], seed_for(seed, f"batch {first}"))
                scores.append(score_starts(ensemble, self.truth))
                ensemble = ensemble.sel(lead=self.probed_leads)
                probes.append(ensemble.isel(init=np.isin(starts[these], self.probed_starts)))
                report(min(1, (first + size) / len(starts)))
        state = states[setup.case_start]
        repeated = state[None, np.arange(setup.case_members) % len(state)]
        started = time.perf_counter()
        case = self._ensemble(model, repeated, np.array([self.case_time]), seed_for(seed, "case"))
        seconds = time.perf_counter() - started
        trial = self._trial(summarize(xr.concat(scores, "init")), case, xr.concat(probes, "init"))
        return trial.assign_attrs(case_seconds=seconds)

    def _forecaster_trial(self, forecaster: bc.Forecaster, seed: int) -> xr.Dataset:
        """Fit on the training period, and hindcast. The result also describes the fit and the mixture's parts."""
        setup, started = self.setup, time.perf_counter()
        forecaster.fit(self.observations(last=setup.training_rows), client=self.client)
        fitted = time.perf_counter()
        forecast = forecaster.hindcast(self.observations(first=setup.training_rows + 1), self.starts)
        seconds = {"fit_seconds": fitted - started, "hindcast_seconds": time.perf_counter() - fitted}

        case = _part(forecast, init=[self.case_time], variable=list(setup.case_variables))
        probes = _part(forecast, init=self.probed_starts, lead=self.probed_leads)
        draws = case.sample(setup.case_members, seed_for(seed, "case")), probes.sample(setup.members, seed)
        trial = self._trial(bc.verify(forecast, self.truth), *draws)
        parts = [trial, *_anatomy(forecaster, forecast, case)]
        merged = xr.merge(parts, join="exact", compat="no_conflicts", combine_attrs="drop")
        return merged.assign_attrs(seconds, recipe=forecast.attrs["recipe"])

    def _ensemble(self, model: Model, states: np.ndarray, starts: np.ndarray, seed: int) -> xr.DataArray:
        """The models do not depend on the time, so all the starts run as one ensemble."""
        step, leads, variables = self.setup.step, np.array(self.leads), list(self.setup.variables)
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

    def _trial(self, scores: xr.Dataset, case: xr.DataArray, probes: xr.DataArray) -> xr.Dataset:
        case = case.sel(variable=list(self.setup.case_variables)).isel(init=0, drop=True).drop_vars("valid_time")
        return scores.assign(
            case=case.rename(member="draw", variable="case_variable").astype(np.float32),
            probes=probes.drop_vars("valid_time").rename(lead="probed_lead").astype(np.float32),
        ).drop_attrs()


def checked_leads(leads: Any, longest: int) -> list[int]:
    if leads is None or isinstance(leads, Integral | str) or not hasattr(leads, "__iter__"):
        return list(range(1, (longest if leads is None else whole("leads", leads, 1, longest)) + 1))
    if not (chosen := sorted({whole("Each lead", lead, 1, longest) for lead in leads})):
        raise ValueError(f"leads is empty. Give at least one lead from 1 to {longest}.")
    return chosen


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


def _part(forecast: bc.Forecast, init: Any, **labels: Any) -> bc.Forecast:
    scale = None if forecast.scale is None else forecast.scale.sel(init=init, **labels)
    return bc.Forecast(forecast.components.sel(init=init, **labels), forecast.residuals.sel(labels), scale)


def _anatomy(forecaster: bc.Forecaster, forecast: bc.Forecast, case: bc.Forecast) -> list[xr.Dataset]:
    """The spread within and between the components, the parts of the `case`, one sampled path, and the losses."""
    growth = 1 if forecast.scale is None else (forecast.scale**2).mean(["init", "member"])
    within = (forecast.residuals**2).mean("residual") * growth
    between = forecast.components.var("member", skipna=False).mean("init")
    spreads = xr.Dataset({"validation_error": within**0.5, "component_spread": between**0.5})

    every = -(-len(case.residuals) // _KEPT_RESIDUALS)
    scale = xr.ones_like(case.components) if case.scale is None else case.scale
    parts = xr.Dataset({"components": case.components, "scale": scale, "residuals": case.residuals[::every]})
    parts = parts.isel(init=0, drop=True).drop_vars("valid_time").rename(member="component", variable="case_variable")

    posterior, history = forecaster.posterior, forecaster.history
    assert posterior is not None and history is not None
    kept = posterior[["smoothed_mean", "smoothed_std", "filtered_mean", "innovation", "innovation_std"]]
    return [spreads, parts, kept.assign(path=posterior["samples"].isel(member=0).copy()), history]
