"""The baselines that know only the record: an autoregression, persistence and climatology.

They are fitted to noisy values and so forecast noisy values: the observation error is in their spread already.
"""

from collections.abc import Iterator
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.forecasting.mixture import Mixture
from bamcafe_ext.forecasting.present import inputs_at
from bamcafe_ext.learning.autoregression import InputsAt, Regression
from bamcafe_ext.learning.lags import History, Predictors
from bamcafe_ext.learning.seasons import Cycle
from bamcafe_ext.learning.splits import even_quantiles
from bamcafe_ext.verification.cells import Scores, score_shape
from bamcafe_ext.verification.schedule import Column, Schedule
from bamcafe_ext.verification.scores import score_outcomes

BASELINES = ("autoregression", "persistence", "climatology")
FEWEST_VALUES = 10  # in the training period, for a column to have baselines

_FINEST_STEP = 1 / 8  # of the forecaster's
_LEAST_SEASONAL_SPREAD = 0.1  # of the mean spread
# Past a few sites of a grid, the autoregression reads only those that are scored, and is tuned at only some.
_FEW_SITES, _TUNED_SITES = 40, 16
_NORMAL_ATOMS = 4096
_TINY = 1e-100
_DRAWS, _DRAWN_VALUES, _VALUES_AT_ONCE = (100, 1000), 1 << 24, 1 << 21


class _Prediction(NamedTuple):
    """location + scale × shape"""

    location: np.ndarray  # (start, lead)
    scale: np.ndarray  # (start, lead)
    shape: np.ndarray  # sorted atoms


