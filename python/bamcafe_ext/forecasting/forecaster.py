"""The whole method: smooth, learn, track and forecast."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import shown, whole
from bamcafe_ext._runtime.cluster import require_client
from bamcafe_ext._runtime.progress import Report, progress
from bamcafe_ext._runtime.resources import resolve_threads
from bamcafe_ext.assimilation import posterior
from bamcafe_ext.assimilation.diagnostics import warn_of_misfit
from bamcafe_ext.assimilation.settings import Settings
from bamcafe_ext.assimilation.smoother import Smoother, within_record
from bamcafe_ext.assimilation.smoothing import smooth_record
from bamcafe_ext.assimilation.store import stored_settings
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.grid import Grid, checked_step
from bamcafe_ext.data.observations import Observations, Rows, require_observations
from bamcafe_ext.forecasting.forecast import Forecast
from bamcafe_ext.forecasting.issuing import Issuer, rows_of_starts
from bamcafe_ext.forecasting.saved import Saved, blaming, read_saved, write_saved
from bamcafe_ext.forecasting.tracker import Recent, Tracker, first_needed, up_to_last_value
from bamcafe_ext.forecasting.variables import learned_variables, observed_share
from bamcafe_ext.learning.examples import gather
from bamcafe_ext.learning.plan import Problem, make_plan, smoother_defaults
from bamcafe_ext.learning.recipe import Recipe, as_recipe
from bamcafe_ext.models.model import Model, require_model

if TYPE_CHECKING:
    from bamcafe_ext.learning.predictor import Predictor

_MOST_LEADS = 100_000
_COMPONENTS = 50
_BYTES_AT_ONCE = 16 << 20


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
        self.model, self.leads = require_model(model), _leads(leads)
        wanted = model._structure.forecast if variables is None else variables
        self.variables = [model.variables[index] for index in model._indices(wanted)]
        self.recipe = self._given_recipe = as_recipe(recipe)
        self._x0, self._seed_was_given = smoother_settings.pop("x0", None), seed is not None
        self._step = checked_step(step)
        defaults = smoother_defaults(self.recipe, bool(model._structure.fields))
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
        self._fitted: tuple[Tracker, Predictor] | None = None
        self._last_update: xr.Dataset | None = None  # like `posterior`, for the rows of the latest update
        self._source: dict[str, Any] = {}  # how the command line read the record; it is saved, as JSON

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
        model, instruments, threads = self.model, require_observations(obs)._instruments, resolve_threads(self._threads)
        require_client(client)
        if not len(seen := up_to_last_value(obs._rows)):
            raise ValueError("The record has no values: all are missing. Check how it was read.")
        clock = Clock.of(seen.labels, model.time_unit, type(model).__name__)
        grid = Grid.of(seen.labels, clock, self._step)
        rows, regular = grid.fill(seen)
        names, sites = learned_variables(model, self.variables, instruments)
        settings = within_record(self._settings_for(names, store), rows)
        sizes = (len(regular), len(names), sites, bool(model._structure.fields), grid.steps_per_year, settings.lag)
        plan = make_plan(self._given_recipe, Problem(self.leads, *sizes))

        smoother = Smoother(model, settings, instruments, clock, threads)
        result = smooth_record(smoother, obs._with_rows(rows), self._x0, store)
        learned = result if settings.variables == names else result.sel(variable=names)
        positions = grid.positions(rows.labels)
        observed = observed_share(model, names, instruments, seen).reshape(-1, sites if plan.layout.neighbours else 1)
        trained_on, years = {"member": slice(self._trained_on)}, grid.years(positions[regular])
        examples = gather(learned.isel(trained_on), regular, years, plan.layout, plan.recipe.train_on, observed)

        from bamcafe_ext.learning.fitting import fit

        predictor, history = fit(plan, examples, settings.seed, threads, client)
        last = slice(first_needed(positions, plan.layout.window, settings.lag), None)
        keys = (
            ("samples", "smoothed_mean") if plan.layout.inputs == "smoothed" else ("filtered_samples", "filtered_mean")
        )
        recent = Recent(positions[last], *(learned[key][last].values.copy() for key in keys))
        snapshot = smoother.snapshot()
        snapshot = dataclasses.replace(
            snapshot, window=snapshot.window[..., result.indexes["variable"].get_indexer(names)]
        )
        self._settings = dataclasses.replace(self._settings, seed=settings.seed)
        settings = dataclasses.replace(settings, variables=names)
        self._fitted = Tracker(model, settings, instruments, clock, grid, seen, snapshot, recent), predictor
        self.posterior, self.history, self.recipe = result.isel(trained_on), history, plan.recipe
        self._last_update = None
        return self

    def forecast(self) -> Forecast:
        """The forecast over (lead, variable) from the latest observation."""
        issuer = self._issuer(starts=1)
        issuer.issue(0, issuer.tracker.recent)
        return issuer.forecast()

    def update(self, obs: Observations) -> Self:
        """Assimilate the rows of `obs` after the last real value seen so far, with no retraining.

        `obs` may repeat the earlier record. Earlier values that were revised give a warning.
        """
        tracker, predictor = self._require_fit()
        if not len(new := up_to_last_value(tracker.later_rows(obs))):
            return self
        rows, smoother = tracker.filled(new), tracker.smoother(resolve_threads(self._threads))
        with progress("Updating") as report:
            batch = smoother.assimilate(rows, report)
        result = posterior.labelled(
            posterior.arrays(batch), rows.labels, self.model, tracker.settings, tracker.instruments
        )
        warn_of_misfit(result)
        recent = tracker.recent.extended(tracker.grid.positions(rows.labels), batch, *self._kept())
        self._fitted, self._last_update = (tracker.after(new, smoother.snapshot(), recent), predictor), result
        return self

    def hindcast(self, obs: Observations, starts: Any) -> Forecast:
        """Forecasts over (init, lead, variable), each from the observations up to its start alone.

        `obs` holds the later rows, and may hold the fitted ones too. `starts` are time labels, from the last row
        that the forecaster has seen onwards. The forecaster is unchanged.
        """
        tracker, _ = self._require_fit()
        rows = tracker.filled(tracker.later_rows(obs))
        labels, counts = rows_of_starts(starts, tracker, rows)
        issuer, order = self._issuer(len(counts)), np.argsort(counts)
        with progress("Hindcasting") as report:
            for index, (_, recent) in zip(order, self._follow(rows, counts[order], report), strict=True):
                issuer.issue(index, recent)
        return issuer.forecast(labels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which holds no pickle and no code. An earlier file is replaced only on success."""
        fitted = (*self._require_fit(), self.history)
        write_saved(Path(path), Saved(*fitted, self.recipe, self.variables, self.components, self._step, self._source))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, model: Any = None, network: Any = None, threads: int | None = None
    ) -> Self:
        """Read what `save` wrote. Pass a `Function` in again as `model`, and a recipe's own module as `network`."""
        saved = read_saved(Path(path), model, network)
        tracker, settings = saved.tracker, dataclasses.asdict(saved.tracker.settings)
        settings |= {"variables": saved.variables, "recipe": saved.recipe, "components": saved.components}
        threads = None if threads is None else resolve_threads(threads)
        with blaming(Path(path), model, network), np.errstate(all="ignore"):
            self = cls(tracker.model, saved.predictor.committee.leads, step=saved.step, threads=threads, **settings)
            self._fitted, self.history, self._source = (tracker, saved.predictor), saved.history, saved.source
            # What cannot forecast or be updated is refused now.
            self.forecast()
            tracker.smoother(1)
        return self

    def _require_fit(self) -> tuple[Tracker, "Predictor"]:
        if self._fitted is None:
            raise ValueError("This forecaster is not fitted. Call fit(obs) first.")
        return self._fitted

    def _kept(self) -> tuple[str, tuple[int, int]]:
        tracker, predictor = self._require_fit()
        layout = predictor.committee.encoder.layout
        return layout.inputs, (layout.window, tracker.settings.lag)

    def _follow(self, rows: Rows, counts: np.ndarray, report: Report) -> Iterator[tuple[Smoother, Recent]]:
        """A copy of the ensemble, as it stands after each of the increasing `counts` of `rows`."""
        tracker, _ = self._require_fit()
        smoother, recent, done = tracker.smoother(resolve_threads(self._threads)), tracker.recent, 0
        positions = tracker.grid.positions(rows.labels)
        at_once = max(1, _BYTES_AT_ONCE // smoother.bytes_per_row(rows.values.shape[1]))
        for count in counts:
            while done < count:
                these = slice(done, done := min(count, done + at_once))
                recent = recent.extended(positions[these], smoother.assimilate(rows[these]), *self._kept())
                report(done / counts[-1])
            yield smoother, recent

    def _issuer(self, starts: int, variables: list[str] | None = None) -> Issuer:
        threads, variables = resolve_threads(self._threads), variables or self.variables
        return Issuer(*self._require_fit(), self.recipe, variables, self.components, starts, threads)

    def _settings_for(self, names: list[str], store: str | os.PathLike[str] | None) -> Settings:
        """A store that `smooth` made may hold more than is needed, and has its own seed."""
        settings = dataclasses.replace(self._settings, variables=names)
        if store is None or not (found := stored_settings(Path(store))):
            return settings
        return dataclasses.replace(
            settings,
            variables=found["variables"] if set(names) <= set(found["variables"]) else names,
            trajectories=max(found["trajectories"], self._trained_on or 0, self.components),
            seed=settings.seed if self._seed_was_given else found["seed"],
        )


def _leads(leads: Any) -> list[int]:
    if isinstance(leads, Integral) or not hasattr(leads, "__iter__") or isinstance(leads, str):
        return list(range(1, whole("leads", leads, 1, _MOST_LEADS) + 1))
    chosen = sorted({whole("Each lead", lead, 1, _MOST_LEADS) for lead in np.asarray(leads, object).ravel()})
    if not chosen:
        raise ValueError(f"leads is {shown(leads)}. Give a number of steps, or a list of at least one lead.")
    return chosen
