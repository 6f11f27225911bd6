"""The whole method: smooth, learn, track and forecast."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import shown, whole
from bamcafe_ext._runtime.cluster import require_client
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.resources import resolve_threads
from bamcafe_ext.assimilation.diagnostics import warn_of_misfit
from bamcafe_ext.assimilation.methods import Past, sample_past
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.assimilation.store import stored_settings
from bamcafe_ext.data.steps import Steps, checked_step
from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.forecasting.network import Course, Network, learned_variables, require_network_code
from bamcafe_ext.forecasting.present import Present
from bamcafe_ext.forecasting.source import Issuer, Source
from bamcafe_ext.learning.plan import smoother_defaults
from bamcafe_ext.learning.recipe import Recipe, as_recipe
from bamcafe_ext.models.description import require_code
from bamcafe_ext.models.model import Model, structure_of
from bamcafe_ext.observing.observations import Observations, record_of
from bamcafe_ext.observing.record import Record
from bamcafe_ext.storage.archive import blaming, read_archive, require, write_archive

_MOST_LEADS = 100_000
_COMPONENTS = 50


@dataclass
class Fitted:
    """What a fitted forecaster holds. The other packages get it from `fitted_of`."""

    present: Present
    source: Source
    notes: dict[str, Any] = field(default_factory=dict)  # how the command line read the record; saved as JSON
    last_update: xr.Dataset | None = None  # like `Forecaster.posterior`, for the rows of the latest update


class Forecaster:
    """Learns to forecast a system from an imperfect model and a record.

    Parameters
    ----------
    model : Model
    leads : int or list of int
        In steps of the record. A number n stands for every lead up to n.
    variables : list of str, optional
        What to forecast. The default is the whole state, less a two-layer model's fast variables.
    recipe : "auto", "paper" or Recipe
    components : int
        The number of members that start a forecast.
    step : float or time span, optional
        The regular step of an uneven record, in the model's unit or as "6h". By default, the record's median step.
    seed, threads : int, optional
    **smoother_settings
        As in `smooth`. They win over the recipe's.

    Attributes
    ----------
    posterior : Dataset
        After `fit`, the result of `smooth`, with a row at each regular step too. It is not saved.
    history : Dataset
        After `fit`, ``training_loss`` and ``validation_loss`` over (network, epoch).
    recipe : Recipe
        After `fit`, with the choices that were made.

    Examples
    --------
    >>> from bamcafe_ext import models, simulate
    >>> model = models.RechargeOscillator()
    >>> truth = simulate(model, duration=200, save_every=1, start="2000-01-01", seed=0)
    >>> obs = Observations(truth.sel(variable=["T"]), error_std=0.1)
    >>> Forecaster(model, leads=3, recipe=Recipe(epochs=2), seed=0).fit(obs).forecast().mean().shape
    (3, 2)
    """

    def __init__(
        self,
        model: Model,
        leads: int | Sequence[int],
        *,
        variables: Sequence[str] | None = None,
        recipe: str | Recipe = "auto",
        components: int = _COMPONENTS,
        step: Any = None,
        seed: int | None = None,
        threads: int | None = None,
        **smoother_settings: Any,
    ) -> None:
        self.model, self.leads = model, _leads(leads)
        structure = structure_of(model)
        wanted = structure.forecast if variables is None else variables
        self.variables = [model.variables[index] for index in structure.indices(wanted)]
        self.recipe = self._given_recipe = as_recipe(recipe)
        self._x0, self._seed_was_given = smoother_settings.pop("x0", None), seed is not None
        self._step = checked_step(step)
        defaults = smoother_defaults(self.recipe, bool(structure.space.fields))
        settings = Settings.checked(model, seed=seed, **defaults | smoother_settings)
        if whole("components", components, 1) > settings.members and components != _COMPONENTS:
            raise ValueError(f"components is {components}, but there are {settings.members} members. Raise members.")
        self.components = min(int(components), settings.members)
        # The smoother keeps enough members both to train on and to start a forecast from.
        given = smoother_settings.get("trajectories")
        self._trained_on = None if given is None else whole("trajectories", given, 1)
        self._settings = dataclasses.replace(settings, trajectories=max(settings.trajectories, self.components))
        self._threads = None if threads is None else resolve_threads(threads)
        self.posterior: xr.Dataset | None = None
        self.history: xr.Dataset | None = None
        self._fitted: Fitted | None = None

    @property
    def seed(self) -> int:
        return self._settings.seed

    def __repr__(self) -> str:
        state = "fitted" if self._fitted else "not fitted"
        return f"<Forecaster of {type(self.model).__name__}, {len(self.leads)} leads up to {self.leads[-1]}, {state}>"

    def fit(self, obs: Observations, *, store: str | os.PathLike[str] | None = None, client: Any = None) -> Self:
        """Smooth the record, and train on the sampled trajectories.

        `store` is as in `smooth`: a finished store is reused, and is never loaded whole. A Dask `client` trains the
        networks side by side.
        """
        require_client(client)
        record = record_of(obs).require_values().up_to_last_value()
        problem, course = self._pose(record, store)
        past = sample_past(problem, store)  # 1. sample what may have happened
        source = Network.learned(past, course, self._trained_on, self.components, client)  # 2. learn from it
        present = Present.after(past, record, course.steps, course.variables, *course.reads)  # 3. keep the ensemble
        return self._keep(past, present, source)  # 4. forecast() issues the source's distribution from the present

    def forecast(self) -> Forecast:
        """The forecast over (lead, variable) from the latest observation."""
        fitted = fitted_of(self)
        issuer = Issuer(fitted.source, self.variables, starts=1)
        issuer.issue(0, fitted.present.start())
        return issuer.forecast(fitted.present, with_init=False)

    def update(self, obs: Observations) -> Self:
        """Assimilate the rows of `obs` after the last real value seen so far, with no retraining.

        `obs` may repeat the earlier record. Earlier values that were revised give a warning.
        """
        present = (fitted := fitted_of(self)).present
        if len(new := present.record.with_rows(present.later_rows(record_of(obs))).up_to_last_value().rows):
            present, posterior = present.moved_on(new)
            warn_of_misfit(posterior)
            self._fitted = dataclasses.replace(fitted, present=present, last_update=posterior)
        return self

    def hindcast(self, obs: Observations, starts: Any) -> Forecast:
        """Forecasts over (init, lead, variable), each from the observations up to its start alone.

        `obs` holds the later rows, and may hold the fitted ones too. `starts` are time labels, from the last row
        that the forecaster has seen onwards. The forecaster is unchanged.
        """
        present = (fitted := fitted_of(self)).present
        rows = present.filled(present.later_rows(record_of(obs)))
        counts = present.counts_of(starts, rows)
        issuer, order = Issuer(fitted.source, self.variables, len(counts)), np.argsort(counts)
        with progress("Hindcasting") as report:
            for number, start in zip(order, present.follow(rows, counts[order], report), strict=True):
                issuer.issue(number, start)
        return issuer.forecast(present)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which holds no pickle and no code. An earlier file is replaced only on success."""
        fitted = fitted_of(self)
        own = {"variables": self.variables, "components": self.components, "step": self._step, "notes": fitted.notes}
        write_archive(Path(path), own | {"present": fitted.present.state(), "source": fitted.source.state()}, self.seed)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, model: Any = None, network: Any = None, threads: int | None = None
    ) -> Self:
        """Read what `save` wrote. Pass a `Function` in again as `model`, and a recipe's own module as `network`."""
        state, threads = read_archive(path := Path(path)), None if threads is None else resolve_threads(threads)
        with blaming(path, but=(ValueError,)):
            require_code(state["present"]["model"], model)
            require_network_code(state["source"]["recipe"]["network"], network)
        with blaming(path, model, network), np.errstate(all="ignore"):
            present = Present.restored(state["present"], model, threads)
            source = Network.restored(state["source"], present, network)
            require(isinstance(state["variables"], list) and isinstance(state["notes"], dict), "variables or notes")
            given: dict[str, Any] = vars(present.problem.settings) | {"recipe": source.recipe, "threads": threads}
            given |= {name: state[name] for name in ("variables", "components", "step")}
            self = cls(present.problem.model, source.leads, **given)
            self._fitted, self.history = Fitted(present, source, state["notes"]), source.history
            # What cannot forecast or be updated is refused now.
            self.forecast()
            present.smoother()
        return self

    def _pose(self, record: Record, store: str | os.PathLike[str] | None) -> tuple[Problem, Course]:
        """What to smooth, with a row at each regular step, and what to learn from it."""
        problem = Problem(self.model, record, self._settings, self._threads, self._x0)
        steps = Steps.of(record.rows.labels, record.clock, problem.clock.unit, self._step)
        names = learned_variables(problem, self.variables)
        problem = problem.with_rows(steps.fill(record.rows)).with_settings(variables=names).within_record()
        # A store that `smooth` made may hold more than is needed, and has its own seed.
        if store is not None and (found := stored_settings(Path(store))):
            problem = problem.with_settings(
                variables=found["variables"] if set(names) <= set(found["variables"]) else names,
                trajectories=max(found["trajectories"], self._trained_on or 0, self.components),
                seed=self.seed if self._seed_was_given else found["seed"],
            )
        return problem, Course.of(problem, record, steps, names, self.leads, self._given_recipe)

    def _keep(self, past: Past, present: Present, source: Network) -> Self:
        self._fitted, self.history, self.recipe = Fitted(present, source), source.history, source.recipe
        self._settings = dataclasses.replace(self._settings, seed=past.problem.settings.seed)
        self.posterior = past.posterior.isel(member=slice(self._trained_on))
        return self


def fitted_of(forecaster: Any) -> Fitted:
    if not isinstance(forecaster, Forecaster):
        raise TypeError(f"forecaster is a {type(forecaster).__name__}. Give a fitted Forecaster.")
    if forecaster._fitted is None:
        raise ValueError("This forecaster is not fitted. Call fit(obs) first.")
    return forecaster._fitted


def settings_of(forecaster: Forecaster) -> Settings:
    return forecaster._settings


def _leads(leads: Any) -> list[int]:
    if isinstance(leads, Integral) or not hasattr(leads, "__iter__") or isinstance(leads, str):
        return list(range(1, whole("leads", leads, 1, _MOST_LEADS) + 1))
    chosen = sorted({whole("Each lead", lead, 1, _MOST_LEADS) for lead in np.asarray(leads, object).ravel()})
    if not chosen:
        raise ValueError(f"leads is {shown(leads)}. Give a number of steps, or a list of at least one lead.")
    return chosen
