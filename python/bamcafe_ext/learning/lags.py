"""What an autoregression reads: the recent anomalies of a record's columns, the season, and the inputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from bamcafe_ext.data.steps import TOLERANCE, Steps
from bamcafe_ext.learning.seasons import WAVES, Cycle, all_waves
from bamcafe_ext.learning.warps import Warp
from bamcafe_ext.storage.archive import finite

_GROWTH = 1.3  # of the blocks of lags
_VALUES_AT_ONCE = 1 << 21


class History(NamedTuple):
    """Series with gaps."""

    positions: np.ndarray  # (row,), in steps
    values: np.ndarray  # (row, series)
    errors: np.ndarray  # the same shape, with NaN where none is stated

    def limits(self) -> np.ndarray:
        """(series,): past this error a value says next to nothing, and users mark doubtful values so."""
        limits = np.full(self.values.shape[1], np.finfo(float).max)
        for number, (values, errors) in enumerate(zip(self.values.T, self.errors.T, strict=True)):
            if (stated := ~np.isnan(values + errors)).any():
                usual = 3 * np.median(errors[stated])
                limits[number] = max(usual, values[stated & (errors <= usual)].std())
        return limits

    def within(self, limits: np.ndarray) -> Self:
        """With a gap for each value whose error is past its limit."""
        return self._replace(values=np.where(self.errors > limits, np.nan, self.values))

    def take(self, rows: Any, series: Any = slice(None)) -> Self:
        return type(self)(self.positions[rows], self.values[rows][:, series], self.errors[rows][:, series])


@dataclass(frozen=True)
class Anomalies:
    """Series after a warp, less their cycles, and over their spreads."""

    warp: Warp
    cycles: np.ndarray  # (wave, series)
    spread: np.ndarray  # (series,)
    memory: np.ndarray  # (series,): the correlation across one step

    @classmethod
    def fitted(cls, history: History, steps: Steps) -> Self:
        count, years = history.values.shape[1], steps.years(history.positions)
        warp = Warp.chosen(history.values[..., None], np.where((history.values < 0).any(axis=0), -np.inf, 0))
        cycles, spread, memory = np.zeros((WAVES, count)), np.ones(count), np.zeros(count)
        for number, warped in enumerate(warp.forward(history.values).T):
            if (known := ~np.isnan(warped)).sum() > 1:
                cycle = Cycle.fitted(years[known], warped[known])
                left, cycles[:, number] = warped[known] - cycle(years[known]), cycle.dense()
                spread[number] = max(left.std(), 1e-12 * np.abs(warped[known]).max(), 1e-100)
                correlation = np.mean(left[1:] * left[:-1]) / spread[number] ** 2
                memory[number] = np.clip(correlation, 0, 1) ** (1 / np.median(np.diff(history.positions[known])))
        return cls(warp, cycles, spread, memory)

    def of(self, history: History, steps: Steps) -> np.ndarray:
        return (self.warp.forward(history.values) - self.usual(steps.years(history.positions))) / self.spread

    def usual(self, years: np.ndarray) -> np.ndarray:
        # Not by BLAS, whose rounding depends on the number of rows.
        return np.einsum("tw,ws->ts", all_waves(years), self.cycles)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"warp": vars(self.warp)}

    @classmethod
    def restored(cls, state: Mapping[str, Any], count: int) -> Self:
        sizes = finite(state, "spread", count), finite(state, "memory", count)
        return cls(Warp.restored(state["warp"], count), finite(state, "cycles", WAVES, count), *sizes)


class Predictors(NamedTuple):
    """At some starts."""

    lags: np.ndarray  # (start, column, block): the mean anomaly in each block of lags
    age: np.ndarray  # (start, column): of the latest value, in steps
    years: np.ndarray  # (start,)
    past_inputs: np.ndarray  # (start, feature)
    coming_inputs: np.ndarray  # (start, step, feature)


def blocks_of_lags(depth: int) -> np.ndarray:
    """Their edges. Single lags come first, and ever wider blocks then reach far back with few coefficients."""
    edges = [0]
    while edges[-1] < depth:
        edges.append(max(edges[-1] + 1, round(edges[-1] * _GROWTH)))
    return np.array(edges)


def lagged(
    positions: np.ndarray, values: np.ndarray, memory: np.ndarray, starts: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Predictors.lags` and `age`, from anomalies. In a gap, the last value fades at the column's own rate."""
    columns, rows = np.arange(values.shape[1]), np.arange(1, len(positions) + 1)
    # Row 0 stands for the time before any value.
    latest = np.maximum.accumulate(np.vstack([0 * columns, np.where(np.isnan(values), 0, rows[:, None])]))
    positions, values = np.append(-np.inf, positions), np.vstack([0 * columns, values])
    lags, age = np.empty((len(starts), len(columns), len(edges) - 1)), np.empty((len(starts), len(columns)))
    step = max(1, _VALUES_AT_ONCE // (edges[-1] * len(columns)))
    for these in (slice(first, first + step) for first in range(0, len(starts), step)):
        wanted = starts[these, None] - np.arange(edges[-1])
        found = latest[np.searchsorted(positions, wanted + TOLERANCE, side="right") - 1]  # (start, lag, column)
        ages, window = np.minimum(wanted[..., None] - positions[found], 1e6), values[found, columns]
        if (stale := ages > TOLERANCE).any():
            window[stale] *= np.broadcast_to(memory, ages.shape)[stale] ** ages[stale]
        lags[these] = np.add.reduceat(window, edges[:-1], axis=1).swapaxes(1, 2) / np.diff(edges)
        age[these] = ages[:, 0].clip(0, edges[-1])
    return lags, age
