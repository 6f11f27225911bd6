"""The particle filter on London's measles model, against NumPy and pypomp."""

import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bamcafe_ext as bc
from speed.agreement import STANDARD_ERRORS
from speed.measure import Contender, Options, Result, check, race
from speed.peers import measles

_EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "measles.toml"
_CALIBRATED = {"R0": 32.8, "amplitude": 0.256, "reported": 0.458, "size": 69.5, "contact": 0.433, "drift_S": 0.0159}
_INPUTS = {"births": 55_000.0, "pop": 3_300_000.0}
_SEEDS = 6
_MOST_STD = 1.0  # of one log likelihood: twice the usual, so that a filter cannot pass by being erratic


def _problem(rows: int, members: int) -> tuple[bc.Equations, bc.Observations, measles.Problem]:
    """The model, a record that it made, and the same for the peers."""
    form = tomllib.loads(_EXAMPLE.read_text(encoding="utf-8"))["model"]
    del form["calibrate"]
    form["bounds"] = dict.fromkeys(form["drift"], (0, None))
    model = bc.Equations(**form | {"parameters": _CALIBRATED}, inputs=list(_INPUTS))
    inputs = pd.DataFrame(_INPUTS, pd.date_range("1950-01-06", periods=rows, freq="7D"))
    mean, std = np.transpose([form["initial"][name] for name in model.variables])
    prior = np.abs(np.random.default_rng(0).normal(mean, std, (members, len(mean))))
    span = {"start": inputs.index[0], "duration": 7 * (rows - 1), "save_every": 7}
    record = bc.simulate(model, mean, **span, inputs=inputs, seed=2, threads=1)
    cases = record.sel(variable="cases").isel(member=0).to_series().rename("cases")
    return model, bc.Observations(cases, inputs=inputs), measles.Problem(_CALIBRATED, _INPUTS, prior, cases)


def particles(options: Options) -> Result:
    model, obs, problem = _problem(options.size(520, 52), options.size(10_000, 2000))
    settings = {"members": len(problem.prior), "x0": problem.prior, "threads": options.threads}

    def ours(seed: int) -> float:
        result = bc.smooth(model, obs, method="particle", lag=0, trajectories=0, seed=seed, **settings)
        return float(result["log_likelihood"].sum())

    filters = {"BAMCAFE": ours, "pypomp": measles.with_pypomp(problem), "NumPy": partial(measles.with_numpy, problem)}
    found: dict[str, list[float]] = {name: [] for name in filters}

    def with_next_seed(name: str) -> None:
        found[name].append(filters[name](len(found[name])))

    times = race({name: Contender(partial(with_next_seed, name)) for name in filters}, options)
    for name, values in found.items():
        while len(values) < _SEEDS:
            with_next_seed(name)
    variance = np.mean([np.var(values, ddof=1) for values in found.values()])
    std = min(np.sqrt(variance), _MOST_STD)
    reference, checks = found.pop("BAMCAFE"), []
    for name, values in found.items():
        error = std * np.sqrt(1 / len(values) + 1 / len(reference))
        what = f"Particle filter: log likelihood {np.mean(reference):,.1f} against {name}'s {np.mean(values):,.1f}"
        distance = abs(np.mean(values) - np.mean(reference)) / error
        checks.append(check(f"{what}, in standard errors", distance, STANDARD_ERRORS))
    return {"races": {"particles": times}, "checks": checks}
