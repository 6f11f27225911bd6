"""Maximises a likelihood that is costly, may be rough, and that some trial values do not have.

Each round surveys the likelihood on a stencil, takes a Newton step within the bounds, and searches along it. The outer
product of the rows' scores gives the curvature (Berndt, Hall, Hall and Hausman's method), and so a stencil that is
measured in standard errors. The filter of a chaotic model is rough even with fixed random numbers, which defeats small
differences. So the stencil is wide while the maximum is far, and always wider than the roughness that it measures.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Each point's log-likelihood by row, or None where the model diverges.
Evaluate = Callable[[Sequence[np.ndarray]], list[np.ndarray | None]]

_FIRST_STEP, _LONGEST_STEP, _LONGEST_MOVE = 0.05, 0.2, 1.0  # in coordinates
_NARROWEST = 0.5  # a stencil, in standard errors
_NEAR = 8.0  # the gain in log-likelihood that is left, from which on the true curvature is measured
_BACKTRACKS = 6


class Maximum(NamedTuple):
    point: np.ndarray
    log_likelihood: float
    information: np.ndarray
    covariance: np.ndarray
    collinear: np.ndarray  # by coordinate: whether others can mimic its effect, or it has none
    converged: bool


class _Survey(NamedTuple):
    gradient: np.ndarray
    information: np.ndarray
    roughness: float  # the standard deviation of the likelihood about a smooth surface
    steps: np.ndarray  # the stencil's directions, as columns


@dataclass
class Search:
    """Coordinates are scaled so that 1 is a large change."""

    evaluate: Evaluate
    lower: np.ndarray
    upper: np.ndarray
    precise: bool  # or only a start for a precise search
    rounds: int = 40

    def __post_init__(self) -> None:
        self.tolerance = 0.2 if self.precise else 2.0  # a step that promises less is the last
        self._seen: dict[bytes, np.ndarray | None] = {}

    def maximise(self, point: np.ndarray, rows: np.ndarray, information: np.ndarray | None = None) -> Maximum:
        """`rows` is the log-likelihood by row at the starting `point`, and `information` a guess at its curvature."""
        self._seen[point.tobytes()] = rows
        steps = _FIRST_STEP * np.eye(len(point)) if information is None else _stencil(information, 1)
        for number in range(self.rounds):
            survey = self._survey(point, steps)
            curvature, width = survey.information, max(_NARROWEST, 3 * survey.roughness)
            move, gain = self._newton(point, survey.gradient, curvature)
            if self.precise and gain < _NEAR:
                curvature = self._curvature(point, survey)
                move, gain = self._newton(point, survey.gradient, curvature)
            before, point = self._total(point), self._along(point, move, survey.gradient @ move, survey.roughness)
            gained = self._total(point) - before
            # A stencil that was guessed is too coarse for standard errors.
            guessed = number == 0 and information is None
            converged = not guessed and min(gain, 4 * gained) < self.tolerance + survey.roughness
            if converged:
                break
            steps = _stencil(survey.information, max(width, 0.1 * np.sqrt(2 * min(gain, 4 * gained))))
        mimicked = collinear(survey.information)
        curvature = survey.information if mimicked.any() else curvature
        covariance = np.linalg.inv(curvature + 1e-12 * np.diag(np.diag(curvature) + 1))
        return Maximum(point, self._total(point), survey.information, covariance, mimicked, converged)

    def _rows(self, points: Sequence[np.ndarray]) -> list[np.ndarray | None]:
        inside = [point for point in points if ((point >= self.lower) & (point <= self.upper)).all()]
        if new := [point for point in inside if point.tobytes() not in self._seen]:
            self._seen.update(zip((point.tobytes() for point in new), self.evaluate(new), strict=True))
        return [self._seen.get(point.tobytes()) for point in points]

    def _totals(self, points: Sequence[np.ndarray]) -> np.ndarray:
        return np.array([-np.inf if rows is None else rows.sum() for rows in self._rows(points)])

    def _total(self, point: np.ndarray) -> float:
        return float(self._totals([point])[0])

    def _survey(self, point: np.ndarray, steps: np.ndarray) -> _Survey:
        """By central differences along the columns of `steps`, or one-sided ones at a bound or a divergence."""
        below, above, size = point - self.lower, self.upper - point, len(point)
        if (np.abs(steps).max(axis=1) > np.minimum(below, above)).any():  # in a corner, only the axes lead inside
            steps = np.diag(np.minimum(1 / np.linalg.norm(np.linalg.inv(steps), axis=0), np.maximum(below, above) / 2))
        for _ in range(_BACKTRACKS):
            here, *around = self._rows([point, *(point + steps.T), *(point - steps.T)])
            sides = list(zip(around[:size], around[size:], strict=True))
            if not any(lost := [ahead is None and behind is None for ahead, behind in sides]):
                break
            steps = steps * np.where(lost, 0.2, 1)
        assert here is not None
        differences, slopes, roughness = np.zeros((size, len(here))), np.zeros(size), []
        for index, (ahead, behind) in enumerate(sides):
            if ahead is not None and behind is not None:
                differences[index] = (ahead - behind) / 2
                # A row's own curvature is tiny, so its second difference is roughness.
                roughness.append(np.std(ahead + behind - 2 * here) * np.sqrt(len(here) / 6))
            elif (side := behind if ahead is None else ahead) is not None:
                sign = -1 if ahead is None else 1
                differences[index] = sign * (side - here)
                slopes[index] = sign * len(here) * differences[index].var() / 2  # what the curvature took
        gradient = np.linalg.solve(steps.T, slopes + differences.sum(axis=1))
        scores = np.linalg.solve(steps.T, differences - differences.mean(axis=1, keepdims=True))
        return _Survey(gradient, scores @ scores.T, min(roughness, default=0.0), steps)

    def _curvature(self, point: np.ndarray, survey: _Survey) -> np.ndarray:
        """Minus the Hessian, which a wrong model sets apart from the information. That stands in if it is unusable."""
        steps, size = survey.steps.T, len(point)
        ahead, behind = (self._total(point) - self._totals(list(point + sign * steps)) for sign in (1, -1))
        if not np.isfinite(ahead + behind).all():
            return survey.information
        pairs = list(itertools.combinations(range(size), 2))
        drops = self._total(point) - self._totals([point + steps[i] + steps[j] for i, j in pairs])
        curvature = np.diag(ahead + behind)
        for (i, j), drop in zip(pairs, drops, strict=True):
            curvature[i, j] = curvature[j, i] = drop - ahead[i] - ahead[j]
        floor = 0.05 * steps @ survey.information @ steps.T
        if not np.isfinite(drops).all() or np.linalg.eigvalsh(curvature - floor)[0] <= survey.roughness:
            return survey.information
        return np.linalg.solve(steps, np.linalg.solve(steps, curvature).T)

    def _newton(self, point: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, float]:
        """The best move within the bounds on a quadratic surface, and its gain."""
        from scipy.optimize import lsq_linear

        values, vectors = _principal(curvature)
        root = np.sqrt(values)[:, None] * vectors.T
        box = np.maximum(self.lower - point, -_LONGEST_MOVE), np.minimum(self.upper - point, _LONGEST_MOVE)
        move = lsq_linear(root, vectors.T @ gradient / np.sqrt(values), box, method="bvls").x
        return move, float(gradient @ move - np.sum((root @ move) ** 2) / 2)

    def _along(self, point: np.ndarray, move: np.ndarray, slope: float, roughness: float) -> np.ndarray:
        """The best point found on a line, by parabolas through the start and the last trial."""
        start, best, length = self._total(point), point, 1.0
        for attempt in range(_BACKTRACKS):
            trial = np.clip(point + length * move, self.lower, self.upper)
            gained = self._total(trial) - start
            best = trial if self._total(trial) > self._total(best) else best
            if length * slope < self.tolerance + roughness or (attempt > 0 and best is not point):
                break
            factor = length * slope / max(2 * (length * slope - gained), 1e-300)
            if 0.75 < factor < 1.4:
                break
            length *= np.clip(factor, 0.25, 3)
        return best


def _principal(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and vectors. A weak prior keeps moves short where the record says nothing."""
    values, vectors = np.linalg.eigh(information)
    return np.maximum(values, 0) + 1, vectors


def _stencil(information: np.ndarray, width: float) -> np.ndarray:
    """Columns of `width` standard errors along the principal axes."""
    values, vectors = _principal(information)
    return vectors * np.minimum(width / np.sqrt(values), _LONGEST_STEP)


def collinear(information: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.diag(information))
    scale = np.where(sizes > 1e-6, sizes, np.inf)
    inflation = np.diag(np.linalg.inv(information / np.outer(scale, scale) + 1e-9 * np.eye(len(sizes))))
    return inflation > 2000  # the variance inflation factor
