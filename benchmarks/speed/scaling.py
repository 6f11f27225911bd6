"""Time and peak memory against members, sites, lag and record length."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import bamcafe_ext as bc
from speed.measure import Options, Result, in_fork
from speed.setups import LAG, ensemble_near, final_ensemble, twin

_LEAST_MEGABYTES = 1.0  # less is lost in the allocator's slack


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


_SWEEPS = (  # the job, what varies, its values, and what is held
    ("simulate", "members", (3000, 10_000, 30_000, 100_000), {"steps": 250}),
    ("simulate", "sites", (40, 125, 400, 1250, 4000), {}),
    ("localised smoother", "members", (100, 250, 630, 1600), {}),
    ("localised smoother", "sites", (40, 125, 400, 1250, 4000), {"members": 50, "rows": 24}),
    ("localised smoother", "lag", (16, 40, 100, 256), {"rows": 512, "trajectories": 1}),
    ("localised smoother", "rows", (100, 250, 630, 1600), {}),
)


def scaling(options: Options) -> Result:
    sweeps, warm_ups = [], [_simulate(options.threads, steps=1), _smooth(options.threads, members=20, rows=3)]
    for job, varied, sizes, held in _SWEEPS:
        prepare, warm_up = (_simulate, warm_ups[0]) if job == "simulate" else (_smooth, warm_ups[1])
        sizes = sizes[:2] if options.quick else sizes
        runs = (prepare(options.threads, **held, **{varied: size}) for size in sizes)
        points = [in_fork(run, warm_up, repeats=options.size(2, 1)) for run in runs]
        seconds, megabytes = ([point[key] for point in points] for key in ("seconds", "megabytes"))
        sweep = {"job": job, "varied": varied, "sizes": sizes, "seconds": seconds, "megabytes": megabytes}
        exponents = {"time": _exponent(sizes, seconds, 0), "memory": _exponent(sizes, megabytes, _LEAST_MEGABYTES)}
        sweeps.append(sweep | {"exponents": exponents})
    return {"sweeps": sweeps}


def _exponent(sizes: tuple[int, ...], values: list[float], least: float) -> float | None:
    """The least-squares slope on logarithmic axes, through the values above `least`."""
    points = [(size, value) for size, value in zip(sizes, values, strict=True) if value > least]
    return float(np.polyfit(*np.log(points).T, 1)[0]) if len(points) > 1 else None
