"""A forecast from the record's own columns, for which the model gives only the paths of what is hidden."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from bamcafe_ext._runtime.arguments import whole
from bamcafe_ext.assimilation.methods import Past
from bamcafe_ext.forecasting.course import Course
from bamcafe_ext.forecasting.network import Network
from bamcafe_ext.forecasting.present import Present, Start, inputs_at
from bamcafe_ext.forecasting.source import Source, places
from bamcafe_ext.learning.autoregression import Regression
from bamcafe_ext.learning.lags import History
from bamcafe_ext.storage.archive import finite

_LEAST_SHARE = 0.1  # of the variance that is left to a variable, however large its errors are said to be


class SharedRegression(Network):
    """On a grid, all sites share one regression on the filter's means round them. It is a network's linear path."""

    kind = "autoregression"


@dataclass(frozen=True)
class Autoregression(Source):
    kind = "autoregression"
    regression: Regression
    variables: list[str]
    errors: np.ndarray  # (variable,): of the values that it learned to forecast

    @classmethod
    def learned(cls, past: Past, course: Course, client: Any) -> Source:
        if course.request.source == cls.kind and course.plan:
            return SharedRegression.learned(past, course, client)
        request, steps = course.request, course.steps
        outcomes, errors = course.outcomes(past, request.variables)
        last = slice(-len(outcomes.positions), None)
        seen = History(outcomes.positions, past.values()[last], past.problem.record.rows.error_std[last])
        inputs = partial(inputs_at, past.problem.integration(), steps)
        regression = Regression.fitted(seen, outcomes, inputs, steps, request.leads, course.draws)
        return cls(regression, request.variables, errors)

    @property
    def leads(self) -> list[int]:  # type: ignore[override]
        return self.regression.leads

    def draws(self, start: Start, variables: list[str]) -> np.ndarray:
        steps, now, targets = start.steps, start.seen.positions[-1:], places(variables, self.variables)
        at = self.regression.predictors(start.seen, partial(inputs_at, start.run, steps), steps, now)
        (draws,) = self.regression.draws(at, steps.years(now + self.leads)[None], targets)
        if (errors := self.errors[targets]).any():  # the variable itself has no observation error
            mean, variance = draws.mean(axis=1, keepdims=True), draws.var(axis=1, keepdims=True) + 1e-300
            draws = mean + (draws - mean) * np.sqrt(1 - np.minimum(errors**2, (1 - _LEAST_SHARE) * variance) / variance)
        return start.inside_bounds(draws, variables)

    def without(self, position: float) -> Self:
        return dataclasses.replace(self, regression=self.regression.without(position))

    def state(self) -> dict[str, Any]:
        own = {"kind": self.kind, "leads": self.leads, "variables": self.variables, "errors": self.errors}
        return own | self.regression.state()

    @classmethod
    def restored(cls, state: Mapping[str, Any], present: Present, code: Any) -> Source:
        if "layout" in state:
            return SharedRegression.restored(state, present, code)
        structure, leads = present.problem.structure, [whole("A lead", lead, 1) for lead in state["leads"]]
        variables = structure.named(state["variables"])
        regression = Regression.restored(
            state, leads, len(present.record.columns), len(variables), len(structure.inputs)
        )
        return cls(regression, variables, finite(state, "errors", len(variables)))
