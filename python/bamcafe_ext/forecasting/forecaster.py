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

from bamcafe_ext._runtime.arguments import choice, shown, whole
from bamcafe_ext._runtime.cluster import require_client
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.resources import resolve_threads
from bamcafe_ext.assimilation.methods import Past, sample_past
from bamcafe_ext.assimilation.problem import Problem, Settings
from bamcafe_ext.assimilation.store import stored_settings
from bamcafe_ext.data.inputs import scenarios
from bamcafe_ext.data.steps import Steps, checked_step
from bamcafe_ext.forecasting.blend import KINDS
from bamcafe_ext.forecasting.course import Course, Request, learned_variables
from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.forecasting.network import require_network_code
from bamcafe_ext.forecasting.present import Present
from bamcafe_ext.forecasting.source import PARTS, Issuer, Source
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
        What to forecast. The default is the whole state, less a two-layer model's fast variables, and each column
        that has a law. Definitions can be named too.
    source : "blend", "network", "physics" or "autoregression", optional
        By default the blend of the other three, or the network under the paper's recipe.
    recipe : "auto", "paper" or Recipe
    components : int
        The number of members that start the network's forecast. On a grid, it starts from their mean and spread.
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
        After `fit`, ``training_loss`` and ``validation_loss`` over (network, epoch), if a network was trained.
    weights : DataArray (source, lead, variable)
        After `fit`, each source's share in the forecast.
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
        source: str | None = None,
        recipe: str | Recipe = "auto",
        components: int = _COMPONENTS,
        step: Any = None,
        seed: int | None = None,
        threads: int | None = None,
        **smoother_settings: Any,
    ) -> None:
        self.model, self.leads = model, _leads(leads)
        structure = structure_of(model)
        self.variables = structure.named(structure.usual if variables is None else variables)
        self.recipe = self._given_recipe = as_recipe(recipe)
        usual = "network" if self.recipe.base == "paper" else "blend"
        self.source = choice("source", usual if source is None else source, tuple(KINDS))
        self._x0, self._seed_was_given = smoother_settings.pop("x0", None), seed is not None
        self._step = checked_step(step)
        self._given = smoother_defaults(self.recipe, bool(structure.space.fields)) | smoother_settings
        self._given_components, given = whole("components", components, 1), smoother_settings.get("trajectories")
        self._settings, self.components = self._settled(None, {}, seed)
        self._trained_on = None if given is None else whole("trajectories", given, 1)
        self._threads = None if threads is None else resolve_threads(threads)
        self.posterior: xr.Dataset | None = None
        self._fitted: Fitted | None = None

    @property
    def seed(self) -> int:
        return self._settings.seed

    @property
    def history(self) -> xr.Dataset | None:
        return self._fitted.source.history if self._fitted else None

    @property
    def weights(self) -> xr.DataArray | None:
        if self._fitted is None:
            return None
        labels = {"source": list(PARTS), "lead": self.leads, "variable": self.variables}
        return xr.DataArray(self._fitted.source.weights(self.variables), labels, name="weights")

    def __repr__(self) -> str:
        state = "fitted" if self._fitted else "not fitted"
        return f"<Forecaster of {type(self.model).__name__}, {len(self.leads)} leads up to {self.leads[-1]}, {state}>"

    def fit(self, obs: Observations, *, store: str | os.PathLike[str] | None = None, client: Any = None) -> Self:
        """Smooth the record, learn from the sampled trajectories, and weigh the sources.

        `store` is as in `smooth`: a finished store is reused, and is never loaded whole. A Dask `client` trains the
        networks side by side.
        """
        require_client(client)
        record = record_of(obs).require_values().up_to_last_value()
        problem, course = self._pose(record, store)
        past = sample_past(problem, store)  # 1. sample what may have happened
        source = KINDS[course.request.source].learned(past, course, client)  # 2. learn from it
        present = Present.after(past, record, course.steps, course.variables, *course.reads)  # 3. keep the ensemble
        return self._keep(past, course, Fitted(present, source))  # 4. forecast() issues from the present

    def forecast(self, inputs: Any = None) -> Forecast:
        """The forecast over (lead, variable) from the latest observation.

        `inputs` is a table by time that replaces the model's inputs after that observation. With a ``member``
        dimension, it holds equally likely scenarios.
        """
        present = (fitted := fitted_of(self)).present
        presents = [present] if inputs is None else [present.supposing(table) for table in scenarios(inputs)]
        issuer = Issuer(fitted.source, self.variables, starts=1)
        issuer.issue(0, *(each.start() for each in presents))
        return issuer.forecast(present, with_init=False)

    def update(self, obs: Observations) -> Self:
        """Assimilate the rows of `obs` after the last real value seen so far, with no retraining.

        `obs` may repeat the earlier record. A value in the last 16 rows that is late or revised is assimilated too, and
        an older one gives a warning. Its inputs for later times replace those known so far.
        """
        fitted, record = fitted_of(self), record_of(obs)
        present, posterior = fitted.present.knowing(record).updated(record)
        self._fitted = dataclasses.replace(fitted, present=present, last_update=posterior or fitted.last_update)
        return self

    def hindcast(self, obs: Observations, starts: Any) -> Forecast:
        """Forecasts over (init, lead, variable), each from the observations up to its start alone.

        `obs` holds the later rows, and may hold the fitted ones too. `starts` are time labels, from the last row
        that the forecaster has seen onwards. The forecaster is unchanged.
        """
        present = (fitted := fitted_of(self)).present.knowing(record_of(obs))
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
        own["asked"] = {"source": self.source, "recipe": vars(self._given_recipe) | {"network": None}}
        write_archive(Path(path), own | {"present": fitted.present.state(), "source": fitted.source.state()}, self.seed)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, model: Any = None, network: Any = None, threads: int | None = None
    ) -> Self:
        """Read what `save` wrote. Pass a `Function` in again as `model`, and a recipe's own module as `network`."""
        state, threads = read_archive(path := Path(path)), None if threads is None else resolve_threads(threads)
        with blaming(path, but=(ValueError,)):
            require_code(state["present"]["model"], model)
            require_network_code(state["source"], network)
        with blaming(path, model, network), np.errstate(all="ignore"):
            present = Present.restored(state["present"], model, threads)
            source = KINDS[state["source"]["kind"]].restored(state["source"], present, network)
            require(isinstance(state["variables"], list) and isinstance(state["notes"], dict), "variables or notes")
            given: dict[str, Any] = vars(present.problem.settings) | {
                "threads": threads,
                "source": state["asked"]["source"],
            }
            given["recipe"] = Recipe(**state["asked"]["recipe"] | {"network": network})
            given |= {name: state[name] for name in ("variables", "components", "step")}
            self = cls(present.problem.model, source.leads, **given)
            self._fitted, self.recipe = Fitted(present, source, state["notes"]), source.recipe or self.recipe
            require(self.leads == source.leads, "the leads")
            # What cannot forecast or be updated is refused now.
            (issuer := Issuer(source, self.variables, starts=1)).issue(0, present.start().holding_inputs())
            issuer.forecast(present)
            present.smoother(), present.smoother(present.earlier)
        return self

    def _settled(self, record: Record | None, stored: dict[str, Any], seed: int | None) -> tuple[Settings, int]:
        """The smoother's settings, with enough trajectories to train on and start from; and how many components."""
        settings = Settings.checked(self.model, record, stored, seed=seed, **self._given)
        if (wanted := self._given_components) > settings.members and wanted != _COMPONENTS:
            raise ValueError(f"components is {wanted}, but there are {settings.members} members. Raise members.")
        components = min(wanted, settings.members)
        if wanted == _COMPONENTS and len(structure_of(self.model).space.shape) == 2:
            components = min(components, max(settings.trajectories, 1))  # a large grid has room for few
        least = max(components, self._given.get("trajectories") or 0)
        return dataclasses.replace(
            settings, trajectories=max(stored.get("trajectories", settings.trajectories), least)
        ), components

    def _pose(self, record: Record, store: str | os.PathLike[str] | None) -> tuple[Problem, Course]:
        """What to smooth, with a row at each regular step, and what to learn from it."""
        # A store that `smooth` made may hold more than is needed, and has its own seed.
        stored = {} if store is None else stored_settings(Path(store))
        settings, components = self._settled(record, stored, None if stored and not self._seed_was_given else self.seed)
        problem = Problem(self.model, record, settings, self._threads, self._x0)
        steps = Steps.of(record.rows.labels, record.clock, problem.clock.unit, self._step)
        names = learned_variables(problem, self.variables)
        kept = stored["variables"] if set(names) <= set(stored.get("variables", ())) else names
        problem = dataclasses.replace(problem, steps=steps).with_rows(steps.fill(record.rows))
        problem = problem.with_settings(variables=kept).within_record()
        request = Request(self.source, self.leads, self.variables, self._given_recipe, components, self._trained_on)
        return problem, Course.of(problem, record, steps, names, request)

    def _keep(self, past: Past, course: Course, fitted: Fitted) -> Self:
        self._fitted, self.recipe = fitted, fitted.source.recipe or self._given_recipe
        self._settings, self.components = past.problem.settings, course.request.components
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
