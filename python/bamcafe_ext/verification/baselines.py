"""The baselines that know only the record: autoregression, persistence and climatology, one column at a time.

They are fitted to noisy values and so forecast noisy values: the observation error is in their spread already.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bamcafe_ext.verification.autoregression import Autoregression
from bamcafe_ext.verification.cells import Scores, score_shape
from bamcafe_ext.verification.schedule import Column, Schedule
from bamcafe_ext.verification.seasons import Cycle

BASELINES = ("autoregression", "persistence", "climatology")
FEWEST_VALUES = 10  # in the training period, for a column to have baselines

_FINEST_STEP = 1 / 8  # of the forecaster's
_LEAST_SEASONAL_SPREAD = 0.1  # of the mean spread
_NORMAL_ATOMS = 4096


class _Prediction(NamedTuple):
    """location + scale × shape, at each outcome that is known."""

    location: np.ndarray
    scale: np.ndarray
    shape: np.ndarray  # sorted atoms


def score_baselines(schedule: Schedule, number: int) -> np.ndarray:
    """The fields of `Scores` for one column, over (baseline, field, start, lead)."""
    column, outcomes = schedule.column(number), schedule.outcomes[..., number]
    results = np.full((len(BASELINES), len(Scores._fields), *outcomes.shape), np.nan)
    known, trained = ~np.isnan(outcomes), column.trained
    if trained < FEWEST_VALUES or not known.any():
        return results

    index, step = _own_steps(column)
    latest = np.searchsorted(column.positions, schedule.positions, side="right") - 1
    valid = schedule.positions[:, None] + schedule.leads
    ahead = (valid - column.positions[latest, None]) / step
    horizon = np.maximum(np.rint(ahead), 1).astype(int)

    years, valid_years = schedule.steps.years(column.positions), schedule.steps.years(valid[known])
    cycle = Cycle.fitted(years[:trained], column.values[:trained])
    anomalies, usual, errors = column.values - cycle(years), cycle(valid_years), schedule.errors[..., number][known]

    mean, variance = Autoregression.fitted(_evenly(index, anomalies, trained)).predict(
        index, anomalies, latest, horizon
    )
    last_value = np.broadcast_to(column.values[latest, None], known.shape)
    change = _mean_squared_change(_evenly(index, column.values, trained), ahead[known])
    predictions = (
        _Prediction(usual + mean[known], _scale(variance[known], errors, column), _normal()),
        _Prediction(last_value[known], _scale(change, errors, column), _normal()),
        _Prediction(usual, *_climate(anomalies[:trained], years[:trained], column, valid_years, errors)),
    )
    for result, prediction in zip(results, predictions, strict=True):
        result[:, known] = score_shape(*prediction, outcomes[known])
    return results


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
        return errors, _normal()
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
    exchanged = np.sqrt(variance - share + share * (errors**2 / usual))
    return np.where(exchanged > 0, exchanged, errors)  # a column that never changed has only its error


@cache
def _normal() -> np.ndarray:
    from scipy.special import ndtri

    atoms = ndtri((np.arange(_NORMAL_ATOMS) + 0.5) / _NORMAL_ATOMS)
    return atoms / atoms.std()
