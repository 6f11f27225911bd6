"""The baselines of a scattered record. It has no series, so they read the values nearby, as maps on the grid.

Like the other baselines, they are fitted to noisy values, and so have the observation error in their spread.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext.data.clock import nearest
from bamcafe_ext.data.steps import REACH
from bamcafe_ext.forecasting.mixture import Mixture
from bamcafe_ext.learning.seasons import Cycle
from bamcafe_ext.learning.splits import even_quantiles
from bamcafe_ext.verification.baselines import BASELINES, FEWEST_VALUES
from bamcafe_ext.verification.cells import Scores, score_shape
from bamcafe_ext.verification.schedule import Schedule, spread_out

_MEMORIES = np.array([0.0, 2.0, 10.0])  # in steps, over which earlier rows fade
_WIDTHS = (0.35, 1.0)  # in the spacing of the values that are remembered
_STARTS, _EXAMPLES, _ATOMS = 300, 400_000, 1024
_RIDGE = 30  # examples' worth


class _Fit(NamedTuple):
    """A baseline's anomaly is coefficients · features + spread × shape."""

    coefficients: np.ndarray  # (baseline, lead, feature)
    shapes: np.ndarray  # (baseline, lead, atom)


class NearbyBaselines:
    def __init__(self, schedule: Schedule) -> None:
        sites = schedule.present.problem.sites
        assert sites is not None
        self._schedule, self._grid, self._rows = schedule, sites.grid, schedule.training + schedule.later
        self._positions, self._trained = schedule.steps.positions(self._rows.labels), schedule.training.observed()
        self.names = list(sites.grid.fields[0]) if schedule.trained[0] >= FEWEST_VALUES else []

    def scores(self) -> np.ndarray:
        """The fields of `Scores`, over (baseline, field, start, lead, value)."""
        schedule = self._schedule
        results = np.full((len(BASELINES), len(Scores._fields), *schedule.outcomes.shape), np.nan)
        assert schedule.where is not None
        for start, locations in enumerate(self._locations() if self.names else ()):
            for lead, outcomes in enumerate(schedule.outcomes[start]):
                known = ~np.isnan(outcomes)
                maps = np.vstack([self._climate[1], locations[:, lead]])
                scale, *means = self._grid.at(maps, schedule.where[start, lead, known])
                for result, mean, shape in zip(
                    results[:, :, start, lead], means, self._fit.shapes[:, lead], strict=True
                ):
                    result[:, known] = score_shape(mean, scale, shape, outcomes[known])
        return results

    def mixture(self, baseline: str) -> Mixture:
        """Over the sites. Its draws are tied across them."""
        number, (starts, leads, _) = BASELINES.index(baseline), self._schedule.outcomes.shape
        require_memory(16 * starts * leads * len(self.names), f"The distributions of {baseline}", "Score fewer leads.")
        means = np.stack([each[number].copy() for each in self._locations()])[:, :, None]
        residuals = np.broadcast_to(self._fit.shapes[number].T[..., None], (_ATOMS, leads, len(self.names)))
        return Mixture(means, np.broadcast_to(self._climate[1], means.shape), residuals)

    def _locations(self) -> Iterator[np.ndarray]:
        """(baseline, lead, site), from each start."""
        schedule = self._schedule
        for row, features in self._features(len(schedule.training) - 1 + schedule.counts):
            season = self._cycle(schedule.steps.years(self._positions[row] + schedule.leads))
            yield self._fit.coefficients @ features + self._climate[0] + season[:, None]

    @cached_property
    def _cycle(self) -> Cycle:
        years = self._schedule.steps.years(self._positions[self._trained])
        return Cycle.fitted(years, np.nanmean(self._rows.values[self._trained], axis=1))

    def _values(self, rows: np.ndarray, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The places (value, 2) of those in some rows, and the values less the cycle."""
        some = spread_out(self._rows[rows], most or self._rows.values.shape[1])
        values = some.values - self._cycle(self._schedule.steps.years(self._positions[rows]))[:, None]
        assert some.places is not None
        return some.places[known := ~np.isnan(values)], values[known]

    def _anomalies(self, rows: np.ndarray, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        places, values = self._values(rows, most)
        return places, values - self._grid.at(self._climate[0], places)

    def _gathered(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """At each site (2, y, x): the weighted sum of the values next to it, and the sum of the weights."""
        corners, weights = self._grid.interpolation(places)
        sums = [
            np.bincount(corners.ravel(), (weights * each).ravel(), self._grid.sites) for each in (values[:, None], 1)
        ]
        return np.reshape(sums, (2, *self._grid.shape)).astype(float)

    def _smooth(self, gathered: np.ndarray, width: float, doubt: float, usual: float = 0) -> np.ndarray:
        """A map (y, x) of the mean nearby. It leans to `usual` where the weight is below `doubt` times the average."""
        sums, weights = self._grid.blurred(gathered, width)
        prior = doubt * weights.mean() or 1
        return np.asarray((sums + prior * usual) / (weights + prior))

    def _mapped(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The mean at each site, smoothed so that each half of the values best foretells the other."""
        halves = [(places[half], values[half]) for half in np.array_split(np.arange(len(values)), 2)]
        gathered, usual = [self._gathered(*half) for half in halves], values.mean()

        def misfit(width: float) -> float:
            maps = (self._smooth(each, width, 0.01, usual).ravel() for each in gathered[::-1])
            return sum(
                ((self._grid.at(each, at) - own) ** 2).sum() for each, (at, own) in zip(maps, halves, strict=True)
            )

        width = min(0.25 * 2.0 ** np.arange(max(self._grid.shape).bit_length() + 2), key=misfit)
        return self._smooth(gathered[0] + gathered[1], width, 0.01, usual).ravel()

    @cached_property
    def _climate(self) -> np.ndarray:
        """The mean and the spread at each site."""
        places, values = self._values(self._trained, max(_EXAMPLES // len(self._trained), 10))
        sizes = np.abs(values - self._grid.at(mean := self._mapped(places, values), places))
        return np.array([mean, np.maximum(self._mapped(places, sizes), 0.1 * sizes.mean() + 1e-100)])

    def _features(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each of the increasing `rows`, and maps (feature, site) of the anomalies so far, with the latest first."""
        axes = np.flatnonzero(np.array(self._grid.shape) > 1)
        room = self._grid.sites * len(self._trained) / self._schedule.trained[0] / (1 + _MEMORIES)
        spacings = np.maximum(room, 1) ** (1 / max(len(axes), 1))
        sums, wanted, last = np.zeros((len(_MEMORIES), 2, *self._grid.shape)), set(rows.tolist()), -np.inf
        for row in range(rows[-1] + 1):
            places, anomalies = self._anomalies(np.array([row]))
            if len(places):
                sums *= np.exp((last - self._positions[row]) / (_MEMORIES + 1e-9))[:, None, None, None]
                sums += self._gathered(places, anomalies)
                last = self._positions[row]
            if row in wanted:
                maps = [self._smooth(sums[0], _WIDTHS[0] * spacings[0], 1e-3)]
                for gathered, spacing in zip(sums, spacings, strict=True):
                    for smoothed in (self._smooth(gathered, width * spacing, 0.3) for width in _WIDTHS):
                        maps += [smoothed, *(np.gradient(smoothed, axis=axis) for axis in axes)]  # slopes let it move
                yield row, np.reshape(maps, (len(maps), -1))

    @cached_property
    def _fit(self) -> _Fit:
        leads, trained = self._schedule.leads, self._trained
        starts = np.unique(trained[np.linspace(0, len(trained) - 1, _STARTS).astype(int)])
        examples: list[list[np.ndarray]] = [[] for _ in leads]  # each (feature + 1, value), in units of the spread
        most = max(_EXAMPLES // (len(starts) * len(leads)), 10)
        for row, features in self._features(starts):
            targets = nearest(self._positions[trained], self._positions[row] + leads, REACH)
            for found, target in zip(examples, targets, strict=True):
                places, anomalies = self._anomalies(trained[[target] if target >= 0 else []], most)
                found.append(
                    np.vstack([self._grid.at(features, places), anomalies]) / self._grid.at(self._climate[1], places)
                )
        places, anomalies = self._anomalies(trained, most)
        climate = anomalies / self._grid.at(self._climate[1], places)
        coefficients = np.zeros((len(BASELINES), len(leads), len(features)))
        shapes = np.tile(even_quantiles(climate, _ATOMS), (len(BASELINES), len(leads), 1))
        for lead, both in enumerate(np.hstack(found) for found in examples):
            if len(y := both[-1]) >= FEWEST_VALUES:  # else all three are the climatology
                gram = (x := both[:-1]) @ x.T
                ridge = np.diag(_RIDGE * gram.diagonal() / len(y) + 1e-100)
                coefficients[0, lead], coefficients[1, lead, 0] = np.linalg.solve(gram + ridge, x @ y), 1
                shapes[:2, lead] = even_quantiles(y - coefficients[:2, lead] @ x, _ATOMS)
        return _Fit(coefficients, shapes)
