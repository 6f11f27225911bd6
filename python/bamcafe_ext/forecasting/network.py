"""Step 2 of the method, and the paper's forecast: networks that are trained on the sampled trajectories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import name_of, whole
from bamcafe_ext._runtime.resources import resolve_threads
from bamcafe_ext.assimilation.methods import Past
from bamcafe_ext.assimilation.problem import Problem
from bamcafe_ext.data.steps import Steps
from bamcafe_ext.forecasting.present import Present, Start
from bamcafe_ext.forecasting.source import Source
from bamcafe_ext.learning.examples import gather
from bamcafe_ext.learning.plan import Plan, Sizes, make_plan
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.observing.record import Record
from bamcafe_ext.storage.archive import require

if TYPE_CHECKING:
    from bamcafe_ext.learning.predictor import Predictor

_FEW = 64


def learned_variables(problem: Problem, wanted: Sequence[str]) -> list[str]:
    """They may be more than are forecast. On a space with fields they are whole fields, in the order [field][site]."""
    structure = problem.structure
    usual, fields = structure.forecast or structure.variables, structure.space.fields
    names = {*wanted, *(usual if fields or len(usual) <= _FEW else ())}
    if fields:
        return [name for field in fields if names.intersection(field) for name in field]
    names.update(structure.variables[place] for each in problem.measurements() for place in each.reads)
    return [name for name in structure.variables if name in names]


@dataclass(frozen=True)
class Course:
    """What is to be learned, and how. It is settled before the smoother runs, so that a refusal is quick."""

    plan: Plan
    steps: Steps
    variables: list[str]
    observed: np.ndarray  # (field, site): the share of the rows in which a variable's fullest column has a value

    @classmethod
    def of(
        cls, problem: Problem, record: Record, steps: Steps, names: list[str], leads: list[int], recipe: Recipe
    ) -> Self:
        structure, rows = problem.structure, len(steps.regular(problem.record.rows.labels))
        plan = make_plan(
            recipe, Sizes(leads, rows, len(names), structure.space.sites, steps.per_year, problem.settings.lag)
        )
        shares = np.zeros(len(structure.variables))
        for measurement, share in zip(
            problem.measurements(), np.isfinite(record.rows.values).mean(axis=0), strict=True
        ):
            places = list(measurement.reads)
            shares[places] = np.maximum(shares[places], share)
        sites = structure.space.sites if plan.layout.neighbours else 1
        return cls(plan, steps, names, shares[structure.indices(names)].reshape(-1, sites))

    @property
    def reads(self) -> tuple[str, int]:
        """The kind of trajectories that the networks read, and how many steps of them."""
        return self.plan.layout.inputs, self.plan.layout.window


@dataclass(frozen=True)
class Network(Source):
    predictor: "Predictor"
    recipe: Recipe
    history: xr.Dataset
    variables: list[str]  # that it learned
    components: int

    @classmethod
    def learned(cls, past: Past, course: Course, trained_on: int | None, components: int, client: Any) -> Self:
        from bamcafe_ext.learning.fitting import fit

        problem, plan, steps = past.problem, course.plan, course.steps
        labels, posterior = problem.record.rows.labels, past.posterior.isel(member=slice(trained_on))
        if problem.settings.variables != course.variables:
            posterior = posterior.sel(variable=course.variables)
        regular = steps.regular(labels)
        years = steps.years(steps.positions(labels)[regular])
        examples = gather(posterior, regular, years, plan, course.observed, problem.structure.space)
        predictor, history = fit(plan, examples, problem.settings.seed, resolve_threads(problem.threads), client)
        return cls(predictor, plan.recipe, history, course.variables, components)

    @property
    def leads(self) -> list[int]:  # type: ignore[override]
        return self.predictor.committee.leads

    def issue(self, start: Start, variables: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
        window, columns = start.recent.window(), self._columns(variables)
        samples, year = window.samples[:, : self.components], start.steps.years(window.positions)
        components, scale = self.predictor.mixture(samples, window.mean, year, start.run.threads)
        scaled = self.predictor.scaled[columns].any()
        return components[..., columns].astype(self._dtype()), scale[..., columns] if scaled else None

    def residuals(self, variables: list[str]) -> np.ndarray:
        columns, spread = self._columns(variables), self.predictor.committee.encoder.spread
        return self.predictor.residuals.take(columns, axis=-1) * spread[columns].astype(self._dtype())

    def recorded(self) -> dict[str, Any]:
        """A user's network is there by name only."""
        own = self.recipe.network
        return {"recipe": vars(self.recipe) | {"network": None if own is None else name_of(own)}}

    def state(self) -> dict[str, Any]:
        losses = {str(name): values.values for name, values in self.history.items()}
        return {"kind": "network", "components": self.components, **self.recorded(), **losses, **self.predictor.state()}

    @classmethod
    def restored(cls, state: Mapping[str, Any], present: Present, code: Any) -> Self:
        from bamcafe_ext.learning.predictor import Predictor

        recipe, settings = Recipe(**state["recipe"] | {"network": code}), present.problem.settings
        predictor = Predictor.restored(state, recipe, present.problem.structure.space, len(settings.variables))
        require((recipe.inputs, recipe.window) == (present.recent.kind, present.recent.length), "the window")
        losses = {name: (("network", "epoch"), state[name]) for name in ("training_loss", "validation_loss")}
        history = xr.Dataset(losses, {"epoch": np.arange(1, state["training_loss"].shape[1] + 1)})
        components = whole("components", state["components"], 1, settings.trajectories)
        return cls(predictor, recipe, history, settings.variables, components)

    def _columns(self, variables: list[str]) -> list[int]:
        places = {name: place for place, name in enumerate(self.variables)}
        return [places[name] for name in variables]

    def _dtype(self) -> type[np.floating]:
        """The networks work in single precision, which serves unless a variable is far from zero or huge."""
        encoder = self.predictor.committee.encoder
        size, spread = np.abs(encoder.centre), encoder.spread
        return np.float32 if ((size < 16 * spread) & (spread > 1e-15) & (spread < 1e15)).all() else np.float64


def require_network_code(name: str | None, code: Any) -> None:
    if name is None and code is not None:
        raise ValueError("This forecaster has the built-in network. Leave network= out.")
    if name is not None and not callable(code):
        raise ValueError(
            f"This forecaster has a network of your own ({name!s:.60}), and a file holds no code. Pass it in again: "
            "Forecaster.load(path, network=...)."
        )
