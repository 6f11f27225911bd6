"""Square roots and logarithms, for variables whose changes grow with their distance from a lower bound."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bamcafe_ext.storage.archive import finite, require

_POWERS = (1.0, 0.5, 0.0)
_LEAST_GAIN = 0.02  # in the log likelihood of a row
_FEWEST_PAIRS = 20


@dataclass(frozen=True)
class Warp:
    """(x − low + shift) to a power, where 0 stands for the logarithm and 1 leaves x alone. Arrays are (variable,)."""

    power: np.ndarray
    low: np.ndarray
    shift: np.ndarray
    top: np.ndarray  # warped, and well above the record: an exponential would turn a small error past it into a flood

    @classmethod
    def none(cls, variables: int) -> Self:
        return cls(np.ones(variables), *np.zeros((3, variables)))

    @classmethod
    def chosen(cls, series: np.ndarray, low: np.ndarray) -> Self:
        """For `series` (time, variable, site) with gaps. A variable whose `low` is infinite is left alone."""
        warp = cls.none(len(low))
        for variable in np.flatnonzero(np.isfinite(low)):
            heights = np.maximum(series[:, variable] - low[variable], 0)
            if len(heights := heights[~np.isnan(heights).any(axis=1)]) > _FEWEST_PAIRS and np.ptp(heights):
                shift = np.quantile(heights[heights > 0], 0.03) * (0.1 if heights.all() else 1)
                misfits = [_misfit(heights + shift, power) + _LEAST_GAIN * (power < 1) for power in _POWERS]
                warped = _raised(heights + shift, power := _POWERS[np.argmin(misfits)])
                warp.power[variable], warp.low[variable], warp.shift[variable] = power, low[variable], shift
                warp.top[variable] = warped.max() + 2 * warped.std()
        return warp

    @property
    def bends(self) -> bool:
        return bool((self.power != 1).any())

    def take(self, variables: Any) -> Self:
        return type(self)(*(values[variables] for values in dataclasses.astuple(self)))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Variables are on the last axis, here and in `back`."""
        result = values.astype(float) if self.bends else values
        for power, these in self._bent():
            result[..., these] = _raised(np.maximum(values[..., these] - self.low[these], 0) + self.shift[these], power)
        return result

    def back(self, warped: np.ndarray) -> np.ndarray:
        result = warped.astype(float) if self.bends else warped
        for power, these in self._bent():
            capped = np.minimum(result[..., these], self.top[these])
            heights = np.maximum(capped, 0) ** 2 if power else np.exp(capped)
            result[..., these] = self.low[these] + np.maximum(heights - self.shift[these], 0)
        return result

    def _bent(self) -> list[tuple[float, np.ndarray]]:
        return [(power, these) for power in _POWERS[1:] if (these := self.power == power).any()]

    @classmethod
    def restored(cls, state: Mapping[str, Any], variables: int) -> Self:
        warp = cls(*(finite(state, field.name, variables) for field in dataclasses.fields(cls)))
        require(np.isin(warp.power, _POWERS).all() and (warp.shift[warp.power < 1] > 0).all(), "the powers")
        return warp


def _raised(heights: np.ndarray, power: float) -> np.ndarray:
    return heights**power if power else np.log(heights)


def _misfit(heights: np.ndarray, power: float) -> float:
    """Minus the log likelihood of a row, for red noise with Laplace steps in the warped values (Box and Cox 1964)."""
    anomalies = (warped := _raised(heights, power)) - warped.mean()
    memory = np.sum(anomalies[1:] * anomalies[:-1]) / (np.sum(anomalies[:-1] ** 2) or np.inf)
    step = np.abs(anomalies[1:] - memory * anomalies[:-1]).mean()
    return float(np.log(step / (power or 1) + 1e-300) - (power - 1) * np.log(heights[1:]).mean())
