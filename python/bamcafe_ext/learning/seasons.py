"""The yearly and daily cycles of a record, with no more harmonics than the record supports."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_CYCLES_PER_YEAR = (1.0, 365.2425)
_MOST_HARMONICS = 5
_FREQUENCIES = np.concatenate([base * np.arange(1, _MOST_HARMONICS + 1) for base in _CYCLES_PER_YEAR])
WAVES = 1 + 2 * len(_FREQUENCIES)


@dataclass(frozen=True)
class Cycle:
    """A constant, plus a sine and a cosine at each frequency."""

    frequencies: np.ndarray  # per year
    coefficients: np.ndarray

    @classmethod
    def fitted(cls, years: np.ndarray, values: np.ndarray) -> Self:
        """By least squares. The Bayesian information criterion chooses the harmonics, so noise gets no cycle.

        The `years` of a record with no dates are all zero.
        """
        centre, chosen = values.mean(), np.empty(0)
        anomalies = values - centre
        for base in _CYCLES_PER_YEAR:
            options = [np.append(chosen, base * np.arange(1, k + 1)) for k in range(_resolved(years, base) + 1)]
            if len(options) > 1 and np.ptp(values):
                left = [anomalies - cls._least_squares(option, years, anomalies)(years) for option in options]
                count = _independent(left[-1])
                misfit = count * np.log([np.mean(errors**2) / anomalies.var() + 1e-12 for errors in left])
                chosen = options[np.argmin(misfit + 2 * np.log(len(values)) * np.arange(len(options)))]
        cycle = cls._least_squares(chosen, years, anomalies)
        cycle.coefficients[0] += centre
        return cycle

    @classmethod
    def _least_squares(cls, frequencies: np.ndarray, years: np.ndarray, values: np.ndarray) -> Self:
        return cls(frequencies, np.linalg.lstsq(_waves(frequencies, years), values, rcond=1e-3)[0])

    def __call__(self, years: np.ndarray) -> np.ndarray:
        return _waves(self.frequencies, years) @ self.coefficients

    def dense(self) -> np.ndarray:
        """The coefficients of `all_waves`."""
        coefficients, used = np.zeros(WAVES), np.isin(_FREQUENCIES, self.frequencies)
        coefficients[np.concatenate([[True], used, used])] = self.coefficients
        return coefficients


def all_waves(years: np.ndarray) -> np.ndarray:
    return _waves(_FREQUENCIES, years)


def _waves(frequencies: np.ndarray, years: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * years[:, None] * frequencies
    return np.column_stack([np.ones(len(years)), np.cos(angles), np.sin(angles)])


def _resolved(years: np.ndarray, base: float) -> int:
    """How many harmonics can be fitted: the record must span about two cycles, and sample several phases."""
    if np.ptp(years) * base < 1.9:
        return 0
    phases = len(np.unique(np.rint(years * base * 24) % 24))
    return min(_MOST_HARMONICS, phases // 2, len(years) // 10)


def _independent(errors: np.ndarray) -> float:
    """The number of independent values that red noise like this is worth."""
    correlation = np.clip(errors[1:] @ errors[:-1] / (errors @ errors or np.inf), 0, 1)
    return float(max(len(errors) * (1 - correlation) / (1 + correlation), min(len(errors), 10)))
