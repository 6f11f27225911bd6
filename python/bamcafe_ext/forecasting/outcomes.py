"""What the record says really happened: the cases that a rehearsal is scored on, and the smoother's lasting error."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

import numpy as np

from bamcafe_ext.assimilation.methods import Past
from bamcafe_ext.data.clock import nearest
from bamcafe_ext.data.steps import REACH
from bamcafe_ext.forecasting.course import Course
from bamcafe_ext.forecasting.source import places
from bamcafe_ext.learning.charts import settling
from bamcafe_ext.learning.splits import even_quantiles

_WILD = 100  # times the range of the outcomes
_SCATTERED_CASES = 40_000  # at one lead
_FEWEST_IN_ZONE = 300  # cases at one lead
_BLOCKS, _VALUES_AT_ONCE = 6, 1 << 20


@dataclass(frozen=True)
class Cases:
    """The outcomes for a group of variables that share their weights. Each case is one of the `names`."""

    names: list[str]  # whose draws are needed
    values: np.ndarray  # (start, lead, case), with gaps
    noise: np.ndarray  # their errors, which broadcast to that shape
    size: np.ndarray  # (case,): the unit of the score
    wildest: np.ndarray  # (case,): the widest range of draws that has not diverged

    @classmethod
    def of(cls, past: Past, course: Course, samples: list[list[str]], valid: np.ndarray, pooled: bool) -> list[Self]:
        """At the positions `valid` (start, lead). If `pooled`, a quiet site counts for little, as in any score."""
        if not (names := [name for sample in samples for name in sample]):
            return []
        history, noise = course.outcomes(past, names)
        found, known = nearest(history.positions, valid, REACH), history.values
        values = np.where(found[..., None] >= 0, known[found], np.nan)
        size = np.maximum(np.nanstd(known, axis=0), 1e-9 * np.nanmax(np.abs(known), axis=0) + 1e-100)
        extent, cases = np.nanmax(known, axis=0) - np.nanmin(known, axis=0), []
        for sample in samples:
            these = places(sample, names)
            unit = np.full(len(these), np.sqrt(np.mean(size[these] ** 2))) if pooled else size[these]
            cases.append(cls(sample, values[..., these], noise[these], unit, _WILD * np.maximum(extent[these], unit)))
        return cases

    def forecast(self, start: int, draws: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
        """From `draws` (lead, name, draw): the quantiles (lead, case, level), and where the source has failed."""
        return even_quantiles(draws, levels), np.isnan(draws[..., 0]) | (np.ptp(draws, axis=-1) > self.wildest)

    def own_share(self, quantiles: np.ndarray) -> np.ndarray:
        """By lead, how much of the usual cost of few members these scores pay, for (start, lead, case, level)."""
        return np.ones(quantiles.shape[1])


@dataclass(frozen=True)
class ScatteredCases(Cases):
    """Each case is a value of the record. The smoother's paths would side with the model that made them."""

    corners: np.ndarray  # (start, lead, case, corner): among the names
    shares: np.ndarray

    @classmethod
    def sampled(cls, past: Past, course: Course, valid: np.ndarray) -> Self:
        rows, sites, known = past.problem.record.rows, past.problem.sites, past.values()
        assert sites is not None and rows.places is not None
        found = nearest(course.steps.positions(rows.labels), valid, REACH)[..., None]
        # A row is sorted by place, and its gaps come last.
        filled = np.maximum(np.isfinite(rows.values).sum(axis=1), 1)[found]
        count = int(min(max(_SCATTERED_CASES // len(valid), 1), max(np.median(filled), filled.mean())))
        slots = np.arange(count) * np.maximum(filled, count) // count
        values = np.where(found >= 0, known[found, slots], np.nan)
        size = np.full(count, max(np.nanstd(known), 1e-9 * np.nanmax(np.abs(known)) + 1e-100))
        wildest = _WILD * np.maximum(np.nanmax(known) - np.nanmin(known), size)
        reads = sites.grid.interpolation(rows.places[found, slots])
        return cls(list(sites.grid.fields[0]), values, rows.error_std[found, slots], size, wildest, *reads)

    def forecast(self, start: int, draws: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
        """They are normal, since the errors of such values hide a forecast's shape."""
        leads = np.arange(len(draws))[:, None, None]
        draws = np.einsum("lckd,lck->lcd", draws[leads, self.corners[start]], self.shares[start])
        normal = np.array([NormalDist().inv_cdf((level + 0.5) / levels) for level in range(levels)])
        quantiles = draws.mean(axis=-1, keepdims=True) + draws.std(axis=-1, keepdims=True) * normal
        return quantiles, super().forecast(start, draws, levels)[1]

    def own_share(self, quantiles: np.ndarray) -> np.ndarray:
        """Only a mean and a spread are sampled, which cost 1/2 and 1/8 of it, and the values' errors dilute both."""
        variance = quantiles.var(axis=-1)
        share = variance / (variance + (self.noise / self.size) ** 2)
        known = np.isfinite(share)
        return np.where(known, share / 2 + share**2 / 8, 0).sum(axis=(0, 2)) / np.maximum(known.sum(axis=(0, 2)), 1)

    def by_zone(self, zones: np.ndarray) -> list[tuple[list[str], Cases]]:
        """The names in each of the `zones` (name,), with the values that are nearest to one of them."""
        at = zones[np.take_along_axis(self.corners, self.shares.argmax(axis=-1)[..., None], -1)[..., 0]]
        counts = np.bincount(at[np.isfinite(self.values)], minlength=zones.max() + 1)
        if len(enough := np.flatnonzero(counts >= _FEWEST_IN_ZONE * self.values.shape[1])) < 2:
            return [(self.names, self)]
        # The others join the most alike of these.
        joined = enough[np.abs(np.arange(len(counts))[:, None] - enough).argmin(axis=1)]
        return [
            (np.array(self.names)[joined[zones] == zone].tolist(), replace(self, values=values))
            for zone in enough
            for values in [np.where(joined[at] == zone, self.values, np.nan)]
        ]


def misfits(past: Past, variables: list[str]) -> np.ndarray:
    """(2, block of time, variable): weighted sums of the observations less the smoother's mean, and their weights."""
    problem, known, means = past.problem, past.values(), past.posterior["smoothed_mean"]
    rows, sites, kept = problem.record.rows, problem.sites, problem.settings.variables
    place = {name: number for number, name in enumerate(kept)}
    reads, shares = np.zeros((known.shape[1], 1), int), np.zeros((known.shape[1], 1))  # (column, corner)
    for column, weights in enumerate(problem.record.instruments.operator.values()):
        if len(weights) == 1 and weights.keys() <= place.keys() - problem.structure.laws.keys():
            ((name, shares[column]),) = weights.items()
            reads[column] = place[name]
    field = np.array([place.get(name, -1) for name in sites.grid.fields[0]]) if sites else None
    doubts = past.posterior["smoothed_std"][-1].values.astype(float)
    sums, step = np.zeros((2, _BLOCKS, len(kept))), max(_VALUES_AT_ONCE // max(len(kept), 4 * known.shape[1]), 1)
    for block, times in enumerate(np.array_split(np.arange(settling(past.posterior), len(known)), _BLOCKS)):
        for these in (times[first : first + step] for first in range(0, len(times), step)):
            if sites and field is not None and rows.places is not None:
                corners, shares = sites.grid.interpolation(rows.places[these])
                reads, shares = field[corners].clip(0), shares * (field[corners] >= 0)
            mean = means[these[0] : these[-1] + 1].values[np.arange(len(these))[:, None, None], reads]
            misfit = known[these] - (shares * mean).sum(axis=-1)
            variance = rows.error_std[these] ** 2 + (shares * doubts[reads]).sum(axis=-1) ** 2
            weights = np.nan_to_num(np.isfinite(misfit) / variance, posinf=0)[..., None] * shares
            terms = weights * np.nan_to_num(misfit)[..., None], weights * shares.sum(axis=-1, keepdims=True)
            for total, term in zip(sums[:, block], terms, strict=True):
                total += np.bincount(np.broadcast_to(reads, term.shape).ravel(), term.ravel(), len(kept))
    return sums[..., places(variables, kept)]
