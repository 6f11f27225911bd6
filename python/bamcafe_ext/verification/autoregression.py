"""An autoregression of one series that may have gaps."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_HIGHEST_ORDER = 36
_VALUES_PER_COEFFICIENT = 10
_LONGEST_MEMORY = 1 << 16  # lags, past which the autocovariance counts as zero
_UNEXPLAINED = 1e-10  # the least share of the variance, which keeps an exact sine's covariances invertible
_VALUES_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Autoregression:
    """Of a series with a mean of zero."""

    coefficients: np.ndarray  # of the lags 1 to the order
    covariances: np.ndarray  # at the lags 0 to the order
    innovation_variance: float

    @classmethod
    def fitted(cls, series: np.ndarray) -> Self:
        """By Burg's method, over the stretches between NaNs, with the order that Akaike's criterion chooses."""
        variance = float(np.nanmean(series**2))
        best = model = cls(np.empty(0), np.array([variance]), variance)
        forward, backward, criterion, lowest = series, series, 0.0, 0.0
        for order in range(1, _HIGHEST_ORDER + 1):
            forward, backward = forward[1:], backward[:-1]
            whole = ~np.isnan(forward + backward)
            f, b = forward[whole], backward[whole]
            if len(f) < _VALUES_PER_COEFFICIENT * order or not (energy := f @ f + b @ b):
                break
            reflection = 2 * (f @ b) / energy
            if model.innovation_variance * (1 - reflection**2) <= _UNEXPLAINED * variance:
                break
            forward, backward = forward - reflection * backward, backward - reflection * forward
            model = model._extended(reflection)
            criterion += len(f) * np.log1p(-(reflection**2)) + 2
            if criterion < lowest:
                best, lowest = model, criterion
        return best

    def _extended(self, reflection: float) -> Self:
        """One step of Levinson's recursion."""
        covariance = reflection * self.innovation_variance + self.coefficients @ self.covariances[:0:-1]
        return type(self)(
            np.append(self.coefficients - reflection * self.coefficients[::-1], reflection),
            np.append(self.covariances, covariance),
            self.innovation_variance * (1 - reflection**2),
        )

    def predict(
        self, index: np.ndarray, values: np.ndarray, latest: np.ndarray, horizon: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance (start, lead), `horizon` steps after each start's `latest` entry of `values`.

        `index` is each value's step. The forecast is the Gaussian conditional on as many known values as the order.
        Without gaps, that is the usual recursion.
        """
        order, total = len(self.coefficients), self.covariances[0]
        mean, variance = np.zeros(horizon.shape), np.full(horizon.shape, total)
        if not order:
            return mean, variance
        used = latest[:, None] - np.arange(order)
        ages = index[latest, None] - index[used]
        table = self._autocovariance(min(int(ages.max() + horizon.max()), _LONGEST_MEMORY))
        step = max(1, _VALUES_AT_ONCE // (order * (order + horizon.shape[1])))
        for these in (slice(first, first + step) for first in range(0, len(latest), step)):
            age = ages[these, :, None]
            among = table.take(np.abs(age - age.swapaxes(1, 2)), mode="clip") + _UNEXPLAINED * total * np.eye(order)
            ahead = table.take(age + horizon[these, None], mode="clip")  # (start, known value, lead)
            weights = np.linalg.solve(among, ahead)
            mean[these] = np.einsum("skl,sk->sl", weights, values[used[these]])
            variance[these] -= np.einsum("skl,skl->sl", weights, ahead)
        return mean, np.maximum(variance, self.innovation_variance)

    def _autocovariance(self, longest: int) -> np.ndarray:
        """At the lags 0 to at least `longest`, then a zero that stands for all longer ones."""
        order = len(self.coefficients)
        table = np.concatenate([self.covariances, np.zeros(max(longest - order, 0) + 1)])
        for lag in range(order + 1, len(table) - 1):
            table[lag] = self.coefficients[::-1] @ table[lag - order : lag]
        return table
