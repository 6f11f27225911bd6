"""A twin experiment: forecast a known truth with several systems, and keep what each gave."""

import dataclasses
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext._runtime.arguments import whole
from bamcafe_ext._runtime.cluster import require_client
from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.experiments.trials import ensemble_trial, filtered_starts, forecaster_trial
from bamcafe_ext.experiments.world import Setup, World, make_record, seed_for
from bamcafe_ext.learning.recipe import as_recipe
from bamcafe_ext.models.model import Model

__all__ = ["Leads", "Setup", "Stages", "Twin"]

Leads = int | Sequence[int] | None

_SCORES = ["rmse", "corr", "crps", "spread", "coverage90", "count"]


class Twin:
    """Makes the truth and the observations. Each ``add_`` method then runs one system, as one of the `stages`.

    Attributes
    ----------
    trials : dict
        Each system's scores and draws, by name.
    climates : dict
        Each free run (time, member, variable), by name.
    """

    def __init__(
        self,
        setup: Setup,
        seed: int | None,
        recipe: str | bc.Recipe = "auto",
        leads: Leads = None,
        client: Any = None,
        stages: Stages | None = None,
    ) -> None:
        self.setup, self.seed, self.leads = setup, resolve_seed(seed), _leads(leads, setup.longest_lead)
        self.recipe = dataclasses.replace(as_recipe(recipe), **setup.recipe_changes)
        self.client, self.stages = require_client(client), Stages() if stages is None else stages
        self.world = World(setup, self.stages.dataset("truth", lambda: make_record(setup, self.seed)), self.leads)
        self.trials: dict[str, xr.Dataset] = {}
        self.climates: dict[str, xr.DataArray] = {}

    def add_true_start(self, name: str) -> None:
        """The perfect model's ensemble, from the true state."""
        states = self.world.truth.sel(time=self.world.starts).values[:, None]
        states = np.broadcast_to(states, (len(states), self.setup.members, states.shape[-1]))
        seed = seed_for(self.seed, name)
        self.trials[name] = self.stages.dataset(
            name, lambda: ensemble_trial(self.world, self.setup.perfect, states, seed)
        )

    def add_model(self, name: str, model: Model, **smoother: Any) -> None:
        """A model's own ensemble, from its own filter."""
        seed = seed_for(self.seed, name)
        self.trials[name] = self.stages.dataset(
            name, lambda: ensemble_trial(self.world, model, filtered_starts(self.world, model, seed, smoother), seed)
        )

    def add_forecaster(self, name: str, model: Model, recipe: bc.Recipe | None = None, **smoother: Any) -> None:
        """BAMCAFE with `model` as its prior. It is fitted on the observations of the training period alone."""
        settings: dict[str, Any] = {"members": self.setup.members, "variables": self.setup.variables} | smoother
        forecaster = bc.Forecaster(model, self.leads, recipe=recipe or self.recipe, seed=self.seed, **settings)
        self.trials[name] = self.stages.dataset(
            name, lambda: forecaster_trial(self.world, forecaster, seed_for(self.seed, name), self.client)
        )

    def free_run(self, name: str, model: Model, members: int = 1) -> xr.DataArray:
        """A run as long as the truth, and independent of it."""

        def compute() -> xr.Dataset:
            sizes: dict[str, Any] = {"duration": self.setup.duration, "save_every": self.setup.step, "members": members}
            return bc.simulate(model, **sizes, dtype="float32", seed=seed_for(self.seed, f"free {name}")).to_dataset()

        self.climates[name] = self.stages.dataset(f"free run of {name}", compute)["state"]
        return self.climates[name]

    def calibrate(
        self, model: Model, parameters: Sequence[str], rows: int, members: int, **settings: Any
    ) -> pd.DataFrame:
        """The table of `calibrate`, from the last `rows` observations of the training period."""

        def compute() -> xr.Dataset:
            obs = self.world.observations(self.setup.training_rows - rows + 1, self.setup.training_rows)
            fit = bc.calibrate(model, obs, parameters, members=members, seed=self.seed, client=self.client, **settings)
            return xr.Dataset.from_dataframe(fit.table)

        return self.stages.dataset("calibration", compute).to_dataframe()

    def scores(self) -> xr.Dataset:
        """The scores over (system, lead, variable)."""
        scores = xr.concat([trial[_SCORES] for trial in self.trials.values()], "system", combine_attrs="drop")
        sizes = {
            name: value for name, value in vars(self.setup).items() if name not in ("name", "perfect", "variables")
        }
        return scores.assign_coords(system=list(self.trials)).assign_attrs(
            attributes(
                experiment=self.setup.name,
                seed=self.seed,
                recipe=self.recipe.base,
                model=repr(self.setup.perfect),
                starts=len(self.world.starts),
                **sizes,
            )
        )

    def case(self, name: str) -> xr.DataArray:
        """Draws (lead, member, variable) from a system's forecast at the start that is shown in detail."""
        draws = self.trials[name]["case"].rename(draw="member", case_variable="variable")
        return draws.assign_coords(valid_time=self.world.case + self.setup.step * draws["lead"])

    def probes(self, name: str) -> xr.DataArray:
        """Draws (init, lead, member, variable) from a system's forecasts at some of the starts and leads."""
        return self.trials[name]["probes"].rename(probed_lead="lead")

    def posterior(self, name: str) -> xr.Dataset:
        """A forecaster's result of `smooth`, with one sampled path."""
        posterior = self.trials[name].drop_dims(["lead", "init", "network"])
        posterior = posterior.drop_dims(["case_variable", "probed_lead"])
        return posterior.drop_vars("path").assign(samples=posterior["path"].expand_dims("member", axis=1))

    @property
    def forecasters(self) -> list[str]:
        return [name for name, trial in self.trials.items() if "path" in trial]


def _leads(leads: Any, longest: int) -> list[int]:
    if leads is None or isinstance(leads, Integral | str) or not hasattr(leads, "__iter__"):
        return list(range(1, (longest if leads is None else whole("leads", leads, 1, longest)) + 1))
    if not (chosen := sorted({whole("Each lead", lead, 1, longest) for lead in leads})):
        raise ValueError(f"leads is empty. Give at least one lead from 1 to {longest}.")
    return chosen
