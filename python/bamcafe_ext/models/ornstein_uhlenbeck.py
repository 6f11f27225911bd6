"""The paper's three-moment fit of an Ornstein–Uhlenbeck process."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.arguments import positive, real_array

_WINDOW = 6  # decorrelation times: the integral then misses e⁻⁶ of an exponential


class OUFit(NamedTuple):
    """dx = −damping·(x − mean) dt + noise_std dW. It also reads as a mapping: ``fit["damping"]``, ``dict(fit)``."""

    damping: float
    mean: float
    noise_std: float

    def keys(self) -> tuple[str, ...]:
        return self._fields

    def __getitem__(self, key: Any) -> Any:
        return self._asdict()[key] if isinstance(key, str) else tuple.__getitem__(self, key)


def autocorrelation(series: np.ndarray) -> np.ndarray:
    """The autocorrelation by lag of `series` (time, realisation), pooled over the realisations."""
    anomalies, size = series - series.mean(), 1 << (2 * len(series) - 1).bit_length()
    power = np.zeros(size // 2 + 1)
    for column in anomalies.T:
        power += np.abs(np.fft.rfft(column, size)) ** 2
    covariance = np.fft.irfft(power)[: len(series)]
    return covariance / covariance[0]


def match_ou(series: Any, step: float) -> OUFit:
    """Fit an Ornstein–Uhlenbeck process to a series' mean, variance and decorrelation time.

    The damping is 1 / ∫ACF, and the noise is √(2·damping·variance). The integral stops at six times its own value
    (Sokal's window), beyond which the autocorrelation is mostly sampling noise.

    Parameters
    ----------
    series : array (time,) or (time, ...)
        Evenly spaced values. Further dimensions are pooled, as realisations of one process.
    step : float
        The time between values.

    Returns
    -------
    OUFit
        With the fields ``damping``, ``mean`` and ``noise_std``.

    Examples
    --------
    >>> from bamcafe_ext import Equations, simulate
    >>> run = simulate(Equations({"x": "2*(3 - x)"}, {"x": 1}), duration=500, save_every=0.05, members=20, seed=0)
    >>> [round(value) for value in match_ou(run, 0.05)]
    [2, 3, 1]
    """
    step = positive("step", step)
    if isinstance(series, xr.DataArray) and "time" in series.dims:
        series = series.transpose("time", ...)
    values = np.atleast_1d(real_array("series", series))
    if len(values) < 10 or not values.size:
        raise ValueError(f"series has {len(values)} times. Give at least 10, and many decorrelation times.")
    if not np.isfinite(values).all():
        raise ValueError("series has NaN or infinite values. Give a stretch with no gaps.")
    if np.ptp(values) == 0:
        raise ValueError("series is constant, so it has no decorrelation time. Give one that varies.")
    values = values.reshape(len(values), -1)
    acf = autocorrelation(values)
    integral = np.cumsum(acf) - (1 + acf) / 2  # the trapezoid rule, in steps
    reach = _WINDOW * np.maximum.accumulate(integral)
    lags = np.flatnonzero(np.arange(len(acf)) > reach)
    time = step * integral[lags[0]] if len(lags) else 0
    if time <= 0:
        raise ValueError(
            "The series has no positive decorrelation time: it is too short, or it oscillates. Give a longer one."
        )
    return OUFit(float(1 / time), float(values.mean()), float(np.sqrt(2 * values.var() / time)))


def relaxation(column: pd.Series, step: float) -> tuple[float, float, float, float]:
    """A rough mean, spread and damping, and the root mean square change, of a series with gaps by model time."""
    known = column.dropna()
    std, change = float(known.std()), float(np.sqrt(np.mean(np.diff(known.to_numpy()) ** 2)))
    # For this process, the mean square of a change is 2·(1 − correlation) variances.
    correlation = np.clip(1 - (change / std) ** 2 / 2, 0.05, 0.999)
    return float(known.mean()), std, float(-np.log(correlation) / max(np.median(np.diff(known.index)), step)), change
