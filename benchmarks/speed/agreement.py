"""Do two contenders compute the same thing?"""

import numpy as np

# Chance exceeds this once in two million normal values, and a whole run compares a few thousand.
STANDARD_ERRORS = 5.0
_BLOCKS = 10
_MANY_MEMBERS = 2000


def ensemble_distance(ensemble: np.ndarray, reference: np.ndarray) -> float:
    """The largest difference, in standard errors, among the variables' means and variances.

    Both are (member, variable). One variance's estimate is far from normal with few members, so those get only
    the variance of all variables together.
    """
    reference = reference.astype(float)
    standardised = [(values - reference.mean(axis=0)) / reference.std(axis=0) for values in (ensemble, reference)]
    singly = slice(None if len(ensemble) >= _MANY_MEMBERS else 0)
    theirs, ours = (np.column_stack([z, (z**2).mean(axis=1), z[:, singly] ** 2]) for z in standardised)
    error = ours.std(axis=0) * np.sqrt(1 / len(theirs) + 1 / len(ours))
    return float(np.max(np.abs(theirs.mean(axis=0) - ours.mean(axis=0)) / error))


def series_distance(series: np.ndarray, reference: np.ndarray) -> float:
    """The difference of two time means, in standard errors that come from the means of long blocks.

    The smaller of the two errors stands for both, so that a contender cannot pass by being erratic.
    """
    blocks = [[block.mean() for block in np.array_split(values, _BLOCKS)] for values in (series, reference)]
    error = np.sqrt(2 * np.var(blocks, axis=1, ddof=1).min() / _BLOCKS)
    return float(abs(series.mean() - reference.mean()) / error)


def largest_difference(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(values - reference).max())