class Baselines:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._columns = schedule, [schedule.column(number) for number in range(len(schedule.places))]
        self._usable = [number for number, column in enumerate(self._columns) if column.trained >= FEWEST_VALUES]
        self.names = np.take(list(schedule.operator), self._usable).tolist() if self._usable else []
        self._size = int(np.clip(_DRAWN_VALUES // (schedule.possible * schedule.outcomes[0].size), *_DRAWS))

    def scores(self) -> np.ndarray:
        """The fields of `Scores`, over (baseline, field, start, lead, column)."""
        every = self._schedule.outcomes
        results = np.full((len(BASELINES), len(Scores._fields), *every.shape), np.nan)
        for number in self._usable:
            for these, draws in self._regressed(number):
                mixture = Mixture(draws, np.broadcast_to(1.0, draws.shape), np.zeros((1, draws.shape[1], 1)))
                outcomes = every[these, :, number, None]
                scores = score_outcomes(mixture, [{0: 1}], outcomes, np.zeros(outcomes.shape), every.size)
                results[0, :, these, :, number] = scores[..., 0]
            known = ~np.isnan(outcomes := every[..., number])
            for result, (location, scale, shape) in zip(results[1:, ..., number], self._simple(number), strict=True):
                result[:, known] = score_shape(location[known], scale[known], shape, outcomes[known])
        return results

    def mixture(self, baseline: str) -> Mixture:
        """Over the columns in `names`. The draws of persistence and climatology are tied across leads and columns."""
        starts, leads, _ = self._schedule.outcomes.shape
        if baseline == "autoregression":
            size = 16 * starts * leads * self._size * len(self._usable)
            require_memory(size, "The autoregression's distributions", "Score fewer leads or variables.")
            parts = [np.concatenate([draws for _, draws in self._regressed(number)]) for number in self._usable]
            draws = np.concatenate(parts, axis=-1)
            return Mixture(draws, np.broadcast_to(1.0, draws.shape), np.zeros((1, leads, len(parts))))
        location, scale, shapes = zip(
            *(self._simple(n)[BASELINES.index(baseline) - 1] for n in self._usable), strict=True
        )
        residuals = np.stack([even_quantiles(shape, _NORMAL_ATOMS) for shape in shapes], axis=-1)[:, None]
        return Mixture(np.stack(location, -1)[:, :, None], np.stack(scale, -1)[:, :, None], residuals.repeat(leads, 1))

    @cached_property
    def _regression(self) -> tuple[Regression, Predictors]:
        schedule, steps = self._schedule, self._schedule.steps
        rows, trained = schedule.training + schedule.later, len(schedule.training)
        whole = History(steps.positions(rows.labels), rows.values, rows.error_std)
        outcomes = whole.take(slice(trained), np.take(schedule.places, self._usable))
        alike = 1
        if schedule.fields and len(schedule.places) > _FEW_SITES:
            whole, alike = whole.take(slice(None), schedule.places), -(-len(schedule.places) // _TUNED_SITES)
        seen = whole.take(slice(trained))
        inputs: InputsAt = partial(inputs_at, schedule.present.problem.integration(), steps)
        regression = Regression.fitted(seen, outcomes, inputs, steps, schedule.leads.tolist(), self._size, alike)
        return regression, regression.predictors(whole, inputs, steps, schedule.positions, until=whole.positions[-1])

    def _regressed(self, number: int) -> Iterator[tuple[slice, np.ndarray]]:
        """The draws (start, lead, draw, 1) for one column, some starts at a time."""
        (regression, at), schedule, column = self._regression, self._schedule, self._columns[number]
        valid, errors = schedule.positions[:, None] + schedule.leads, self._errors(number)
        years = schedule.steps.years(valid.ravel()).reshape(valid.shape)
        step = max(1, _VALUES_AT_ONCE // (len(schedule.leads) * self._size))
        for these in (slice(first, first + step) for first in range(0, len(valid), step)):
            draws = regression.draws(
                Predictors(*(part[these] for part in at)), years[these], [self._usable.index(number)]
            )
            if errors.any():
                mean, std = draws.mean(axis=2, keepdims=True), draws.std(axis=2, keepdims=True)
                shape = np.divide(draws - mean, std, np.zeros_like(draws), where=std > 0)
                draws = mean + shape * _scale(std**2, errors[these, :, None, None], column)
            yield these, draws

    def _errors(self, number: int) -> np.ndarray:
        """Of each outcome (start, lead). One that was not observed would have had the training period's."""
        errors, column = self._schedule.errors[..., number], self._columns[number]
        return np.where(np.isnan(errors), np.sqrt(np.mean(column.errors[: column.trained] ** 2)), errors)

    def _simple(self, number: int) -> tuple[_Prediction, _Prediction]:
        """Persistence and climatology."""
        schedule, column, errors = self._schedule, self._columns[number], self._errors(number)
        (index, step), trained = _own_steps(column), column.trained
        latest = np.searchsorted(column.positions, schedule.positions, side="right") - 1
        valid = schedule.positions[:, None] + schedule.leads
        ahead = (valid - column.positions[latest, None]) / step
        change = _mean_squared_change(_evenly(index, column.values, trained), ahead)
        last_value = np.broadcast_to(column.values[latest, None], valid.shape)

        years, valid_years = schedule.steps.years(column.positions[:trained]), schedule.steps.years(valid.ravel())
        cycle = Cycle.fitted(years, column.values[:trained])
        scale, shape = _climate(column.values[:trained] - cycle(years), years, column, valid_years, errors.ravel())
        return (
            _Prediction(last_value, _scale(change, errors, column), _normal()),
            _Prediction(cycle(valid_years).reshape(valid.shape), scale.reshape(valid.shape), shape),
        )


def _own_steps(column: Column) -> tuple[np.ndarray, float]:
    """Each value's nearest step, and that step's length. A column may be observed less often than the others."""
    positions, trained = column.positions - column.positions[0], column.trained
    gaps = np.diff(positions, prepend=0)
    step = max(np.median(gaps[1:trained]), min(_FINEST_STEP, positions[trained - 1] / FEWEST_VALUES))
    # Where the times only jitter, rounding each gap keeps them from drifting off the steps.
    whole = np.rint(gaps / step)
    only_jitter = np.abs(gaps / step - whole)[:trained].max() < 0.25 and whole[1:trained].all()
    return (whole.cumsum() if only_jitter else np.rint(positions / step)).astype(int), float(step)


def _evenly(index: np.ndarray, values: np.ndarray, trained: int) -> np.ndarray:
    """The training values at their steps, with NaN between them."""
    series = np.full(index[trained - 1] + 1, np.nan)
    series[index[:trained]] = values[:trained]
    return series


def _mean_squared_change(series: np.ndarray, horizon: np.ndarray) -> np.ndarray:
    """Over `horizon` steps. Where the series has too few pairs that far apart, the nearest lags stand in."""
    known, size = ~np.isnan(series), 1 << (2 * len(series)).bit_length()
    x = np.where(known, series - np.nanmean(series), 0)
    flags, values, squares = (np.fft.rfft(part, size) for part in (known, x, x**2))
    # Σ (x[t + lag] − x[t])² over the known pairs, as correlations.
    pairs, sums = (
        np.fft.irfft(spectrum, size)[: len(series)]
        for spectrum in (np.abs(flags) ** 2, 2 * (squares * flags.conj()).real - 2 * np.abs(values) ** 2)
    )
    lags = 1 + np.flatnonzero(pairs[1:] > min(FEWEST_VALUES, pairs[1:].max()) - 0.5)
    return np.interp(horizon, lags, np.maximum(sums[lags], 0) / pairs[lags])


def _climate(
    anomalies: np.ndarray, years: np.ndarray, column: Column, valid_years: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scale at each outcome, and the shape: the training anomalies themselves, each over its season's spread."""
    if not np.ptp(column.values[: column.trained]):
        return np.maximum(errors, _TINY), _normal()
    size = Cycle.fitted(years, np.abs(anomalies))
    floor = _LEAST_SEASONAL_SPREAD * np.abs(anomalies).mean() + np.finfo(float).tiny
    then, now = np.maximum(size(years), floor), np.maximum(size(valid_years), floor)
    factor = np.mean((anomalies / then) ** 2)
    shape = anomalies / _scale(factor * then**2, column.errors[: column.trained], column)
    return _scale(factor * now**2, errors, column), np.sort(shape - shape.mean())


def _scale(variance: np.ndarray, errors: np.ndarray, column: Column) -> np.ndarray:
    """The root of `variance`, with the training period's error in it exchanged for each outcome's own."""
    usual = np.mean(column.errors[: column.trained] ** 2)
    share = np.minimum(variance, usual)
    exchanged = np.sqrt(variance - share + share * (errors**2 / (usual or 1)))
    return np.where(
        exchanged > 0, exchanged, np.maximum(errors, _TINY)
    )  # a column that never changed has only its error


@cache
def _normal() -> np.ndarray:
    from scipy.special import ndtri

    atoms = ndtri((np.arange(_NORMAL_ATOMS) + 0.5) / _NORMAL_ATOMS)
    return atoms / atoms.std()
