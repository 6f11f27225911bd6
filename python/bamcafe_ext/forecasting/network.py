"""Step 2 of the method, and the paper's forecast: networks that are trained on the sampled trajectories."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import name_of, whole
from bamcafe_ext._runtime.resources import resolve_threads
from bamcafe_ext._runtime.seeds import Purpose
from bamcafe_ext.assimilation.methods import Past, smoother_for
from bamcafe_ext.assimilation.problem import Problem
from bamcafe_ext.forecasting.course import Course
from bamcafe_ext.forecasting.guides import guide_from, with_guides
from bamcafe_ext.forecasting.outcomes import misfits
from bamcafe_ext.forecasting.present import Present, Start, inputs_at
from bamcafe_ext.forecasting.source import Source, places
from bamcafe_ext.learning.examples import Examples, Setting, gather
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.learning.splits import representative
from bamcafe_ext.models.integration import DivergenceError
from bamcafe_ext.models.uncertainty import count_uncertain
from bamcafe_ext.storage.archive import require

if TYPE_CHECKING:
    from bamcafe_ext.learning.predictor import Predictor

_SIMULATED_EXAMPLES = 100_000
_FEW_FITTED = 30
_FURTHEST_RUN = 30  # in the record's spreads


@dataclass(frozen=True)
class Network(Source):
    """Where variables have bounds, which a sum of a component and a residual would cross, it issues draws."""

    kind = "network"
    predictor: "Predictor"
    recipe: Recipe = field()
    history: xr.Dataset = field()
    variables: list[str] = field()  # that it learned
    components: int = field()
    size: int = field()  # the number of draws
    is_bounded: bool = field()
    held_out: dict[float, Self] = field(default_factory=dict)  # by the first position of the block; it is not saved

    @classmethod
    def learned(cls, past: Past, course: Course, client: Any) -> Self:
        from bamcafe_ext.learning.fitting import committees, fit

        problem, plan, steps, request = past.problem, course.plan, course.steps, course.request
        assert plan is not None
        labels, posterior = problem.record.rows.labels, past.posterior.isel(member=slice(request.trained_on))
        if problem.settings.variables != course.variables:
            posterior = posterior.sel(variable=course.variables)
        regular, space = steps.regular(labels), problem.structure.space
        positions, sites = steps.positions(labels)[regular], space.sites if plan.layout.neighbours else 1
        low, high = problem.structure.limits(course.variables)
        floors = np.where(np.isinf(high), low, -np.inf).reshape(-1, sites).min(axis=1)
        inputs = inputs_at(problem.integration(), steps, positions)
        setting = Setting(regular, steps.years(positions), inputs, course.observed.reshape(-1, sites), floors, space)
        if plan.layout.charted:
            setting = setting._replace(misfits=misfits(past, course.variables))
        examples = gather(posterior, setting, plan)
        if plan.layout.guided:
            examples = with_guides(examples, past, course)
        # A model with many fitted numbers has learned the held-out rows, and would pass them on.
        leaks = plan.recipe.pretrain is None and count_uncertain(problem.model) > _FEW_FITTED
        simulated = None if plan.recipe.pretrain is False or leaks else _free_runs(problem, course, regular, examples)
        predictor, history, pretrained = fit(
            plan, examples, simulated, course.draws, problem.settings.seed, resolve_threads(problem.threads), client
        )
        recipe, is_bounded = (
            dataclasses.replace(plan.recipe, pretrain=pretrained),
            _is_bounded(problem, course.variables),
        )
        self = cls(predictor, recipe, history, course.variables, request.components, course.draws, is_bounded)
        held_out: dict[float, Any] = {
            positions[fold.held_out.start]: dataclasses.replace(
                self, predictor=dataclasses.replace(predictor, committee=own)
            )
            for fold, own in committees(plan, predictor.committee).items()
        }
        return dataclasses.replace(self, held_out=held_out)

    @property
    def leads(self) -> list[int]:  # type: ignore[override]
        return self.predictor.committee.leads

    def issue(self, start: Start, variables: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
        if self.is_bounded:
            return super().issue(start, variables)
        columns = places(variables, self.variables)
        components, scale = self._mixture(start, columns)
        return components.astype(self.dtype), scale if self.predictor.scaled[columns].any() else None

    def residuals(self, variables: list[str]) -> np.ndarray:
        if self.is_bounded:
            return super().residuals(variables)
        columns, spread = places(variables, self.variables), self.predictor.committee.encoder.spread
        return self.predictor.residuals.take(columns, axis=-1) * spread[columns].astype(self.dtype)

    def draws(self, start: Start, variables: list[str]) -> np.ndarray:
        columns, encoder = places(variables, self.variables), self.predictor.committee.encoder
        components, scale = self._mixture(start, columns)
        members = np.arange(self.size) % self.components if components.shape[1] > 1 else [0]
        draws = (scale * encoder.spread[columns])[:, members] * self._typical[..., columns]
        draws += components[:, members]
        return start.inside_bounds(encoder.warp.take(columns).back(draws), variables)

    def without(self, position: float) -> Self:
        return self.held_out[max(first for first in self.held_out if first <= position + 0.5)]

    def recorded(self) -> dict[str, Any]:
        """A user's network is there by name only."""
        own = self.recipe.network
        return {"recipe": vars(self.recipe) | {"network": None if own is None else name_of(own)}}

    def state(self) -> dict[str, Any]:
        losses = {str(name): values.values for name, values in self.history.items()}
        own = {"kind": self.kind, "components": self.components, "size": self.size}
        return own | self.recorded() | losses | self.predictor.state()

    @classmethod
    def restored(cls, state: Mapping[str, Any], present: Present, code: Any) -> Self:
        from bamcafe_ext.learning.predictor import Predictor

        recipe, problem = Recipe(**state["recipe"] | {"network": code}), present.problem
        variables, structure = problem.settings.variables, problem.structure
        predictor = Predictor.restored(state, recipe, structure.space, len(variables), len(structure.inputs))
        require((recipe.inputs, recipe.window) == (present.recent.kind, present.recent.length), "the window")
        losses = {name: (("network", "epoch"), state[name]) for name in ("training_loss", "validation_loss")}
        history = xr.Dataset(losses, {"epoch": np.arange(1, state["training_loss"].shape[1] + 1)})
        components = whole("components", state["components"], 1, problem.settings.trajectories)
        size = whole("size", state["size"], 2, 1000)
        require(not predictor.committee.encoder.chart or len(predictor.residuals) == size, "the number of residuals")
        return cls(predictor, recipe, history, variables, components, size, _is_bounded(problem, variables))

    @property
    def dtype(self) -> type[np.floating]:
        """The networks work in single precision, which serves unless a variable is bounded, far from zero or huge."""
        encoder = self.predictor.committee.encoder
        size, spread = np.abs(encoder.centre), encoder.spread
        is_plain = not self.is_bounded and ((size < 16 * spread) & (spread > 1e-15) & (spread < 1e15)).all()
        return np.float32 if is_plain else np.float64

    def _mixture(self, start: Start, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        window = start.recent.window()
        inputs = inputs_at(start.run, start.steps, window.positions[0] + np.arange(window.length + self.leads[-1]))
        samples, year = window.samples[:, : self.components], start.steps.years(window.positions)
        layout = self.predictor.committee.encoder.layout
        std = _latest_std(start, self.variables) if layout.from_mean else None
        guide = guide_from(start, self.leads, self.variables) if layout.guided else None
        components, scale = self.predictor.mixture(samples, window.mean, year, inputs, start.run.threads, std, guide)
        return components[..., columns], scale[..., columns]

    @cached_property
    def _typical(self) -> np.ndarray:
        """A residual for each draw: (lead, draw, variable)."""
        residuals = self.predictor.residuals
        if self.predictor.committee.encoder.chart:  # these were made as draws
            return residuals.swapaxes(0, 1)
        chosen = representative(residuals.reshape(len(residuals), -1).T, self.size)
        return np.ascontiguousarray(chosen.reshape(*residuals.shape[1:], -1).swapaxes(1, 2))


def _latest_std(start: Start, variables: list[str]) -> np.ndarray:
    """Of the whole ensemble, but for definitions, which only the trajectories hold."""
    rows, std = np.array(start.run.structure.indices(variables)), start.state.std(axis=0, ddof=1)
    return np.where(rows < len(std), std.take(rows, mode="clip"), start.recent.samples[-1].std(axis=0))


def _is_bounded(problem: Problem, variables: list[str]) -> bool:
    return not problem.structure.bounds.keys().isdisjoint(variables)


def _free_runs(problem: Problem, course: Course, rows: np.ndarray, examples: Examples) -> Examples | None:
    """The model through the training period, under its inputs. None if it does not stay near the record."""
    (smoother := smoother_for(problem.with_settings(lag=0))).start()
    run = smoother.run
    members = int(np.clip(_SIMULATED_EXAMPLES // (len(rows) * examples.encoder.sites), 2, 256))
    state = smoother.state.take(np.arange(members), axis=0, mode="wrap")
    times = run.clock.times(problem.record.rows.labels)
    try:
        with np.errstate(all="ignore"):
            paths = run.paths(
                state, run.legs(times[0], times[rows]), run.structure.indices(course.variables), Purpose.PRETRAINING
            )
            simulated = examples.of_paths(paths)
    except DivergenceError:
        return None
    return simulated if np.abs(simulated.targets).max() < _FURTHEST_RUN else None


def require_network_code(source: Mapping[str, Any], code: Any) -> None:
    """For the saved state of any source."""
    network = source.get("network", source)
    name = network["recipe"]["network"] if network["kind"] == Network.kind else None
    if name is None and code is not None:
        raise ValueError("This forecaster has the built-in network, or none. Leave network= out.")
    if name is not None and not callable(code):
        raise ValueError(
            f"This forecaster has a network of your own ({name!s:.60}), and a file holds no code. Pass it in again: "
            "Forecaster.load(path, network=...)."
        )
