"""Scores of one column at one lead, for many starts, on plain arrays.

Each scorer takes the outcomes and their observation errors over (start,), and returns a `Scores`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bamcafe_ext.forecasting.mixture import stratify

_BLOCK_ATOMS = 1 << 16  # the atoms of a block of starts stay in the cache
_ATOM_BUDGET = 1 << 26  # about half a second's work
_FEWEST_ATOMS, _MOST_ATOMS = 400, 1 << 18
_MOST_PAIRS = 2048


class Scores(NamedTuple):
    """Arrays over (start,). All but the mean describe the forecast convolved with the observation error."""

    mean: np.ndarray
    variance: np.ndarray
    crps: np.ndarray
    pit: np.ndarray
    covered: np.ndarray


def atoms_per_member(members: int, residuals: int, cells: int, noisy: bool) -> int:
    """How many residuals to pair with each member: all of them, unless that would take long."""
    each = max(2, -(-min(max(_ATOM_BUDGET // cells, _FEWEST_ATOMS), _MOST_ATOMS) // members))
    if each < residuals:
        return each + each % 2
    # Against noisy observations, each pair is repeated with different errors.
    return residuals * (each // residuals if noisy else 1)


def score_mixture(
    components: np.ndarray, scale: np.ndarray, residuals: np.ndarray, truth: np.ndarray, error: np.ndarray, each: int
) -> Scores:
    """Score the mixture components + Σ scale × residuals, where the sum is over the terms of a weighted sum.

    `components` is (start, member), `scale` (term, start, member), and `residuals` (term, residual). The moments are
    exact. The rest come from a stratified set of `each` atoms for each member.
    """
    (starts, members), rows = components.shape, residuals.shape[1]
    bias = residuals.mean(axis=1)
    anomalies = residuals - bias[:, None]
    offsets = components + np.einsum("tsm,t->sm", scale, bias)
    mean = offsets.mean(axis=1)
    offsets -= mean[:, None]
    within = np.einsum("tu,tus->s", anomalies @ anomalies.T / rows, np.einsum("tsm,usm->tus", scale, scale))
    variance = (np.einsum("sm,sm->s", offsets, offsets) + within) / members + error**2
    offsets += (mean - truth)[:, None]

    strata = stratify(members, each)
    size = strata.size
    order = np.argsort(scale.mean(axis=(1, 2)) @ anomalies)
    chosen = anomalies[:, order[(2 * strata + 1) * rows // (2 * size)]]  # (term, each, member)
    # Single precision sorts twice as fast, and errs far less than leaving out residuals does.
    largest = np.sqrt(variance.max()) + np.abs(mean - truth).max()
    dtype: type[np.floating] = np.float32 if each < rows and 1e-20 < largest < 1e20 else np.float64
    scale, chosen, offsets, error = (array.astype(dtype, copy=False) for array in (scale, chosen, offsets, error))
    noise = _normal_errors(size)[strata].astype(dtype) if error.any() else None
    gini, equal = (_gini_weights(size) / size**2).astype(dtype), np.full(size, 1 / size, dtype)
    crps, below, not_above = np.empty((3, starts))
    step = max(1, _BLOCK_ATOMS // size)
    for block in (slice(first, first + step) for first in range(0, starts, step)):
        atoms = np.einsum("tsm,tem->sem", scale[:, block], chosen, order="C")
        atoms += offsets[block, None]
        if noise is not None:
            atoms += error[block, None, None] * noise
        atoms = atoms.reshape(-1, size)
        atoms.sort()
        below[block], not_above[block] = _leading(atoms < 0), _leading(atoms <= 0)
        half_distance = np.einsum("sa,a->s", atoms, gini)  # not BLAS, whose threads cost more than they save here
        crps[block] = np.einsum("sa,a->s", np.abs(atoms, out=atoms), equal) - half_distance
    covered = _overlap((below - 0.5) / size, (not_above + 0.5) / size, 0.05)
    return Scores(mean, variance, crps, (below + not_above) / (2 * size), covered)


def score_ensemble(members: np.ndarray, truth: np.ndarray, error: np.ndarray) -> Scores:
    """Score `members` (start, member) as a sample of the forecast, with estimators that its size does not bias."""
    size = members.shape[1]
    offsets = np.sort(members - truth[:, None])
    variance = offsets.var(axis=1, ddof=min(1, size - 1)) + error**2
    crps = np.abs(offsets).mean(axis=1) - offsets @ _gini_weights(size) / max(size * (size - 1), 1)
    if error.any():
        from scipy.special import ndtr

        sigma = error[:, None]
        first, second = _pairs(size)
        crps += _noise_excess(offsets, sigma).mean(axis=1)
        crps -= _noise_excess(offsets[:, first] - offsets[:, second], np.sqrt(2) * sigma).mean(axis=1) / 2
        chances = ndtr(-offsets / sigma)
        below = not_above = chances.mean(axis=1)
        # The size of a plain ensemble whose share below the truth would be as uncertain as this smoothed one.
        bernoulli = below * (1 - below)
        share = np.divide(chances.var(axis=1), bernoulli, out=np.ones_like(below), where=bernoulli > 0)
        effective = size / np.clip(share, 1e-6, 1)
    else:
        below, not_above = (offsets < 0).mean(axis=1), (offsets <= 0).mean(axis=1)
        effective = np.full(len(truth), size)
    # n members cut the line into n + 1 equally likely gaps. The two outer gaps are unbounded, so with fewer than 19
    # members they earn no credit.
    gap = 1 / (effective + 1)
    low, high = below * (1 - gap), not_above * (1 - gap) + gap
    return Scores(members.mean(axis=1), variance, crps, (low + high) / 2, _overlap(low, high, np.maximum(gap, 0.05)))


def score_shape(location: np.ndarray, scale: np.ndarray, shape: np.ndarray, truth: np.ndarray) -> Scores:
    """Score location + scale × shape exactly, where `shape` is sorted atoms. No observation error is added."""
    size, z = len(shape), (truth - location) / scale
    below, not_above = np.searchsorted(shape, z, "left"), np.searchsorted(shape, z, "right")
    sums = np.concatenate([[0], shape.cumsum()])
    distance = ((2 * below - size) * z + sums[-1] - 2 * sums[below]) / size  # the mean |atom − z|
    crps = scale * (distance - shape @ _gini_weights(size) / size**2)
    covered = _overlap(below / (size + 1), (not_above + 1) / (size + 1), 0.05)
    pit = (below + not_above + 1) / (2 * size + 2)
    return Scores(location + scale * shape.mean(), scale**2 * shape.var(), crps, pit, covered)


def _leading(flags: np.ndarray) -> np.ndarray:
    """The length of the run of True that starts each row."""
    return np.where(flags[:, -1], flags.shape[1], flags.argmin(axis=1))


def _gini_weights(size: int) -> np.ndarray:
    """For sorted x, the sum of |x_i − x_j| over i < j is the dot product of x with these."""
    return 2.0 * np.arange(size) - (size - 1)


def _overlap(low: np.ndarray, high: np.ndarray, tail: np.ndarray | float) -> np.ndarray:
    """The share of [low, high] that lies in [tail, 1 − tail]."""
    return np.maximum(np.minimum(high, 1 - tail) - np.maximum(low, tail), 0) / (high - low)


def _noise_excess(distance: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """E|distance + sigma Z| − |distance| for a standard normal Z."""
    from scipy.special import ndtr

    z = np.minimum(np.abs(distance) / sigma, 30)
    return sigma * (np.sqrt(2 / np.pi) * np.exp(-z * z / 2) - 2 * z * ndtr(-z))


@lru_cache(maxsize=4)
def _pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of distinct members: all of them, or an even spread over the distances between their ranks."""
    if size * (size - 1) <= 2 * _MOST_PAIRS:
        first, second = np.triu_indices(size, min(1, size - 1))  # a lone member is paired with itself
        return first, second
    k = np.arange(_MOST_PAIRS) + 0.5
    first = (_golden(k) * size).astype(np.intp)
    return first, (first + 1 + (k / _MOST_PAIRS * (size - 1)).astype(np.intp)) % size


def _golden(k: np.ndarray) -> np.ndarray:
    """The golden-ratio sequence, any stretch of which is spread evenly over [0, 1)."""
    return (0.5 + k * (np.sqrt(5) - 1) / 2) % 1


@lru_cache(maxsize=4)
def _normal_errors(size: int) -> np.ndarray:
    """One standard normal error for each stratum, uncorrelated with the strata's own order."""
    from scipy.special import ndtri

    k = np.arange(size)
    scores = ndtri((k + 0.5) / size)
    errors = scores[_golden(k - (size - 1) / 2).argsort().argsort()]
    errors -= scores * (errors @ scores) / (scores @ scores)
    return errors / errors.std()
