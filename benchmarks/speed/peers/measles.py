"""A bootstrap particle filter for examples/measles.toml, in NumPy and in pypomp. Each gives the log likelihood.

`prior` is (particle, variable), for the first week's report. `season` is by day, from that report on.
"""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pandas as pd
import pypomp
import scipy.special

_WEEK = 7
_SOURCES = 4  # of noise
_NAMES = ("S", "E", "I", "C")


class Problem(NamedTuple):
    parameters: Mapping[str, float]
    inputs: Mapping[str, float]
    prior: np.ndarray
    cases: pd.Series  # by date

    def season(self) -> np.ndarray:
        day = pd.date_range(self.cases.index[0], self.cases.index[-1]).day_of_year.to_numpy()
        terms = ((7, 100), (115, 199), (252, 300), (308, 356))
        term = np.any([(first <= day) & (day <= last) for first, last in terms], axis=0)
        return np.where(term, 1 + 0.3177 * self.parameters["amplitude"], 1 - self.parameters["amplitude"])


def _day(xp: ModuleType, p: Mapping[str, Any], season: Any, state: Any, z: Any) -> list[Any]:
    """One Euler step. Each flow is computed once, with its noise, for the two classes that it joins."""
    susceptible, exposed, infectious, ended = state
    rate = p["R0"] / 5 * season * 300**0.024 / p["pop"]
    infection = rate * susceptible * xp.exp(0.976 * xp.log(infectious + 4))  # faster than a power
    sickening, recovering = exposed * (1 / 8), infectious * (1 / 5)
    infection += xp.sqrt(infection + xp.square(p["contact"] * infection)) * z[0]
    sickening += xp.sqrt(sickening) * z[1]
    recovering += xp.sqrt(recovering) * z[2]
    susceptible += p["births"] / 365.25 - infection + p["drift_S"] * susceptible * z[3]
    exposed += infection - sickening
    infectious += sickening - recovering
    ended += recovering
    return [xp.maximum(values, 0.0) for values in (susceptible, exposed, infectious, ended)]


def _log_density(xp: ModuleType, gammaln: Callable[..., Any], p: Mapping[str, Any], cases: Any, ended: Any) -> Any:
    """The negative binomial's. Its gamma functions are the same for all particles."""
    mean, size = p["reported"] * ended + 0.1, p["size"]
    shared = gammaln(cases + size) - gammaln(size) - gammaln(cases + 1) + size * xp.log(size)
    return shared + cases * xp.log(mean) - (cases + size) * xp.log(mean + size)


def with_numpy(problem: Problem, seed: int) -> float:
    p, rng = {**problem.parameters, **problem.inputs}, np.random.Generator(np.random.SFC64(seed))
    state, members, season = list(problem.prior.T), len(problem.prior), problem.season()
    draws, slots, total = np.empty((_SOURCES, members)), np.arange(members), 0.0
    for week, cases in enumerate(problem.cases.to_numpy()):
        for day in range(max(week - 1, 0) * _WEEK, week * _WEEK):
            state = _day(np, p, season[day], state, rng.standard_normal(out=draws))
        log_weights = _log_density(np, scipy.special.gammaln, p, cases, state[3])
        cumulative = np.exp(log_weights - (largest := log_weights.max())).cumsum()
        total += largest + np.log(cumulative[-1] / members)
        # Systematic resampling, by counting each particle's copies, which needs no search.
        reached = (cumulative / cumulative[-1] * members + rng.random()).astype(int)
        parents = slots.repeat(np.diff(reached, prepend=0))
        state = [*(values[parents] for values in state[:3]), np.zeros(members)]
    return total


def with_pypomp(problem: Problem) -> Callable[[int], float]:
    """A filter by seed, which compiles on its first call. It computes in JAX's default, float32.

    pypomp steps before every report, so it starts a week early, and the state holds still until the first.
    """
    members, season = len(problem.prior), problem.season()
    prior = jnp.asarray(problem.prior.T)

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict[str, Any]:
        return dict.fromkeys(_NAMES, 0.0)

    @pypomp.vectorized  # its fast path on a CPU
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:
        z = jax.random.normal(key, (_SOURCES, len(X_["S"])))
        new = _day(jnp, theta_, covars["season"], [X_[name] for name in _NAMES], z)
        return {name: jnp.where(t < 0, prior[i, : len(new[i])], new[i]) for i, name in enumerate(_NAMES)}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return _log_density(jnp, jax.scipy.special.gammaln, theta_, Y_["cases"], X_["C"])

    model = pypomp.Pomp(
        ys=pd.DataFrame({"cases": problem.cases.to_numpy()}, _WEEK * np.arange(len(problem.cases), dtype=float)),
        theta=pypomp.PompParameters({**problem.parameters, **problem.inputs}),
        statenames=list(_NAMES),
        t0=-float(_WEEK),
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=_WEEK,
        accumvars=["C"],
        covars=pd.DataFrame({"season": np.append(np.ones(_WEEK), season)}, np.arange(-_WEEK, len(season), dtype=float)),
    )

    def run(seed: int) -> float:
        model.pfilter(J=members, key=jax.random.key(seed))
        return float(model.theta.logLik[0])

    return run
