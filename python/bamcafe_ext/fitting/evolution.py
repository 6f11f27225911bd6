"""Maximises a likelihood that is too noisy for differences, as a particle filter's is.

A population of trials is drawn from a normal distribution, which then moves towards the better half. This is the
evolution strategy of Hansen (2016), with only the rank-μ update. It uses ranks alone, so no rough start can mislead it.
"""

import itertools

import numpy as np

from bamcafe_ext.fitting.likelihood import Evaluate, Maximum, collinear

_FIRST_SPREAD, _WIDEST = 0.3, 1.0  # in coordinates
_LEARNING = 0.3  # the share of the covariance that each generation replaces
_SETTLED = 5  # generations, which then give the estimate and its errors


def evolve(
    evaluate: Evaluate, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator
) -> Maximum:
    """Coordinates are scaled so that 1 is a large change."""
    size = len(mean)
    half, most = 4 + size // 2, 14 + 3 * size
    weights = np.log(half + 0.5) - np.log(np.arange(1, half + 1))
    weights /= weights.sum()
    covariance = np.diag(np.minimum(_FIRST_SPREAD, (upper - lower) / 4) ** 2)
    generations: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    while len(generations) < most and not _is_settled(generations, size):
        values, vectors = np.linalg.eigh(covariance)
        moves = rng.standard_normal((half, size)) * np.sqrt(values.clip(1e-12, _WIDEST)) @ vectors.T
        points = (mean + np.vstack([moves, -moves])).clip(lower, upper)
        totals = np.array([-np.inf if rows is None else rows.sum() for rows in evaluate(list(points))])
        best = np.argsort(-totals, kind="stable")[:half]
        chosen = np.where(np.isfinite(totals[best, None]), points[best] - mean, 0)
        covariance += _LEARNING * (chosen.T * weights @ chosen - covariance)
        mean = mean + weights @ chosen
        generations.append((mean, points, totals))
    means, points, totals = (np.vstack(part) for part in zip(*generations[-_SETTLED:], strict=True))
    mean, totals = means[-3:].mean(axis=0), totals.ravel()
    information = _curvature(points[np.isfinite(totals)] - mean, totals[np.isfinite(totals)])
    converged = _is_settled(generations, size) or _gain(generations) < 2 * size
    return Maximum(
        mean, float(np.median(totals)), information, np.linalg.inv(information), collinear(information), converged
    )


def _gain(generations: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> float:
    """Of the last generations' better trials, less what noise explains."""
    before, now = (
        np.concatenate([each[2] for each in part])
        for part in (generations[-_SETTLED - 2 : -_SETTLED], generations[-2:])
    )
    upper_before, upper_now, middle = (
        np.quantile(values, q, method="lower") for values, q in ((before, 0.75), (now, 0.75), (now, 0.5))
    )
    return float(upper_now - upper_before - (upper_now - middle) / 2) if np.isfinite(middle) else np.inf


def _is_settled(generations: list[tuple[np.ndarray, np.ndarray, np.ndarray]], size: int) -> bool:
    return len(generations) >= 2 * _SETTLED + size and _gain(generations) < 0


def _curvature(points: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Minus the Hessian of a quadratic that is fitted to the trials, with the noise's negative curvatures removed."""
    size = points.shape[1]
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    if len(points) <= 1 + size + len(pairs):
        return 1e-6 * np.eye(size)
    root = np.linalg.cholesky(points.T @ points / len(points) + 1e-12 * np.eye(size))
    z = np.linalg.solve(root, points.T).T
    design = np.column_stack([np.ones(len(z)), z, *(z[:, i] * z[:, j] for i, j in pairs)])
    outliers = np.quantile(totals, 0.1)
    terms, (misfit, *_), *_ = np.linalg.lstsq(
        np.vstack([design, 1e-6 * np.eye(design.shape[1])]),
        np.append(totals.clip(outliers) - outliers, np.zeros(design.shape[1])),
    )
    hessian = np.zeros((size, size))
    hessian[tuple(np.transpose(pairs))] = terms[1 + size :]
    values, vectors = np.linalg.eigh(-(hessian + hessian.T))
    values = np.maximum(
        values, np.sqrt(misfit / (len(z) - design.shape[1]) / len(z)) + 1e-9
    )  # what cannot be told from flat
    axes = np.linalg.solve(root.T, vectors)
    return axes * values @ axes.T
