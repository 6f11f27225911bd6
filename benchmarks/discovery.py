"""What `discover` finds on twins whose missing terms are known, and on models that lack nothing.

python benchmarks/discovery.py triad|lorenz63|ring|right [--seeds 3] [--first-seed 0]
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bamcafe_ext as bc

TRIAD_LEADS = [2, 10, 20, 40, 80]
ODD_SITES = [f"u{site}" for site in range(1, 41, 2)]


def lorenz63(drift_of_y: str = "28*x - y - x*z") -> bc.Equations:
    drift = {"x": "10*(y - x)", "y": drift_of_y, "z": "x*y - 8/3*z"}
    return bc.Equations(drift, dict.fromkeys(drift, 1), initial={"z": (25, 5)}, dt=0.005)


def twin(model: Any, rows: int, step: float, seen: list[str], error: float, seed: int) -> tuple[Any, Any]:
    run = bc.simulate(model, duration=(rows - 1) * step, save_every=step, seed=100 + seed)
    truth = run.isel(member=0).to_pandas()
    return truth, truth[seen] + np.random.default_rng(seed).normal(0, error, (rows, len(seen)))


def discovered(name: str, model: Any, record: pd.DataFrame, error: float, **arguments: Any) -> Any:
    began = time.perf_counter()
    found = bc.discover(model, bc.Observations(record, error), **arguments)
    terms = [f"{term} in {equation}: {value:.3g} ± {std:.2g}" for equation, term, value, std in found.table.values]
    print(f"{name}, {time.perf_counter() - began:.0f} s: {'; '.join(terms) or 'nothing'}", flush=True)
    return found


def triad(seed: int) -> None:
    truth, record = twin(bc.models.Triad(), 24_080, 0.05, ["u1"], 0.2, seed)
    wanted = {"terms": {"u2": ["quadratic"]}, "parameters": ["damping2", "mean2", "sigma2"], "seed": seed}
    found = discovered("Triad", bc.models.TriadOU(), record.iloc[:16_000], 0.2, **wanted)
    training, whole, crps = bc.Observations(record.iloc[:16_000], 0.2), bc.Observations(record, 0.2), []
    for name, model, source in (("found", found.model, "blend"), ("perfect", bc.models.Triad(), "physics")):
        forecaster = bc.Forecaster(model, TRIAD_LEADS, source=source, seed=seed).fit(training)
        forecast = forecaster.hindcast(whole, record.index[15_999:24_000:10])
        crps.append(bc.verify(forecast, truth)["crps"])
        anomalies = (draws := forecast.components.sel(lead=80, variable="u2")) - draws.mean("member")
        skewness: xr.DataArray = (anomalies**3).mean("member") / draws.std("member") ** 3
        print(f"Skewness of u2 at lead 80, {name}: {skewness.mean():.2f}")
    print("CRPS over the perfect model's:", (crps[0] / crps[1]).to_pandas().round(3), sep="\n", flush=True)


def lorenz(seed: int) -> None:
    _, record = twin(lorenz63(), 2000, 0.05, ["x", "z"], 1, seed)
    discovered("Lorenz 63 without −x·z", lorenz63("28*x - y"), record, 1, seed=seed)


def ring(seed: int) -> None:
    model = bc.models.Lorenz96(forcing=8, dt=0.005)
    _, record = twin(model, 1000, 0.05, ODD_SITES, 1, seed)
    discovered("Lorenz 96 without −u", model.replace(damping=0), record, 1, seed=seed)


def right(seed: int) -> None:
    oscillator, initial = bc.models.RechargeOscillator(), {"prey": (1, 0.1), "hunters": (0.75, 0.1)}
    drift = {"prey": "prey*(1 - prey/4 - hunters)", "hunters": "hunters*(prey - 1)"}
    cases = {
        "Red noise": (bc.Equations({"x": "-x"}, {"x": 1}, dt=0.1), 2000, 0.5, ["x"], 0.3),
        "Double well": (bc.Equations({"x": "x - x**3"}, {"x": 0.7}, dt=0.05), 3000, 0.25, ["x"], 0.2),
        "Oscillator, T": (oscillator, 600, 1, ["T"], 0.1),
        "Oscillator, both": (oscillator, 1500, 1, ["T", "h"], 0.2),
        "Lorenz 63, x and z": (lorenz63(), 2000, 0.05, ["x", "z"], 1),
        "Lorenz 63, x": (lorenz63(), 1000, 0.1, ["x"], 1),
        "Triad": (bc.models.Triad(dt=0.005), 8000, 0.05, ["u1"], 0.2),
        "Linear triad": (bc.models.TriadOU(dt=0.005), 4000, 0.05, ["u1", "u2"], 0.2),
        "Predators": (bc.Equations(drift, {x: f"0.1*{x}" for x in drift}, initial=initial), 1000, 0.25, ["prey"], 0.05),
        "Ring": (bc.models.Lorenz96(sites=12, forcing=8, dt=0.005), 1000, 0.05, ODD_SITES[:6], 1),
    }
    added = 0
    for name, (model, *setup) in cases.items():
        added += not discovered(name, model, twin(model, *setup, seed)[1], setup[-1], seed=seed).table.empty
    print(f"Terms were added to {added} of {len(cases)} right models.")


if __name__ == "__main__":
    jobs = {"triad": triad, "lorenz63": lorenz, "ring": ring, "right": right}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "The innovations")
    for number in range(given.first_seed, given.first_seed + given.seeds):
        jobs[given.job](number)
