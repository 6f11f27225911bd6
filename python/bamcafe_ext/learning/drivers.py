"""A model's inputs as the features of a network or a regression."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bamcafe_ext.storage.archive import finite

TAPS = 6
_MEMORY = 6.0  # steps


@dataclass(frozen=True)
class Drivers:
    """Each input gives two features: itself and its square root. What lies outside the training range is clipped."""

    low: np.ndarray  # (input,)
    high: np.ndarray
    centre: np.ndarray  # (feature,)
    spread: np.ndarray

    @classmethod
    def fitted(cls, inputs: np.ndarray) -> Self:
        """From (step, input). There may be no inputs."""
        count = 2 * inputs.shape[1]
        raw = cls(inputs.min(axis=0), inputs.max(axis=0), np.zeros(count), np.ones(count))
        features = raw(inputs)
        return cls(raw.low, raw.high, features.mean(axis=0), np.maximum(features.std(axis=0), 1e-3))

    @property
    def features(self) -> int:
        return len(self.centre)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """(..., input) -> (..., feature)"""
        width = self.high - self.low
        is_flat = width <= 1e-9 * np.abs(self.high)  # means over steps differ by rounding
        shares = ((inputs - self.low) / np.where(is_flat, np.inf, width)).clip(0, 1)
        return (np.concatenate([shares, np.sqrt(shares)], axis=-1) - self.centre) / self.spread

    @classmethod
    def restored(cls, state: Mapping[str, Any], inputs: int) -> Self:
        sizes = zip(dataclasses.fields(cls), (inputs, inputs, 2 * inputs, 2 * inputs), strict=True)
        return cls(*(finite(state, field.name, size) for field, size in sizes))


def taps(leads: Sequence[int]) -> np.ndarray:
    """Weights (lead, tap, coming step) that sum up the inputs before each lead, and ignore those after it.

    They are the last four steps, a fading mean, and the mean since the start.
    """
    age = np.array(leads)[:, None] - np.arange(1, max(leads) + 1)
    fading = np.exp(-np.abs(age) / _MEMORY) * (age >= 0)
    weights = np.stack([*(age == back for back in range(4)), fading, age >= 0], axis=1).astype(float)
    return weights / np.sqrt(np.maximum(weights.sum(axis=-1, keepdims=True), 1))
