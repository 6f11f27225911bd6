"""Euler–Maruyama in numba, as fast as we can make it with numba's own normal samplers.

Each thread takes blocks of members, laid out (variable, member), so that the drift is a vector loop with no modulo.
The draws then take nearly all the time. They come from a Generator's ziggurat on SFC64, one for each thread:
`sampler_times` compares that with the others. Its double-precision draws are the faster, so float32 uses them too.
"""

from functools import partial
from typing import Any

import numba
import numpy as np
from numba import njit, prange

from speed.measure import Contender, Options, race

_BLOCK = 64
_FAST = {"fastmath": True, "error_model": "numpy", "cache": True}


def _generators() -> Any:
    """Of many, in order of address, every fourth is kept: neighbours would share a cache line."""
    many = map(np.random.SFC64, np.random.SeedSequence(0).spawn(4 * numba.get_num_threads()))
    return numba.typed.List([np.random.Generator(bits) for bits in sorted(many, key=id)[::4]])


@njit(**_FAST)
def _add_noise(x: np.ndarray, noise: np.ndarray, width: int, rng: np.random.Generator) -> None:
    for i in range(len(noise)):
        scale = noise[i]
        for m in range(width):
            x[i, m] += scale * rng.standard_normal()


@njit(**_FAST)
def _lorenz96_step(
    u: np.ndarray, v: np.ndarray, new_u: np.ndarray, new_v: np.ndarray, parameters: np.ndarray, width: int
) -> None:
    dt, forcing, coupling, advection, damping = parameters
    sites, size = len(u), len(v)
    each = size // sites
    for i in range(sites):
        # Negative indices close the rings, outside the vector loops.
        ahead = i + 1 - sites
        for m in range(width):
            new_u[i, m] = u[i, m] + dt * ((u[ahead, m] - u[i - 2, m]) * u[i - 1, m] - u[i, m] + forcing)
        for j in range(i * each, (i + 1) * each):
            first, second = j + 1 - size, j + 2 - size
            for m in range(width):
                drift = advection * (v[j - 1, m] - v[second, m]) * v[first, m] - damping * v[j, m] + coupling * u[i, m]
                new_v[j, m] = v[j, m] + dt * drift
            for m in range(width):
                new_u[i, m] -= dt * coupling * v[j, m]


@njit(**_FAST)
def _lorenz96_block(
    out: np.ndarray, sites: int, parameters: np.ndarray, noise: np.ndarray, steps: int, rng: Any
) -> None:
    x = np.ascontiguousarray(out.T)
    new, width = np.empty_like(x), len(out)
    for _ in range(steps):
        _lorenz96_step(x[:sites], x[sites:], new[:sites], new[sites:], parameters, width)
        _add_noise(new, noise, width, rng)
        x, new = new, x
    out[:] = x.T


@njit(parallel=True, **_FAST)
def _lorenz96(out: np.ndarray, sites: int, parameters: np.ndarray, noise: np.ndarray, steps: int, rngs: Any) -> None:
    for thread in prange(len(rngs)):
        share = out[len(out) * thread // len(rngs) : len(out) * (thread + 1) // len(rngs)]
        for first in range(0, len(share), _BLOCK):
            _lorenz96_block(share[first : first + _BLOCK], sites, parameters, noise, steps, rngs[np.int64(thread)])


@njit(**_FAST)
def _triad_block(out: np.ndarray, parameters: np.ndarray, noise: np.ndarray, steps: int, rng: Any) -> None:
    dt, gamma1, gamma2, gamma3, l12, l13, l23, interaction, forcing = parameters
    x, width = np.ascontiguousarray(out.T), len(out)
    for _ in range(steps):
        for m in range(width):
            u1, u2, u3 = x[0, m], x[1, m], x[2, m]
            x[0, m] = u1 + dt * (forcing - gamma1 * u1 + l12 * u2 + l13 * u3 + interaction * u1 * u2)
            x[1, m] = u2 + dt * (l23 * u3 - l12 * u1 - gamma2 * u2 - interaction * u1 * u1)
            x[2, m] = u3 + dt * (-l13 * u1 - l23 * u2 - gamma3 * u3)
        _add_noise(x, noise, width, rng)
    out[:] = x.T


@njit(parallel=True, **_FAST)
def _triad(out: np.ndarray, parameters: np.ndarray, noise: np.ndarray, steps: int, rngs: Any) -> None:
    for thread in prange(len(rngs)):
        share = out[len(out) * thread // len(rngs) : len(out) * (thread + 1) // len(rngs)]
        for first in range(0, len(share), _BLOCK):
            _triad_block(share[first : first + _BLOCK], parameters, noise, steps, rngs[np.int64(thread)])


def lorenz96(model: Any, start: np.ndarray, members: int, steps: int, dtype: str = "float64") -> np.ndarray:
    m, out = model, np.tile(start.astype(dtype), (members, 1))
    parameters = np.array([m.dt, m.forcing, m.h * m.c / m.fast_per_site, m.b * m.c, m.c], dtype)
    noise = m.dt**0.5 * np.repeat([m.noise_std, m.fast_noise_std], [m.sites, m.sites * m.fast_per_site])
    _lorenz96(out, m.sites, parameters, noise, steps, _generators())
    return out


def triad(model: Any, start: np.ndarray, members: int, steps: int) -> np.ndarray:
    m, out = model, np.tile(start, (members, 1))
    parameters = np.array([m.dt, m.gamma1, m.gamma2, m.gamma3, m.L12, m.L13, m.L23, m.I, m.F])
    _triad(out, parameters, m.dt**0.5 * np.array([m.sigma1, m.sigma2, m.sigma3]), steps, _generators())
    return out


@njit(**_FAST)
def _legacy_draws(out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = np.random.standard_normal()  # noqa: NPY002


@njit(**_FAST)
def _double_draws(out: np.ndarray, rng: np.random.Generator) -> None:
    for i in range(len(out)):
        out[i] = rng.standard_normal()


@njit(**_FAST)
def _single_draws(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(count, dtype=np.float32)  # one at a time is slower still


def sampler_times(options: Options) -> dict[str, float]:
    """Nanoseconds for one draw, on one thread."""
    out = np.zeros(200_000)
    pcg, sfc = np.random.Generator(np.random.PCG64(0)), np.random.Generator(np.random.SFC64(0))
    samplers = {
        "np.random.standard_normal": partial(_legacy_draws, out),
        "Generator on PCG64": partial(_double_draws, out, pcg),
        "Generator on SFC64, float32": partial(_single_draws, len(out), sfc),
        "Generator on SFC64 (used)": partial(_double_draws, out, sfc),
    }
    times = race({name: Contender(run) for name, run in samplers.items()}, options)
    return {name: 1e9 * entry["seconds"] / len(out) for name, entry in times.items()}
