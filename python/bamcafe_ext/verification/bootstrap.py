"""The moving-block bootstrap over a hindcast's starts, whose scores are far from independent."""

from typing import NamedTuple, Self

import numpy as np

from bamcafe_ext.verification.cells import Scores

CONFIDENCE = 0.95
RESAMPLES = 1000
FEWEST_BLOCKS = 4
_SERIES_SAMPLED = 40
_COLUMNS_AT_ONCE = 64


class Resamples(NamedTuple):
    """Blocks wrap round the end of the record, so every start is equally likely."""

    weights: np.ndarray  # (resample, start): how often each start was drawn
    blocks: float  # how many blocks the starts make

    @classmethod
    def of(cls, series: np.ndarray, overlap: float, rng: np.random.Generator) -> Self:
        """With blocks that outlast the memory of `series` (start, any), and the `overlap` of neighbouring forecasts."""
        starts = len(series)
        some = series.T[:: -(-series.shape[1] // _SERIES_SAMPLED)]
        length = max(overlap, np.quantile([_block_length(values) for values in some], 0.75))
        length = max(1, min(round(length), starts // FEWEST_BLOCKS))
        first = rng.integers(starts, size=(RESAMPLES, -(-starts // length), 1))
        drawn = (first + np.arange(length)).reshape(RESAMPLES, -1)[:, :starts] % starts
        drawn += starts * np.arange(RESAMPLES)[:, None]
        weights = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(RESAMPLES, starts)
        return cls(weights.astype(float), starts / length)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(start, ...) -> (resample, ...), skipping NaN."""
        flat = np.where(np.isnan(values), 0, values).reshape(len(values), -1)
        return (self.weights @ flat).reshape(-1, *values.shape[1:])


def tail_probability(z: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The chance of more than `z` bootstrap standard errors. From few blocks, these are too small and uncertain."""
    from scipy.special import stdtr

    return stdtr(_degrees_of_freedom(blocks), -z * np.sqrt(1 - 1 / blocks))


def bounds(scores: Scores, truth: np.ndarray, resamples: Resamples) -> dict[str, np.ndarray]:
    """Percentile intervals (2, column) for the scores of `verify`, from arrays over (start, column)."""
    from scipy.special import ndtr, stdtrit

    # The percentiles move outwards as `tail_probability` says, so that few blocks do not give a narrow interval.
    blocks = max(resamples.blocks, 2)
    tail = ndtr(stdtrit(_degrees_of_freedom(blocks), (1 - CONFIDENCE) / 2) / np.sqrt(1 - 1 / blocks))
    parts: dict[str, list[np.ndarray]] = {}
    for these in (slice(first, first + _COLUMNS_AT_ONCE) for first in range(0, truth.shape[1], _COLUMNS_AT_ONCE)):
        some = Scores(*(field[:, these] for field in scores))
        for name, values in _resampled(some, truth[:, these], resamples).items():
            ordered, last = np.sort(values, axis=0), np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0)
            ranks = np.rint(np.outer([tail, 1 - tail], last)).astype(int)
            parts.setdefault(name, []).append(np.take_along_axis(ordered, ranks, 0))
    return {name: np.concatenate(arrays, axis=1) for name, arrays in parts.items()}


def _resampled(scores: Scores, truth: np.ndarray, resamples: Resamples) -> dict[str, np.ndarray]:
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
    return {
        "rmse": np.sqrt(average((scores.mean - truth) ** 2)),
        "corr": np.clip((average(x * y) - mean_x * mean_y) / np.where(norm > 0, norm, np.nan), -1, 1),
        "crps": average(scores.crps),
        "spread": np.sqrt(average(scores.variance)),
        "coverage90": average(scores.covered),
    }


def _degrees_of_freedom(blocks: np.ndarray | float) -> np.ndarray | float:
    """A variance from overlapping blocks is as precise as one from 1.5 times as many separate ones."""
    return 1.5 * (blocks - 1)


def _block_length(series: np.ndarray) -> float:
    """In starts: the length that minimises the mean squared error of the variance, if the series is red noise."""
    values = series[~np.isnan(series)]
    if len(values) < 3 or not np.ptp(values):
        return 1.0
    values = (values - values.mean()) / np.ptp(values)
    correlation = np.clip(values[1:] @ values[:-1] / (values @ values), 0, 0.999)
    length = (2 * correlation / (1 - correlation**2)) ** (2 / 3) * (1.5 * len(values)) ** (1 / 3)
    return float(max(length, 1) * len(series) / len(values))
