"""A small linear field, with its exact Kalman smoother in plain NumPy."""

import numpy as np
import pandas as pd

import bamcafe_ext as bc

DT = 0.25
DRIFT = "0.6*(u[1, 0] + u[-1, 0] + u[0, 1] + u[0, -1] - 4*u) - c*(u[0, 1] - u[0, -1]) - 0.1*u"


def model(shape, c=0.5, **changes):
    arguments = {"sites": shape, "dt": DT, "initial": {"u": (0, 1)}, "spin_up": 0} | changes
    return bc.Equations({"u": DRIFT}, {"u": 1}, {"c": c}, **arguments)


def transition(shape, c=0.5):
    """Of one step, on periodic edges."""
    u = np.eye(np.prod(shape)).reshape(-1, *shape)
    east, west = np.roll(u, -1, 2), np.roll(u, 1, 2)
    drift = 0.6 * (np.roll(u, 1, 1) + np.roll(u, -1, 1) + east + west - 4 * u) - c * (east - west) - 0.1 * u
    return (u + DT * drift).reshape(len(u), -1).T


def design(shape, y, x):
    """Bilinear weights (value, site), from the distance to each site round the torus."""
    hats = []
    for places, size in zip((y, x), shape, strict=True):
        apart = np.abs(np.asarray(places)[:, None] - np.arange(size))
        hats.append(np.maximum(1 - np.minimum(apart, size - apart), 0))
    return np.einsum("vy,vx->vyx", *hats).reshape(len(y), np.prod(shape))


def twin(shape, rows, most, seed=0, error=0.3, least=1):
    """The truth (time, site), and a table of its values at new places in each row."""
    rng, matrix = np.random.default_rng(seed), transition(shape)
    states, lines = [rng.normal(size=len(matrix))], []
    for row in range(rows):
        y, x = rng.uniform(0, shape, (rng.integers(least, most + 1), 2)).T
        values = design(shape, y, x) @ states[-1] + error * rng.normal(size=len(y))
        lines.append(pd.DataFrame({"time": row * DT, "y": y, "x": x, "value": values}))
        states.append(matrix @ states[-1] + DT**0.5 * rng.normal(size=len(matrix)))
    return np.array(states[:-1]), pd.concat(lines, ignore_index=True)


def exact(shape, table, error=0.3):
    """The filtered means and spreads, the smoothed means, and each row's log likelihood."""
    matrix, size = transition(shape), int(np.prod(shape))
    mean, covariance, priors, posteriors, likelihoods = np.zeros(size), np.eye(size), [], [], []
    for _, lines in table.groupby("time"):
        priors.append((mean, covariance))
        reads = design(shape, lines["y"], lines["x"])
        innovation, total = (
            lines["value"].values - reads @ mean,
            reads @ covariance @ reads.T + error**2 * np.eye(len(lines)),
        )
        likelihoods.append(
            -(innovation @ np.linalg.solve(total, innovation) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
        )
        gain = np.linalg.solve(total, reads @ covariance).T
        posteriors.append((mean := mean + gain @ innovation, covariance := covariance - gain @ reads @ covariance))
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + DT * np.eye(size)
    smoothed = [posteriors[-1][0]]
    for (mean, covariance), (ahead, wider) in zip(posteriors[-2::-1], priors[:0:-1], strict=True):
        smoothed.append(mean + covariance @ matrix.T @ np.linalg.solve(wider, smoothed[-1] - ahead))
    means, spreads = zip(*((mean, np.diag(covariance) ** 0.5) for mean, covariance in posteriors), strict=True)
    return np.array(means), np.array(spreads), np.array(smoothed[::-1]), np.array(likelihoods)


def scattered(table, error=0.3):
    return bc.Observations.scattered(table, field="u", error_std=error)
