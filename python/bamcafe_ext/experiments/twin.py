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
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.experiments.trials import ensemble_trial, filtered_starts, forecaster_trial, make_record, seed_for
from bamcafe_ext.learning.recipe import as_recipe
from bamcafe_ext.models.model import Model
from bamcafe_ext.report.twins.results import Setup, TwinResults, World

__all__ = ["Leads", "Setup", "Stages", "Twin"]

Leads = int | Sequence[int] | None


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
        seed, leads = resolve_seed(seed), _leads(leads, setup.longest_lead)
        recipe = dataclasses.replace(as_recipe(recipe), **setup.recipe_changes)
        self.client, self.stages = require_client(client), Stages() if stages is None else stages
        world = World(setup, self.stages.dataset("truth", lambda: make_record(setup, seed)), leads)
        super().__init__(setup, world, seed, leads, recipe, self.stages.seconds)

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


def _leads(leads: Any, longest: int) -> list[int]:
    if leads is None or isinstance(leads, Integral | str) or not hasattr(leads, "__iter__"):
        return list(range(1, (longest if leads is None else whole("leads", leads, 1, longest)) + 1))
    if not (chosen := sorted({whole("Each lead", lead, 1, longest) for lead in leads})):
        raise ValueError(f"leads is empty. Give at least one lead from 1 to {longest}.")
    return chosen
