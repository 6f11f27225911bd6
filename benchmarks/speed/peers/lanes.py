"""Euler–Maruyama in numba, with samplers of our own that draw across SIMD lanes.

Each lane has an SFC32 generator. Two of its words make a pair of normal draws by a polynomial Box–Muller transform, and
one makes ten matched increments. Sizes are constants and the loops have no branches, so LLVM vectorises them.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from numba import njit, prange
from numpy import float32, int32, uint32

_FAST = {"fastmath": True, "error_model": "numpy"}
_inline = njit(forceinline=True, **_FAST)

_SITES, _EACH = 40, 4  # the paper's ring, and its fast variables at each site
_BLOCK = 8  # members of the ring, so that a site fills whole vectors and the state stays in the cache
_WIDTH = _SITES * _BLOCK  # of a step's loop, and so the triad's block of members
_ROW = _WIDTH + 3 * _BLOCK  # with a halo of two sites before and one after
_LANES = _WIDTH // 2
_SMALL, _LARGE = float32(np.sqrt(1 - np.sqrt(2 / 3))), float32(np.sqrt(1 + np.sqrt(6)))


def _fitted(function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float) -> tuple[float, ...]:
    """The polynomial through Chebyshev's points, from its highest power down."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef[::-1].astype(float32))


_LOG = _fitted(lambda f: -2 * np.log1p(f) / f, 6, 0.5**0.5 - 1, 2**0.5 - 1)
_SINE = _fitted(lambda square: np.sin(np.pi * square**0.5) / square**0.5, 3, 0, 0.25)
_COSINE = _fitted(lambda square: np.cos(np.pi * square**0.5), 4, 0, 0.25)
_ROOT_HALF = int(float32(0.5**0.5).view(int32))


@_inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for power in range(1, len(coefficients)):
        value = value * x + coefficients[power]
    return value


@_inline
def _word(state: np.ndarray, lane: int) -> int:
    """`state` is (4, lane), flattened. numba widens integers to 64 bits, and the casts let LLVM narrow them again."""
    a, b, c, count = state[lane], state[_LANES + lane], state[2 * _LANES + lane], state[3 * _LANES + lane]
    word = uint32(a + b + count)
    state[lane] = b ^ (b >> 9)
    state[_LANES + lane] = c + (c << 3)
    state[2 * _LANES + lane] = uint32((c << 21) | (c >> 11)) + word
    state[3 * _LANES + lane] = count + 1
    return word


@njit(**_FAST)
def _draw_normal(z: np.ndarray, state: np.ndarray, rows: int) -> None:
    """The angle covers half a circle, and the radius takes a random sign."""
    for row in range(rows):
        out = z[row * _WIDTH :]
        for lane in range(_LANES):
            first, second = _word(state, lane), _word(state, lane)
            # A uniform number on (0, 1] is 2^(exponent − 31) (1 + f), with 1 + f between √½ and √2.
            bits = int32(float32(int32((first >> 1) | 1)).view(int32) - _ROOT_HALF)
            exponent, f = int32(bits >> 23), int32((bits & 0x7FFFFF) + _ROOT_HALF).view(float32) - float32(1)
            radius = np.sqrt(f * _polynomial(_LOG, f) + float32(int32(31 - exponent)) * float32(2 * np.log(2)))
            radius = uint32(float32(radius).view(uint32) ^ (first << 31)).view(float32)
            angle = float32(int32(second)) * float32(2.0**-32)  # over π
            out[lane] = radius * angle * _polynomial(_SINE, angle * angle)
            out[_LANES + lane] = radius * _polynomial(_COSINE, angle * angle)


@_inline
def _draw_matched(z: np.ndarray, state: np.ndarray, rows: int) -> None:
    """One bit is a draw's sign, and two choose its size. A word serves up to five rows."""
    for lane in range(_LANES):
        bits = _word(state, lane)
        for half in range(2 * rows):
            size = float32(_SMALL if bits & 0x60000000 else _LARGE)
            z[half * _LANES + lane] = uint32(size.view(uint32) | (bits & 0x80000000)).view(float32)
            bits = uint32(bits << 3)


_SAMPLERS = {"gaussian": _draw_normal, "matched": _draw_matched}


