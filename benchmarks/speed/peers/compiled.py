"""Euler–Maruyama in numba, as fast as we can make it with numba's own normal samplers.

Each thread takes blocks of members, laid out (variable, member), so that a step is a few vector loops with no modulo.
The draws then take most of the time. They come from a Generator's ziggurat on SFC64, one for each thread:
`sampler_times` compares that with the others. Its double-precision draws are the faster, so float32 uses them too.
"""

from functools import partial
from typing import Any

import numba
import numpy as np
from numba import njit, prange

from speed.measure import Contender, Options, race
from speed.peers import lanes

_RING_BLOCK = 8  # members, so that the state stays in the L1 cache
_TRIAD_BLOCK = 128
_FAST = {"fastmath": True, "error_model": "numpy", "cache": True}


def _generators() -> Any:
    """Of many, in order of address, every fourth is kept: neighbours would share a cache line."""
    many = map(np.random.SFC64, np.random.SeedSequence(0).spawn(4 * numba.get_num_threads()))
    return numba.typed.List([np.random.Generator(bits) for bits in sorted(many, key=id)[::4]])


@njit(**_FAST)
def _draw(out: np.ndarray, rng: np.random.Generator) -> None:
    for i in range(len(out)):
        out[i] = rng.standard_normal()


@njit(**_FAST)
def _lorenz96_step(x: np.ndarray, new: np.ndarray, z: np.ndarray, parameters: np.ndarray, noise: np.ndarray) -> None:
    """Row 0 is u, and row 1 + j is each site's fast variable j. A row is (site, member), with a halo of 2 and 1."""
    dt, forcing, coupling, advection, damping = parameters
    slow_noise, fast_noise = noise
    each, size, w = len(x) - 1, z.shape[1], _RING_BLOCK
    for row in range(each + 1):
        for i in range(2 * w):
            x[row, i] = x[row, size + i]
        for i in range(w):
            x[row, size + 2 * w + i] = x[row, 2 * w + i]
    u, new_u, draws = x[0], new[0, 2 * w :], z[0]
    for i in range(size):
        drift = (u[i + 3 * w] - u[i]) * u[i + w] - u[i + 2 * w] + forcing
        new_u[i] = u[i + 2 * w] + dt * drift + slow_noise * draws[i]
    for j in range(each):
        behind, v, first, second = _fast(x, j - 1), _fast(x, j), _fast(x, j + 1), _fast(x, j + 2)
        new_v, draws = _fast(new, j), z[1 + j]
        for i in range(size):
            drift = advection * (behind[i] - second[i]) * first[i] - damping * v[i] + coupling * u[i + 2 * w]
            new_v[i] = v[i] + dt * drift + fast_noise * draws[i]
        for i in range(size):
            new_u[i] -= dt * coupling * v[i]


@njit(inline="always", **_FAST)
def _fast(x: np.ndarray, j: int) -> np.ndarray:
    """Fast variable j of every site, where j may run over into the next site or the one before."""
    along, within = divmod(j, len(x) - 1)
    return x[1 + within, (2 + along) * _RING_BLOCK :]


@njit(**_FAST)
def _lorenz96_block(
    out: np.ndarray, sites: int, parameters: np.ndarray, noise: np.ndarray, steps: int, rng: Any
) -> None:
    each, w = out.shape[1] // sites - 1, _RING_BLOCK
    x, z = np.zeros((1 + each, (sites + 3) * w), out.dtype), np.empty((1 + each, sites * w), out.dtype)
    new, draws = np.zeros_like(x), z.reshape(-1)
    places = [(0, (2 + i) * w) for i in range(sites)]
    places += [(1 + j, (2 + i) * w) for i in range(sites) for j in range(each)]
    for variable, (row, first) in enumerate(places):
        for m in range(len(out)):
            x[row, first + m] = out[m, variable]
    for _ in range(steps):
        _draw(draws, rng)
        _lorenz96_step(x, new, z, parameters, noise)
        x, new = new, x
    for variable, (row, first) in enumerate(places):
        for m in range(len(out)):
            out[m, variable] = x[row, first + m]


@njit(parallel=True, **_FAST)
def _lorenz96(out: np.ndarray, sites: int, parameters: np.ndarray, noise: np.ndarray, steps: int, rngs: Any) -> None:
    for thread in prange(len(rngs)):
        share = out[len(out) * thread // len(rngs) : len(out) * (thread + 1) // len(rngs)]
        for first in range(0, len(share), _RING_BLOCK):
            block = share[first : first + _RING_BLOCK]
            _lorenz96_block(block, sites, parameters, noise, steps, rngs[np.int64(thread)])


@njit(**_FAST)
def _triad_block(out: np.ndarray, parameters: np.ndarray, noise: np.ndarray, steps: int, rng: Any) -> None:
    dt, gamma1, gamma2, gamma3, l12, l13, l23, interaction, forcing = parameters
    noise1, noise2, noise3 = noise
    x, z = out.T.copy(), np.empty((3, len(out)))
    draws = z.reshape(-1)
    for _ in range(steps):
        _draw(draws, rng)
        for m in range(len(out)):
            u1, u2, u3 = x[0, m], x[1, m], x[2, m]
            x[0, m] = u1 + dt * (forcing - gamma1 * u1 + l12 * u2 + l13 * u3 + interaction * u1 * u2) + noise1 * z[0, m]
            x[1, m] = u2 + dt * (l23 * u3 - l12 * u1 - gamma2 * u2 - interaction * u1 * u1) + noise2 * z[1, m]
            x[2, m] = u3 + dt * (-l13 * u1 - l23 * u2 - gamma3 * u3) + noise3 * z[2, m]
    out[:] = x.T


@njit(parallel=True, **_FAST)
def _triad(out: np.ndarray, parameters: np.ndarray, noise: np.ndarray, steps: int, rngs: Any) -> None:
    for thread in prange(len(rngs)):
        share = out[len(out) * thread // len(rngs) : len(out) * (thread + 1) // len(rngs)]
        for first in range(0, len(share), _TRIAD_BLOCK):
            _triad_block(share[first : first + _TRIAD_BLOCK], parameters, noise, steps, rngs[np.int64(thread)])


def lorenz96(model: Any, start: np.ndarray, members: int, steps: int, dtype: str = "float64") -> np.ndarray:
    m, out = model, np.tile(start.astype(dtype), (members, 1))
    parameters = np.array([m.dt, m.forcing, m.h * m.c / m.fast_per_site, m.b * m.c, m.c], dtype)
    noise = m.dt**0.5 * np.array([m.noise_std, m.fast_noise_std], dtype)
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
def _single_draws(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(count, dtype=np.float32)  # one at a time is slower still


def sampler_times(options: Options) -> dict[str, float]:
    """Nanoseconds for one draw, on one thread."""
    out = np.zeros(200_000)
    pcg, sfc = np.random.Generator(np.random.PCG64(0)), np.random.Generator(np.random.SFC64(0))
    samplers = {
        "np.random.standard_normal": partial(_legacy_draws, out),
        "Generator on PCG64": partial(_draw, out, pcg),
        "Generator on SFC64, float32": partial(_single_draws, len(out), sfc),
        "Generator on SFC64 (used)": partial(_draw, out, sfc),
        "Box–Muller across lanes (numba SIMD)": lanes.normal_sampler(len(out)),
    }
    times = race({name: Contender(run) for name, run in samplers.items()}, options)
    return {name: 1e9 * entry["seconds"] / len(out) for name, entry in times.items()}
