"""Ridge regressions with blocked cross-validation, which needs only each block's sums of products."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

FOLDS = 5

_PENALTIES = 10.0 ** np.array([-3, -2, -1, 0, 0.7, 1.4, 2, 2.7, 3.4, 4, 5, 9])  # in rows; the last leaves a feature out
_LEAST_GAIN = 0.5  # in log likelihood, for a kind of predictor to be let in at all
_SCALE_PENALTY = 40  # in independent rows


class Moments(NamedTuple):
    """By block."""

    xx: np.ndarray  # (fold, feature, feature)
    xy: np.ndarray  # (fold, feature)
    yy: np.ndarray  # (fold,)

    @staticmethod
    def folds(rows: int) -> np.ndarray:
        return np.searchsorted(np.arange(FOLDS) * rows // FOLDS, np.arange(rows), side="right") - 1

    @staticmethod
    def grams(x: np.ndarray) -> np.ndarray:
        return np.stack([part.T @ part for part in _blocks(x)])

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, grams: np.ndarray | None) -> Self:
        """Rows whose `y` is NaN are left out. `grams` of the whole of `x` may be known."""
        grams, parts = cls.grams(x) if grams is None else grams, list(zip(_blocks(x), _blocks(y), strict=True))
        absent = np.stack([(unused := rows[np.isnan(values)]).T @ unused for rows, values in parts])
        xy = np.stack([np.nan_to_num(values) @ rows for rows, values in parts])
        return cls(grams - absent, xy, np.array([np.nansum(values**2) for _, values in parts]))

    def solved(self, penalty: np.ndarray) -> np.ndarray:
        """The coefficients (fold + 1, feature) without each block, and then with all."""
        used, fits = np.flatnonzero(penalty < _PENALTIES[-1]), np.zeros((FOLDS + 1, len(penalty)))
        parts = self.xx[:, used[:, None], used], self.xy[:, used]
        xx, xy = (sums.sum(axis=0) - np.concatenate([sums, 0 * sums[:1]]) for sums in parts)
        fits[:, used] = np.linalg.solve(xx + np.diag(penalty[used] + 1e-6), xy[..., None])[..., 0]
        return fits

    def error(self, penalty: np.ndarray) -> float:
        """The held-out sum of squares."""
        fits = self.solved(penalty)[:FOLDS]
        fitted = np.einsum("kf,kf->", fits, np.matmul(self.xx, fits[..., None])[..., 0] - 2 * self.xy)
        return float(max(self.yy.sum() + fitted, 1e-12 * self.yy.sum(), 1e-300))


def _blocks(values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.arange(1, FOLDS) * len(values) // FOLDS)


def chosen_penalties(leads: Sequence[Moments], kinds: np.ndarray, factors: np.ndarray) -> list[np.ndarray]:
    """Each lead's penalty on each feature. The kinds are let in one at a time, and then tuned once more."""
    results: list[np.ndarray] = []
    levels = np.full(kinds.max() + 1, len(_PENALTIES) - 1)
    for moments in leads:
        rows, sizes = moments.xx[:, 0, 0].sum(), np.diagonal(moments.xx.sum(axis=0))
        # A feature that is constant, as the season of a record with no dates is, only mimics the intercept.
        varies = sizes * rows - moments.xx[:, 0].sum(axis=0) ** 2 > 1e-9 * sizes * rows
        seen: dict[bytes, float] = {}

        def cost(trial: np.ndarray, moments: Moments = moments, rows: float = rows, seen: dict = seen) -> float:
            if (key := trial.tobytes()) not in seen:
                used = np.count_nonzero(trial < len(_PENALTIES) - 1)
                seen[key] = rows / 2 * np.log(moments.error(_PENALTIES[trial][kinds] * factors)) + _LEAST_GAIN * used
            return seen[key]

        for sweep in range(1 if results else 2):
            for kind in np.unique(kinds[varies]):
                is_new = levels[kind] == len(_PENALTIES) - 1
                options = range(sweep, len(_PENALTIES), 2) if is_new else range(levels[kind] - 2, levels[kind] + 3)
                trials = np.tile(levels, (len(options) + 2, 1))
                trials[1:, kind] = np.clip([len(_PENALTIES), *options], 0, len(_PENALTIES) - 1)
                levels = min(trials, key=cost)
        results.append(_PENALTIES[levels][kinds] * factors)
    return results


def scale_model(features: np.ndarray, errors: np.ndarray, overlap: float) -> tuple[np.ndarray, np.ndarray]:
    """A gamma regression of the errors' sizes: the terms of its logarithm, that logarithm's range, and each scale.

    The first feature is constant. `overlap` neighbouring errors count as one.
    """
    terms, known = np.zeros(features.shape[1]), ~np.isnan(errors)
    x, sizes, ends = features[known], np.abs(errors[known]), np.zeros(2)
    if sizes.any():
        terms[0] = np.log(sizes.mean())
        penalty = np.diag((_SCALE_PENALTY * overlap * x.var(axis=0) + 1e-6 * len(x)) * (np.arange(len(terms)) > 0))
        inverse = np.linalg.inv(x.T @ x + penalty)
        for _ in range(4):
            terms += inverse @ ((np.minimum(sizes / np.exp(x @ terms), 8) - 1) @ x - penalty @ terms)
        ends = np.quantile(x @ terms, [0.002, 0.998])
    return np.append(terms, ends), np.exp((features @ terms).clip(*ends))