@_inline
def _fast(x: np.ndarray, j: int, i: int) -> float:
    """Fast variable j of a site, where j may run over into the next site or the one before."""
    return x[(1 + j % _EACH) * _ROW + (2 + j // _EACH) * _BLOCK + i]


@cache
def _lorenz96_block(increments: str) -> Callable[..., None]:
    draw = _SAMPLERS[increments]
    rows = 1 + _EACH

    @njit(**_FAST)
    def block(out: np.ndarray, parameters: np.ndarray, steps: int, state: np.ndarray) -> None:
        """Row 0 is u, and row 1 + j is each site's fast variable j. A row is (site, member)."""
        dt, forcing, coupling, advection, kept, slow_noise, fast_noise = parameters  # the fast rates are per step
        x, new, z = np.zeros(rows * _ROW, out.dtype), np.zeros(rows * _ROW, out.dtype), np.empty(rows * _WIDTH, float32)
        places = [(2 + i) * _BLOCK for i in range(_SITES)]
        places += [(1 + j) * _ROW + (2 + i) * _BLOCK for i in range(_SITES) for j in range(_EACH)]
        for variable, first in enumerate(places):
            for m in range(len(out)):
                x[first + m] = out[m, variable]
        for _ in range(steps):
            draw(z, state, rows)
            for row in range(rows):
                for i in range(2 * _BLOCK):
                    x[row * _ROW + i] = x[row * _ROW + _WIDTH + i]
                for i in range(_BLOCK):
                    x[row * _ROW + _WIDTH + 2 * _BLOCK + i] = x[row * _ROW + 2 * _BLOCK + i]
            for i in range(_WIDTH):
                u = x[2 * _BLOCK + i]
                du = (x[3 * _BLOCK + i] - x[i]) * x[_BLOCK + i] - u + forcing
                total, behind, v, ahead = float32(0), _fast(x, -1, i), _fast(x, 0, i), _fast(x, 1, i)
                for j in range(_EACH):
                    beyond, noise = _fast(x, j + 2, i), fast_noise * z[(1 + j) * _WIDTH + i]
                    change = advection * (behind - beyond) * ahead + coupling * u + noise
                    new[(1 + j) * _ROW + 2 * _BLOCK + i] = kept * v + change
                    total += v
                    behind, v, ahead = v, ahead, beyond
                new[2 * _BLOCK + i] = u + dt * du - coupling * total + slow_noise * z[i]
            x, new = new, x
        for variable, first in enumerate(places):
            for m in range(len(out)):
                out[m, variable] = x[first + m]

    return block


@cache
def _triad_block(increments: str) -> Callable[..., None]:
    draw = _SAMPLERS[increments]

    @njit(**_FAST)
    def block(out: np.ndarray, parameters: np.ndarray, steps: int, state: np.ndarray) -> None:
        dt, gamma1, gamma2, gamma3, l12, l13, l23, interaction, forcing, noise1, noise2, noise3 = parameters
        x, z = np.zeros(3 * _WIDTH), np.empty(3 * _WIDTH, float32)
        for m in range(len(out)):
            x[m], x[_WIDTH + m], x[2 * _WIDTH + m] = out[m, 0], out[m, 1], out[m, 2]
        for _ in range(steps):
            draw(z, state, 3)
            for m in range(_WIDTH):
                u1, u2, u3 = x[m], x[_WIDTH + m], x[2 * _WIDTH + m]
                du1 = forcing - gamma1 * u1 + l12 * u2 + l13 * u3 + interaction * u1 * u2
                du2 = l23 * u3 - l12 * u1 - gamma2 * u2 - interaction * u1 * u1
                du3 = -l13 * u1 - l23 * u2 - gamma3 * u3
                x[m] = u1 + dt * du1 + noise1 * z[m]
                x[_WIDTH + m] = u2 + dt * du2 + noise2 * z[_WIDTH + m]
                x[2 * _WIDTH + m] = u3 + dt * du3 + noise3 * z[2 * _WIDTH + m]
        for m in range(len(out)):
            out[m, 0], out[m, 1], out[m, 2] = x[m], x[_WIDTH + m], x[2 * _WIDTH + m]

    return block


@cache
def _on_threads(block: Callable[..., None], size: int) -> Callable[..., None]:
    @njit(parallel=True, **_FAST)
    def run(out: np.ndarray, parameters: np.ndarray, steps: int, states: np.ndarray) -> None:
        for thread in prange(len(states)):
            share = out[len(out) * thread // len(states) : len(out) * (thread + 1) // len(states)]
            state = states[thread].copy()  # or two threads would share a cache line
            for first in range(0, len(share), size):
                block(share[first : first + size], parameters, steps, state)

    return run


def _states() -> np.ndarray:
    return np.random.default_rng(0).integers(2**32, size=(numba.get_num_threads(), 4 * _LANES), dtype=uint32)


def lorenz96(
    model: Any, start: np.ndarray, members: int, steps: int, dtype: str = "float64", increments: str = "gaussian"
) -> np.ndarray:
    m, out = model, np.tile(start.astype(dtype), (members, 1))
    noise = m.dt**0.5 * np.array([m.noise_std, m.fast_noise_std])
    parameters = np.array([m.dt, m.forcing, m.dt * m.h * m.c / _EACH, m.dt * m.b * m.c, 1 - m.dt * m.c, *noise], dtype)
    _on_threads(_lorenz96_block(increments), _BLOCK)(out, parameters, steps, _states())
    return out


def triad(model: Any, start: np.ndarray, members: int, steps: int, increments: str = "gaussian") -> np.ndarray:
    m, out = model, np.tile(start, (members, 1))
    noise = m.dt**0.5 * np.array([m.sigma1, m.sigma2, m.sigma3])
    parameters = np.array([m.dt, m.gamma1, m.gamma2, m.gamma3, m.L12, m.L13, m.L23, m.I, m.F, *noise])
    _on_threads(_triad_block(increments), _WIDTH)(out, parameters, steps, _states())
    return out


def normal_sampler(count: int) -> Callable[[], None]:
    """A call that makes `count` normal draws, in whole rows."""
    return partial(_draw_normal, np.zeros(count, float32), _states()[0], count // _WIDTH)
