"""Models typed as text, against the built-in kernels."""

import os
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import bamcafe_ext as bc
from speed.agreement import STANDARD_ERRORS, ensemble_distance
from speed.measure import Contender, Options, Result, check, in_new_process, race, timed
from speed.setups import climate_state, final_ensemble


def _cases() -> dict[str, tuple[Any, bc.Equations, int]]:
    """The built-in model, the same as text, and the members to run."""
    ring, triad = bc.models.Lorenz96(), bc.models.Triad()
    ring_text = {"u": "advection*(u[1] - u[-2])*u[-1] - damping*u + forcing"}
    triad_text = {
        "u1": "-gamma1*u1 + L12*u2 + L13*u3 + I*u1*u2 + F",
        "u2": "-L12*u1 - gamma2/delta*u2 + L23*u3 - I*u1**2",
        "u3": "-L13*u1 - L23*u2 - gamma3/delta*u3",
    }
    triad_noise = {"u1": "sigma1", "u2": "sigma2/sqrt(delta)", "u3": "sigma3/sqrt(delta)"}
    ring_values = {name: value for name, value in ring.parameters.items() if name != "sites"}
    return {
        "ring": (ring, bc.Equations(ring_text, {"u": "noise_std"}, ring_values, sites=ring.sites, dt=ring.dt), 2500),
        "triad": (triad, bc.Equations(triad_text, triad_noise, triad.parameters, dt=triad.dt), 25_000),
    }


def _interpreted(model: bc.Equations, **settings: Any) -> np.ndarray:
    with mock.patch.dict(os.environ, BAMCAFE_COMPILE="0"):
        return final_ensemble(model, **settings)


def typed(options: Options) -> Result:
    races, checks, compiling = {}, [], {}
    for name, (built_in, text, members) in _cases().items():
        job = {"start": climate_state(built_in), "members": members, "steps": options.size(5000, 100)}
        run = partial(final_ensemble, **job, threads=options.threads)
        # Each warms up on the whole job, since a small one is not compiled.
        contenders = {
            "built-in matched": Contender(partial(run, built_in, increments="matched")),
            "typed matched": Contender(partial(run, text, increments="matched")),
            "built-in": Contender(partial(run, built_in)),
            "typed": Contender(partial(run, text)),
            "typed, interpreted": Contender(partial(_interpreted, text, **run.keywords)),
        }
        races[f"typed-{name}"] = race(contenders, options)
        reference = contenders.pop("built-in").output
        for label, contender in contenders.items():
            what = f"{type(built_in).__name__}, {label}: means and variances, in standard errors"
            checks.append(check(what, ensemble_distance(contender.output, reference), STANDARD_ERRORS))
        fresh = partial(in_new_process, "speed.typed:compile_time", name, BAMCAFE_COMPILE="1")
        compiling[f"typed-{name}"] = min(fresh() for _ in range(options.size(3, 1)))
    return {"races": races, "compile_seconds": compiling, "checks": checks}


def compile_time(name: str) -> float:
    """What a process's first call takes over its second, with the import of llvmlite."""
    built_in, text, _ = _cases()[name]
    run = partial(final_ensemble, start=climate_state(built_in), members=8, steps=1, threads=1)
    first, second = (timed(partial(run, text))[0] for _ in range(2))
    return first - second
