"""What is to be learned, and how. It is settled before the smoother runs, so that a refusal is quick."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bamcafe_ext.assimilation.methods import Past
from bamcafe_ext.assimilation.problem import Problem
from bamcafe_ext.data.steps import Steps
from bamcafe_ext.learning.examples import one_path
from bamcafe_ext.learning.lags import History
from bamcafe_ext.learning.plan import Plan, Sizes, linear_plan, make_plan
from bamcafe_ext.learning.recipe import Recipe
from bamcafe_ext.learning.splits import TooShortError, last_block
from bamcafe_ext.observing.record import Record

_FEW = 64
_SHOWN_ROWS = 12  # of the past that a forecaster with no network keeps, for its report
_DRAWS, _DRAWN_VALUES = (100, 1000), 400_000
_FEWEST_DRAWS, _MOST_VALUES = 40, 1 << 24  # of one forecast of a large field
_OUTCOME_VALUES = 1 << 22


class Request(NamedTuple):
    """The arguments of a `Forecaster` that say what to learn."""

    source: str
    leads: list[int]
    variables: list[str]
    recipe: Recipe
    components: int
    trained_on: int | None  # how many trajectories


def learned_variables(problem: Problem, wanted: Sequence[str]) -> list[str]:
    """They may be more than are forecast. On a space with fields they are whole fields, in the order [field][site]."""
    structure = problem.structure
    usual, fields = structure.usual, structure.space.fields
    names = {*wanted, *(usual if fields or len(usual) <= _FEW else ())}
    if fields:
        return [name for field in (*fields, *structure.families) if names.intersection(field) for name in field]
    names.update(structure.variables[place] for each in problem.measurements() for place in each.reads)
    return [name for name in structure.places if name in names]


@dataclass(frozen=True)
class Course:
    request: Request
    plan: Plan | None  # of the networks, if the source has any
    steps: Steps
    variables: list[str]  # that are followed
    observed: np.ndarray  # (variable,): the share of the rows in which its fullest column has a value
    draws: int
    reads: tuple[str, int]  # the kind of trajectories that the networks read, and how many steps of them

    @classmethod
    def of(cls, problem: Problem, record: Record, steps: Steps, names: list[str], request: Request) -> Self:
        structure, rows, plan = problem.structure, len(steps.regular(problem.record.rows.labels)), None
        runs = set(names).issuperset(structure.variables), structure.stepper.is_native
        sizes = Sizes(request.leads, rows, len(names), structure.space, steps.per_year, problem.settings.lag, *runs)
        try:
            if request.source == "autoregression" and (sizes.sites_differ or record.rows.places is not None):
                plan = linear_plan(sizes)
            elif request.source == "autoregression":
                last_block(rows, 4, request.leads[-1], 0)
            elif request.source != "physics":
                plan = make_plan(request.recipe, sizes)
        except TooShortError as error:
            if request.source != "blend":
                raise
            warnings.warn(f"This forecast is the model's own ensemble, with nothing learned. {error}", stacklevel=4)
            request = request._replace(source="physics")

        shares = _observed_shares(problem, record)
        cells = len(request.leads) * len(request.variables)
        draws = int(np.clip(min(_DRAWN_VALUES // cells, 4 * problem.settings.members), *_DRAWS))
        draws = min(draws, max(_MOST_VALUES // cells, _FEWEST_DRAWS))
        reads = (plan.layout.inputs, plan.layout.window) if plan else ("smoothed", min(rows, _SHOWN_ROWS))
        return cls(request, plan, steps, names, shares[structure.indices(names)], draws, reads)

    def outcomes(self, past: Past, variables: list[str]) -> tuple[History, np.ndarray]:
        """What happened, and the error (variable,) in that, for as many of the last rows as memory allows.

        It is a variable's own column if that is mostly there, since a wrong model bends the smoother's paths towards
        itself. Otherwise each row is from another of those paths, so that no one path's chance errors count twice.
        """
        record, last = past.problem.record, slice(-max(_OUTCOME_VALUES // len(variables), 1000), None)
        values = one_path(past.posterior.isel(time=last).sel(variable=variables), self.request.components)
        rows, errors, structure = record.rows[last], np.zeros(len(variables)), past.problem.structure
        seen = History(self.steps.positions(rows.labels), past.values()[last], rows.error_std)
        places = {name: place for place, name in enumerate(variables)}
        for number, (column, weights) in enumerate(record.instruments.in_variables(structure.drawn).items()):
            if len(weights) == 1 and weights.keys() <= places.keys():
                ((name, weight),), own = weights.items(), seen.take(slice(None), [number])
                if (known := ~np.isnan(series := own.within(own.limits()).values[:, 0])).mean() >= 0.5:
                    error = 0 if column in structure.laws else np.median(rows.error_std[known, number])
                    values[:, places[name]], errors[places[name]] = series / weight, error / abs(weight)
        return History(seen.positions, values, np.full(values.shape, np.nan)), errors


def _observed_shares(problem: Problem, record: Record) -> np.ndarray:
    """Of the rows in which each of the core's variables has a value. Scattered ones count by their weights."""
    structure, known = problem.structure, np.isfinite(record.rows.values)
    shares = np.zeros(max(structure.names) + 1)
    if problem.sites and record.rows.places is not None and structure.space.fields:
        grid = problem.sites.grid
        sites, weights = grid.interpolation(record.rows.places[known])
        counts = np.bincount(sites.ravel(), weights.ravel(), grid.sites)
        # No site is hidden for good, since the next value may fall anywhere.
        shares[problem.sites.places.ravel()] = (counts / len(known)).clip(1e-6, 1)
    for column, measurement, share in zip(record.columns, problem.measurements(), known.mean(axis=0), strict=True):
        read = [*measurement.reads, *(structure.indices(structure.drawn[column]) if column in structure.laws else [])]
        shares[read] = np.maximum(shares[read], share)
    return shares
