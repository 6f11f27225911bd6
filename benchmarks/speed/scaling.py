"""Time and peak memory against members, sites, a grid's points, lag and record length."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bamcafe_ext as bc
from speed.measure import Options, Result, in_fork
from speed.setups import LAG, ensemble_near, final_ensemble, twin

_LEAST_MEGABYTES = 1.0  # less is lost in the allocator's slack
_GRID_MEMBERS = 40


def _simulate(threads: int, members: int = 256, sites: int = 40, steps: int = 1000) -> Callable[[], Any]:
    start = 1 + np.random.default_rng(0).standard_normal(sites)
    return partial(final_ensemble, bc.models.Lorenz96(sites), start, members, steps, threads=threads)


def _smooth(
    threads: int, members: int = 100, sites: int = 40, lag: int = LAG, rows: int = 100, **settings: Any
) -> Callable[[], Any]:
    """With a long step, so that the analysis is most of the time."""
    model = bc.models.Lorenz96(sites, dt=0.01)
    truth, seen = twin(model, rows, slice(1, None, 2))
    settings |= {"members": members, "lag": lag, "x0": ensemble_near(truth[0], members), "localization": 4}
    return partial(bc.smooth, model, bc.Observations(seen, error_std=1), **settings, seed=0, threads=threads)


def _field(points: int) -> tuple[bc.Equations, np.ndarray]:
    """Diffusion and a current on a square grid, and its first members."""
    drift = "0.5*(u[1, 0] + u[-1, 0] + u[0, 1] + u[0, -1] - 4*u) - 0.8*(u[0, 1] - u[0, -1]) - 0.1*u"
    model = bc.Equations({"u": drift}, {"u": 1}, sites=(math.isqrt(points),) * 2, dt=0.025)
    return model, np.random.default_rng(0).standard_normal((_GRID_MEMBERS, points))


def _simulate_field(threads: int, points: int = 64) -> Callable[[], Any]:
    model, start = _field(points)
    return partial(bc.simulate, model, start, duration=400 * model.dt, seed=0, threads=threads)


def _simulate_gyre(threads: int, points: int = 17**2) -> Callable[[], Any]:
    model = bc.models.DoubleGyre(math.isqrt(points))
    return partial(bc.simulate, model, np.zeros(points), members=16, duration=20 * model.dt, seed=0, threads=threads)


def _smooth_field(threads: int, points: int = 64) -> Callable[[], Any]:
    """Each of 10 rows has a value for every 8 points, at new places. Taking the table in is part of the job."""
    (model, start), rng, each = _field(points), np.random.default_rng(0), points // 8
    y, x = rng.uniform(0, math.isqrt(points), (2, 10 * each))
    table = pd.DataFrame({"time": np.arange(10).repeat(each) / 2, "y": y, "x": x, "value": rng.normal(0, 0.7, len(y))})
    settings: dict[str, Any] = {"members": _GRID_MEMBERS, "trajectories": 4, "x0": start, "localization": 3}
    return lambda: bc.smooth(model, bc.Observations.scattered(table, "u", 0.5), **settings, seed=0, threads=threads)


def _fit_field(threads: int, points: int = 64) -> Callable[[], Any]:
    """A whole fit on 80 rows, and a forecast."""
    model, start = _field(points)
    truth = bc.as_field(
        bc.simulate(model, start[0], duration=39.5, save_every=0.5, seed=1, threads=1).isel(member=0), "u"
    )
    seen: xr.DataArray = (truth + np.random.default_rng(0).normal(0, 0.3, truth.shape)).rename("u")
    settings: dict[str, Any] = {
        "members": _GRID_MEMBERS,
        "x0": start,
        "localization": 1.2,
        "recipe": bc.Recipe(epochs=2),
    }
    return lambda: (
        bc.Forecaster(model, 2, **settings, seed=0, threads=threads).fit(bc.Observations(seen, 0.3)).forecast()
    )


_JOBS: dict[str, tuple[Callable[..., Callable[[], Any]], dict[str, int]]] = {  # each with the sizes of its warm-up
    "simulate": (_simulate, {"steps": 1}),
    "localised smoother": (_smooth, {"members": 20, "rows": 3}),
    "typed grid": (_simulate_field, {}),
    "gyre": (_simulate_gyre, {}),
    "scattered smoother": (_smooth_field, {}),
    "fit and forecast": (_fit_field, {}),
}
_SWEEPS = (  # the job, what varies, its values, and what is held
    ("simulate", "members", (3000, 10_000, 30_000, 100_000), {"steps": 250}),
    ("simulate", "sites", (40, 125, 400, 1250, 4000), {}),
    ("localised smoother", "members", (100, 250, 630, 1600), {}),
    ("localised smoother", "sites", (40, 125, 400, 1250, 4000), {"members": 50, "rows": 24}),
    ("localised smoother", "lag", (16, 40, 100, 256), {"rows": 512, "trajectories": 1}),
    ("localised smoother", "rows", (100, 250, 630, 1600), {}),
    ("typed grid", "points", (64**2, 128**2, 256**2), {}),
    ("gyre", "points", (65**2, 129**2, 257**2), {}),
    ("scattered smoother", "points", (64**2, 128**2, 256**2), {}),
    ("fit and forecast", "points", (16**2, 32**2, 64**2), {}),
)


def scaling(options: Options) -> Result:
    sweeps = []
    for job, varied, sizes, held in _SWEEPS:
        prepare, small = _JOBS[job]
        warm_up = prepare(options.threads, **small)
        sizes = sizes[:2] if options.quick else sizes
        runs = (prepare(options.threads, **held, **{varied: size}) for size in sizes)
        points = [in_fork(run, warm_up, repeats=1 if prepare is _fit_field else options.size(2, 1)) for run in runs]
        seconds, megabytes = ([point[key] for point in points] for key in ("seconds", "megabytes"))
        sweep = {"job": job, "varied": varied, "sizes": sizes, "seconds": seconds, "megabytes": megabytes}
        exponents = {"time": _exponent(sizes, seconds, 0), "memory": _exponent(sizes, megabytes, _LEAST_MEGABYTES)}
        sweeps.append(sweep | {"exponents": exponents})
    return {"sweeps": sweeps}


def _exponent(sizes: tuple[int, ...], values: list[float], least: float) -> float | None:
    """The least-squares slope on logarithmic axes, through the values above `least`."""
    points = [(size, value) for size, value in zip(sizes, values, strict=True) if value > least]
    return float(np.polyfit(*np.log(points).T, 1)[0]) if len(points) > 1 else None
