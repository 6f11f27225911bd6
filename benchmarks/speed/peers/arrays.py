"""Euler–Maruyama over whole arrays, in NumPy and in JAX. A state is (variable, member)."""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bamcafe_ext.models import Triad

jax.config.update("jax_enable_x64", True)


def _lorenz96_drift(xp: ModuleType, m: Any, x: Any) -> Any:
    u, v, coupling = x[: m.sites], x[m.sites :], m.h * m.c / m.fast_per_site
    slow, fast = xp.concatenate([u[-2:], u, u[:1]]), xp.concatenate([v[-1:], v, v[:2]])
    du = (slow[3:] - slow[:-3]) * slow[1:-2] - u + m.forcing
    du -= coupling * v.reshape(m.sites, m.fast_per_site, -1).sum(axis=1)
    dv = m.b * m.c * (fast[:-3] - fast[3:]) * fast[2:-1] - m.c * v + xp.repeat(coupling * u, m.fast_per_site, axis=0)
    return xp.concatenate([du, dv])


def _triad_drift(xp: ModuleType, m: Any, x: Any) -> Any:
    u1, u2, u3 = x
    du1 = m.F - m.gamma1 * u1 + m.L12 * u2 + m.L13 * u3 + m.I * u1 * u2
    du2 = m.L23 * u3 - m.L12 * u1 - m.gamma2 * u2 - m.I * u1 * u1
    return xp.stack([du1, du2, -m.L13 * u1 - m.L23 * u2 - m.gamma3 * u3])


def _equation(m: Any) -> tuple[Callable[..., Any], np.ndarray]:
    """The drift, and the standard deviation (variable, 1) of one step's noise."""
    if isinstance(m, Triad):
        return _triad_drift, m.dt**0.5 * np.array([[m.sigma1], [m.sigma2], [m.sigma3]])
    noise = np.repeat([m.noise_std, m.fast_noise_std], [m.sites, m.sites * m.fast_per_site])
    return _lorenz96_drift, m.dt**0.5 * noise[:, None]


def with_numpy(model: Any, start: np.ndarray, members: int, steps: int) -> np.ndarray:
    (drift, noise), rng = _equation(model), np.random.Generator(np.random.SFC64(0))
    x = np.tile(start[:, None], members)
    draws = np.empty_like(x)
    for _ in range(steps):
        change = drift(np, model, x)
        change *= model.dt
        x += change
        rng.standard_normal(out=draws)
        draws *= noise
        x += draws
    return x.T


@cache
def _compiled(model: Any, members: int) -> Callable[..., jax.Array]:
    drift, noise = _equation(model)

    def step(number: jax.Array, x: jax.Array) -> jax.Array:
        # Like BAMCAFE, it draws in single precision.
        draws = jax.random.normal(jax.random.fold_in(jax.random.key(0), number), x.shape, jnp.float32)
        return x + model.dt * drift(jnp, model, x) + noise * draws

    return jax.jit(lambda start, steps: jax.lax.fori_loop(0, steps, step, jnp.tile(start[:, None], members)))


def with_jax(model: Any, start: np.ndarray, members: int, steps: int) -> np.ndarray:
    return np.asarray(_compiled(model, members)(start, steps)).T
