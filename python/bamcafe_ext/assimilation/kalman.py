"""The ensemble Kalman smoothers: the symmetric square root, perturbed observations, and iterations before either."""

import warnings
from typing import Any

import numpy as np

from bamcafe_ext._native import core
from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext._runtime.progress import Report
from bamcafe_ext.assimilation.localization import localize
from bamcafe_ext.assimilation.problem import Problem, suits_perturbations
from bamcafe_ext.assimilation.smoother import Batch, Smoother
from bamcafe_ext.data.records import Rows

_WIDEST_RANGE = 1e13  # of the weights in one analysis, before rounding swamps the smaller


class KalmanSmoother(Smoother):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._localization = None
        if (radius := self.settings.localization) is not None:
            if problem.record.instruments.correlation is not None:
                raise ValueError("error_correlation cannot be combined with localisation. Give localization=None.")
            self._localization = localize(problem.structure, self._measurements, radius, self.settings.taper)

    def assimilate(self, rows: Rows, report: Report | None = None) -> Batch:
        self._warn(batch := super().assimilate(rows, report), rows)
        return batch._replace(effective_size=None)

    def _allocate(self, native: Any, *parts: Any, **shared: Any) -> "core.Smoother64":
        settings, method = self.settings, self.settings.method
        if iterates := method == "iterative":
            is_large = suits_perturbations(self.run.structure, settings.members, settings.localization)
            method = "perturbed" if is_large else "sqrt"
        inflation = 0 if settings.inflation == "auto" else settings.inflation
        return native(*parts, self._localization, method=method, iterates=iterates, inflation=inflation, **shared)

    def _warn(self, batch: Batch, rows: Rows) -> None:
        """An observation's weight is its innovation's size over its error."""
        weights, columns = batch.innovation_std / rows.error_std, self.problem.record.columns
        if not (weights > _WIDEST_RANGE).any():
            return
        swamping = (weights > _WIDEST_RANGE * np.fmin.reduce(weights, axis=1, keepdims=True)).any(axis=0)
        if swamping.any():
            warnings.warn(
                f"error_std of {listed(repr(columns[i]) for i in np.flatnonzero(swamping).tolist())} is below "
                f"{1 / _WIDEST_RANGE:g} of the ensemble's spread, so the other columns are lost in rounding. "
                "For an exact value, give an error of about 1e-8 of the spread.",
                stacklevel=6,
            )
