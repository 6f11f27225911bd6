"""Maximises a likelihood that is costly, and that some trial values do not have.

The search works in *whitened* coordinates, in which the outer product of the rows' scores (an estimate of the Fisher
information) is the identity. A unit step is then about one standard error in any direction. So a quasi-Newton method
starts with nearly the right curvature, and one size of finite difference suits every parameter.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Each point's log-likelihood by row, or None where the model diverges.
Evaluate = Callable[[Sequence[np.ndarray]], list[np.ndarray | None]]

_FIRST_DIFFERENCE = 1e-3  # before the standard errors are known
_DIFFERENCE = 0.05  # in standard errors
_TOLERANCE = 0.02  # in log-likelihood: 0.2 standard errors
_ROUNDS, _ITERATIONS = 12, 6
_LONGEST_MOVE = 2.0  # in one round


class Maximum(NamedTuple):
    point: np.ndarray
    log_likelihood: float
    covariance: np.ndarray
    collinear: np.ndarray  # by coordinate: whether others can mimic its effect, or it has none
    converged: bool


@dataclass
class Search:
    """Coordinates are scaled so that 1 is a large change."""

    evaluate: Evaluate
    lower: np.ndarray
    upper: np.ndarray

    def __post_init__(self) -> None:
        self._seen: dict[bytes, np.ndarray | None] = {}

    def maximise(self, point: np.ndarray, rows: np.ndarray) -> Maximum:
        """`rows` is the log-likelihood by row at the starting `point`."""
        self._seen[point.tobytes()] = rows
        information = self._information(point, _FIRST_DIFFERENCE * np.eye(len(point)))
        converged = False
        for _ in range(_ROUNDS):
            before = self._total(point)
            point, converged = self._climb(point, _whitening(information))
            information = self._information(point, _DIFFERENCE * _whitening(information))
            if converged := converged or self._total(point) - before < _TOLERANCE:
                break
        return Maximum(
            point, self._total(point), self._covariance(point, information), _collinear(information), converged
        )

    def _rows(self, points: Sequence[np.ndarray]) -> list[np.ndarray | None]:
        inside = [point for point in points if ((point >= self.lower) & (point <= self.upper)).all()]
        if new := [point for point in inside if point.tobytes() not in self._seen]:
            self._seen.update(zip((point.tobytes() for point in new), self.evaluate(new), strict=True))
        return [self._seen.get(point.tobytes()) for point in points]

    def _totals(self, points: Sequence[np.ndarray]) -> np.ndarray:
        return np.array([-np.inf if rows is None else rows.sum() for rows in self._rows(points)])

    def _total(self, point: np.ndarray) -> float:
        return float(self._totals([point])[0])

    def _scores(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Each row's gradient (row, coordinate), by differences along the columns of `steps`."""
        if (np.abs(steps).max(axis=1) > np.minimum(point - self.lower, self.upper - point)).any():
            steps = np.diag(1 / np.linalg.norm(np.linalg.inv(steps), axis=0))  # in a corner, only the axes lead inside
        here, *ahead = self._rows([point, *(point + steps.T)])
        if here is None:
            return np.zeros((1, len(point)))
        differences = np.zeros((len(here), len(point)))
        for index, rows in enumerate(ahead):
            if rows is not None:
                differences[:, index] = rows - here
            elif (behind := self._rows([point - steps[:, index]])[0]) is not None:
                differences[:, index] = here - behind
        return np.linalg.solve(steps.T, differences.T).T

    def _information(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        scores = self._scores(point, steps)
        scores = scores - scores.mean(axis=0)
        return scores.T @ scores

    def _climb(self, origin: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, bool]:
        """Some iterations of SLSQP, for which bounds are linear constraints. Gives the best point that it saw."""
        from scipy.optimize import LinearConstraint, minimize

        lower, upper = np.maximum(self.lower, origin - _LONGEST_MOVE), np.minimum(self.upper, origin + _LONGEST_MOVE)
        best, start = origin, self._total(origin)

        def at(z: np.ndarray) -> np.ndarray:
            return np.clip(origin + basis @ z, lower, upper)

        def loss(z: np.ndarray) -> float:
            nonlocal best
            value = self._total(at(z))
            best = at(z) if value > self._total(best) else best
            # A finite penalty makes the line search back away from a divergence.
            return min(start - value, 10 * (1 + z @ z))

        def gradient(z: np.ndarray) -> np.ndarray:
            return -self._scores(at(z), _DIFFERENCE * basis).sum(axis=0) @ basis

        box = LinearConstraint(basis, lower - origin, upper - origin)
        options = {"maxiter": _ITERATIONS + len(origin), "ftol": _TOLERANCE}
        result = minimize(loss, np.zeros(len(origin)), jac=gradient, method="SLSQP", constraints=box, options=options)
        # Only a short climb ends with a curvature that can be trusted.
        return best, bool(result.success and self._total(best) - start < 50 * _TOLERANCE)

    def _covariance(self, point: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The inverse of the likelihood's curvature over one standard error. At a bound, that of `information`."""
        basis, size = _whitening(information), len(point)
        pairs = list(itertools.combinations(range(size), 2))
        moves = [*basis.T, *-basis.T, *(basis[:, i] + basis[:, j] for i, j in pairs)]
        drops = self._total(point) - self._totals([point + move for move in moves])
        if np.isfinite(drops).all():
            curvature = np.diag(drops[:size] + drops[size : 2 * size])
            for (i, j), drop in zip(pairs, drops[2 * size :], strict=True):
                curvature[i, j] = curvature[j, i] = drop - drops[i] - drops[j]
            if np.linalg.eigvalsh(curvature)[0] > 0.05:
                return basis @ np.linalg.solve(curvature, basis.T)
        return np.linalg.inv(information + 1e-12 * np.diag(np.diag(information) + 1))


def _whitening(information: np.ndarray) -> np.ndarray:
    """Columns of one standard error each. A weak prior keeps them short where the record says nothing."""
    values, vectors = np.linalg.eigh(information + np.eye(len(information)))
    return vectors / np.sqrt(np.maximum(values, 1)) @ vectors.T


def _collinear(information: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.diag(information))
    scale = np.where(sizes > 1e-6, sizes, np.inf)
    inflation = np.diag(np.linalg.inv(information / np.outer(scale, scale) + 1e-9 * np.eye(len(sizes))))
    return inflation > 2000  # the variance inflation factor
