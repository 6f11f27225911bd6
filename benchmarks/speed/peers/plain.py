"""Euler–Maruyama in plain Python."""

import random
from typing import Any

import numpy as np


def lorenz96(model: Any, start: np.ndarray, members: int, steps: int) -> np.ndarray:
    sites, each, dt, forcing, c = model.sites, model.fast_per_site, model.dt, model.forcing, model.c
    coupling, advection = model.h * c / each, model.b * c
    slow_noise, fast_noise = model.noise_std * dt**0.5, model.fast_noise_std * dt**0.5
    gauss, ensemble = random.Random(0).gauss, []
    for _ in range(members):
        u, v = start[:sites].tolist(), start[sites:].tolist()
        for _ in range(steps):
            # Negative indices close the rings.
            du = [
                (u[i + 1 - sites] - u[i - 2]) * u[i - 1] - u[i] + forcing - coupling * sum(v[i * each : (i + 1) * each])
                for i in range(sites)
            ]
            size = len(v)
            dv = [
                advection * (v[j - 1] - v[j + 2 - size]) * v[j + 1 - size] - c * v[j] + coupling * u[j // each]
                for j in range(size)
            ]
            u = [gauss(x + dt * dx, slow_noise) for x, dx in zip(u, du, strict=True)]
            v = [gauss(x + dt * dx, fast_noise) for x, dx in zip(v, dv, strict=True)]
        ensemble.append(u + v)
    return np.array(ensemble)


def triad(model: Any, start: np.ndarray, members: int, steps: int) -> np.ndarray:
    """For delta = 1, as in the other peers."""
    m, dt, gauss, ensemble = model, model.dt, random.Random(0).gauss, []
    noise1, noise2, noise3 = (sigma * dt**0.5 for sigma in (m.sigma1, m.sigma2, m.sigma3))
    for _ in range(members):
        u1, u2, u3 = start.tolist()
        for _ in range(steps):
            u1, u2, u3 = (
                gauss(u1 + dt * (m.F - m.gamma1 * u1 + m.L12 * u2 + m.L13 * u3 + m.I * u1 * u2), noise1),
                gauss(u2 + dt * (m.L23 * u3 - m.L12 * u1 - m.gamma2 * u2 - m.I * u1 * u1), noise2),
                gauss(u3 + dt * (-m.L13 * u1 - m.L23 * u2 - m.gamma3 * u3), noise3),
            )
        ensemble.append((u1, u2, u3))
    return np.array(ensemble)
