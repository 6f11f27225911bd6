"""The moving-block bootstrap over a hindcast's starts, whose scores are far from independent."""

from typing import Any, NamedTuple, Self

import numpy as np

from bamcafe_ext.verification.cells import Scores

CONFIDENCE = 0.95
RESAMPLES = 1000
FEWEST_BLOCKS = 4
_SERIES_SAMPLED = 40
_MOST_LOST = 1 / 3  # of the variance; the formula overstates it for overlapping forecasts
_COLUMNS_AT_ONCE = 64


class Resamples(NamedTuple):
    """Blocks wrap round the end of the record, so every start is equally likely."""

    drawn: Any  # a sparse matrix (resample, start): how often the block from each start was drawn
    length: int
    blocks: int  # in one resample
    shortfall: float  # the resamples' scatter over the true one: joints lose dependence, and the mean is estimated
    each: int = 1  # how many rows a start has, one after the other. They stay together.

    @classmethod
    def of(cls, series: np.ndarray, overlap: float, rng: np.random.Generator) -> Self:
        """With blocks that outlast the memory of `series` (start, any), and the `overlap` of neighbouring forecasts."""
        from scipy.sparse import csr_array

        starts = len(series)
        memory = np.quantile([_memory(values) for values in series.T[:: -(-series.shape[1] // _SERIES_SAMPLED)]], 0.75)
        # Blocks of length b lose the share memory / b of the variance. This b balances that against their scarcity.
        wanted = max(overlap, (1.5 * starts * max(memory, 1) ** 2) ** (1 / 3))
        blocks = min(max(int(starts / wanted), FEWEST_BLOCKS), starts)
        length, first = starts // blocks, rng.integers(starts, size=RESAMPLES * blocks)
        drawn = csr_array((np.ones(len(first)), first, blocks * np.arange(RESAMPLES + 1)), (RESAMPLES, starts))
        kept = (1 - min(memory / length, _MOST_LOST)) * (1 - 1 / max(blocks, 2))
        return cls(drawn, length, blocks, kept**0.5)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(start, column) -> (resample, column), skipping NaN."""
        if self.each > 1:
            values = np.nansum(values.reshape(-1, self.each, values.shape[1]), axis=1)
        running = np.nancumsum(np.concatenate([values, values[: self.length]]), axis=0, dtype=float)
        return self.drawn @ (running[self.length :] - running[: -self.length])


def tail_probability(z: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The chance of more than `z` standard errors, which are themselves uncertain if there are few blocks."""
    from scipy.special import stdtr

    return stdtr(_degrees_of_freedom(blocks), -z)


def bounds(scores: Scores, truth: np.ndarray, reference: np.ndarray, resamples: Resamples) -> dict[str, np.ndarray]:
    """Intervals (2, column) for `verify`'s scores and the ratio to a `reference` CRPS, from (start, column)."""
    from scipy.special import ndtr, stdtrit

    # The percentiles move outwards, so that few or short blocks do not give a narrow interval.
    tail = ndtr(stdtrit(_degrees_of_freedom(max(resamples.blocks, 2)), (1 - CONFIDENCE) / 2) / resamples.shortfall)
    parts: dict[str, list[np.ndarray]] = {}
    for these in (slice(first, first + _COLUMNS_AT_ONCE) for first in range(0, truth.shape[1], _COLUMNS_AT_ONCE)):
        some = Scores(*(field[:, these] for field in scores))
        for name, values in _resampled(some, truth[:, these], reference[:, these], resamples).items():
            ordered, last = np.sort(values, axis=0), np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0)
            ranks = np.rint(np.outer([tail, 1 - tail], last)).astype(int)
            parts.setdefault(name, []).append(np.take_along_axis(ordered, ranks, 0))
    return {name: np.concatenate(arrays, axis=1) for name, arrays in parts.items()}


def _resampled(scores: Scores, truth: np.ndarray, reference: np.ndarray, resamples: Resamples) -> dict[str, np.ndarray]:
    """What `summarize` gives, for each resample. One that misses all of a column's outcomes gives NaN."""
    known = ~np.isnan(scores.mean)
    count = resamples.sums(known)
    count[count == 0] = np.nan

    def average(values: np.ndarray) -> np.ndarray:
        return resamples.sums(values) / count

    x, y = (np.where(known, values, np.nan) for values in (scores.mean, truth))
    x, y = (values - np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1) for values in (x, y))
    mean_x, mean_y = average(x), average(y)
    norm = np.sqrt(np.maximum(average(x * x) - mean_x**2, 0)) * np.sqrt(np.maximum(average(y * y) - mean_y**2, 0))
    ours, theirs = (
        resamples.sums(one + 0 * other) for one, other in ((scores.crps, reference), (reference, scores.crps))
    )
    return {
        "crps_ratio": ours / np.where(theirs > 0, theirs, np.nan),
        "rmse": np.sqrt(average((scores.mean - truth) ** 2)),
        "corr": np.clip((average(x * y) - mean_x * mean_y) / np.where(norm > 0, norm, np.nan), -1, 1),
        "crps": average(scores.crps),
        "spread": np.sqrt(average(scores.variance)),
        "coverage90": average(scores.covered),
    }


def _degrees_of_freedom(blocks: np.ndarray | float) -> np.ndarray | float:
    """A variance from overlapping blocks is as precise as one from 1.5 times as many separate ones."""
    return 1.5 * (blocks - 1)


def _memory(series: np.ndarray) -> float:
    """In starts: Σ |k| ρ(k) / Σ ρ(k) over all lags k, if the series is red noise."""
    values = series[~np.isnan(series)]
    if len(values) < 3 or not np.ptp(values):
        return 0.0
    values = (values - values.mean()) / np.ptp(values)
    correlation = np.clip(values[1:] @ values[:-1] / (values @ values), 0, 0.999)
    return float(2 * correlation / (1 - correlation**2) * len(series) / len(values))
