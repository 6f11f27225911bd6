"""Free ensembles, against plain Python, NumPy, JAX and numba."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import bamcafe_ext as bc
from speed.agreement import STANDARD_ERRORS, ensemble_distance, largest_difference
from speed.measure import Contender, Options, Result, check, race
from speed.peers import arrays, compiled, lanes, plain
from speed.setups import climate_state, final_ensemble, without_noise

Integrator = Callable[[Any, np.ndarray, int, int], np.ndarray]

_EXACT_STEPS = 100
_ROUNDING = {"float64": 1e-12, "float32": 1e-4}  # those steps, times a few units in the last place of values near 4


def _variants(name: str, integrate: Integrator) -> dict[str, Integrator]:
    return {
        f"{name} matched float32": partial(integrate, increments="matched", dtype="float32"),
        f"{name} matched": partial(integrate, increments="matched"),
        f"{name} float32": partial(integrate, dtype="float32"),
        name: integrate,
    }


def lorenz96(options: Options) -> Result:
    ours = partial(final_ensemble, threads=options.threads)
    integrators = {
        **_variants("BAMCAFE", ours),
        **_variants("numba SIMD", lanes.lorenz96),
        "numba float32": partial(compiled.lorenz96, dtype="float32"),
        "numba": compiled.lorenz96,
        "JAX": arrays.with_jax,
        "NumPy": arrays.with_numpy,
        "plain Python": plain.lorenz96,
    }
    model = bc.models.Lorenz96TwoLayer()
    times, checks = _compare("Lorenz 96", model, integrators, 2500, options.size(5000, 50), options)
    checks += _without_noise("Lorenz 96", model, integrators)
    return {"races": {"lorenz96": times}, "checks": checks, "samplers": compiled.sampler_times(options)}


def triad(options: Options) -> Result:
    integrators = {
        "BAMCAFE matched": partial(final_ensemble, threads=options.threads, increments="matched"),
        "BAMCAFE": partial(final_ensemble, threads=options.threads),
        "numba SIMD matched": partial(lanes.triad, increments="matched"),
        "numba SIMD": lanes.triad,
        "numba": compiled.triad,
        "JAX": arrays.with_jax,
        "NumPy": arrays.with_numpy,
        "plain Python": plain.triad,
    }
    model = bc.models.Triad()
    small, few = _compare("Small triad", model, integrators, 2500, options.size(5000, 500), options)
    large, many = _compare("Large triad", model, integrators, options.size(10**6, 10**4), 500, options)
    checks = few + many + _without_noise("Triad", model, integrators)
    return {"races": {"triad-small": small, "triad-large": large}, "checks": checks}


def _slice(name: str, variables: int, members: int, steps: int, options: Options) -> tuple[int, int]:
    """The members and steps that a slow contender gets through in about a second."""
    if name == "plain Python":
        steps = min(steps, 100)
        return min(members, options.size(2_000_000, 200_000) // (variables * steps)), steps
    if name in ("NumPy", "JAX"):
        return members, min(steps, options.size(75_000_000, 3_000_000) // (variables * members))
    return members, steps


def _compare(
    title: str, model: Any, integrators: dict[str, Integrator], members: int, steps: int, options: Options
) -> tuple[Result, list[Result]]:
    start, contenders = climate_state(model), {}
    sizes = {name: _slice(name, len(start), members, steps, options) for name in integrators}
    for name, (some, few) in sizes.items():
        run, scale = partial(integrators[name], model, start, some), members * steps / (some * few)
        note = f"{some:,} members for {few:,} steps" if scale > 1 else ""
        contenders[name] = Contender(partial(run, few), partial(run, 1), scale, note)
    times, checks = race(contenders, options), []
    references = {steps: contenders.pop("BAMCAFE").output}
    for name, contender in contenders.items():
        if (few := sizes[name][1]) not in references:
            references[few] = integrators["BAMCAFE"](model, start, members, few)
        distance = ensemble_distance(contender.output, references[few])
        checks.append(check(f"{title}, {name}: means and variances, in standard errors", distance, STANDARD_ERRORS))
    return times, checks


def _without_noise(title: str, model: Any, integrators: dict[str, Integrator]) -> list[Result]:
    """Sampling error would hide a small slip in a drift, and this does not."""
    start, model = climate_state(model), without_noise(model)
    ends = {name: integrate(model, start, 2, _EXACT_STEPS) for name, integrate in integrators.items()}
    reference = ends.pop("BAMCAFE")
    return [
        check(f"{title}, {name}: path with no noise", largest_difference(end, reference), _ROUNDING[end.dtype.name])
        for name, end in ends.items()
    ]
