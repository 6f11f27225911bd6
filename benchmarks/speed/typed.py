"""Models typed as text, against the built-in kernels."""

from functools import partial

import bamcafe_ext as bc
from speed.agreement import STANDARD_ERRORS, ensemble_distance
from speed.measure import Contender, Options, Result, check, race
from speed.setups import climate_state, final_ensemble


def typed(options: Options) -> Result:
    ring, triad = bc.models.Lorenz96(), bc.models.Triad()
    ring_text = {"u": "advection*(u[1] - u[-2])*u[-1] - damping*u + forcing"}
    triad_text = {
        "u1": "-gamma1*u1 + L12*u2 + L13*u3 + I*u1*u2 + F",
        "u2": "-L12*u1 - gamma2/delta*u2 + L23*u3 - I*u1**2",
        "u3": "-L13*u1 - L23*u2 - gamma3/delta*u3",
    }
    triad_noise = {"u1": "sigma1", "u2": "sigma2/sqrt(delta)", "u3": "sigma3/sqrt(delta)"}
    ring_values = {name: value for name, value in ring.parameters.items() if name != "sites"}
    cases = {
        "ring": (ring, bc.Equations(ring_text, {"u": "noise_std"}, ring_values, sites=ring.sites, dt=ring.dt), 2500),
        "triad": (triad, bc.Equations(triad_text, triad_noise, triad.parameters, dt=triad.dt), 25_000),
    }
    races, checks = {}, []
    for name, (built_in, text, members) in cases.items():
        run = partial(final_ensemble, start=climate_state(built_in), members=members, threads=options.threads)
        contenders = {
            label: Contender(partial(run, model, steps=options.size(5000, 100)), partial(run, model, steps=1))
            for label, model in (("typed", text), ("built-in", built_in))
        }
        races[f"typed-{name}"] = race(contenders, options)
        distance = ensemble_distance(contenders["typed"].output, contenders["built-in"].output)
        checks.append(check(f"Typed {name}: means and variances, in standard errors", distance, STANDARD_ERRORS))
    return {"races": races, "checks": checks}
