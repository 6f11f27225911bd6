"""The blend beside each of its sources, on twins with right and wrong models and short and long records.

    python benchmarks/blend.py [NAME...] [--seeds 3] [--first-seed 0]

Each figure is a source's CRPS against the truth over the blend's, as a mean over leads, variables and seeds.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bamcafe_ext as bc

SOURCES = ("blend", "network", "physics", "autoregression")
STARTS = 300


class Twin(NamedTuple):
    truth: Any
    model: Any
    rows: int
    step: float
    observed: list[str]
    error: float
    leads: list[int]
    every: int = 5  # rows between starts
    variables: list[str] | None = None


LORENZ = bc.Equations(
    {"x": "10*(y - x)", "y": "x*(rho - z) - y", "z": "x*y - 8/3*z"},
    {"x": 1, "y": 1, "z": 1},
    {"rho": 28},
    initial={"z": (25, 5)},
    scheme="rk4",
)
SWITCHED = bc.Equations({"x": "8*(t > 405) - x"}, {"x": 0.5}, dt=0.1, spin_up=10)
OSCILLATOR = bc.models.RechargeOscillator()
SITES = [f"u{site}" for site in range(1, 13)]
TWINS = {
    "Lorenz 63, right": Twin(LORENZ, LORENZ, 200, 0.1, ["x", "y", "z"], 1, [1, 2, 5, 10]),
    "Lorenz 63, wrong": Twin(LORENZ, LORENZ.replace(rho=24), 3000, 0.1, ["x", "z"], 1, [1, 2, 5, 10]),
    "forcing to come": Twin(SWITCHED, SWITCHED, 400, 1, ["x"], 0.2, [1, 3, 10], every=1),
    "oscillator, right": Twin(OSCILLATOR, OSCILLATOR, 300, 1, ["T"], 0.1, [1, 3, 6, 12]),
    "oscillator, wrong": Twin(
        OSCILLATOR, OSCILLATOR.replace(frequency=0.3), 1000, 1, ["T"], 0.1, [1, 3, 6, 12], 5, ["T"]
    ),
    "triad, exploding": Twin(bc.models.Triad(), bc.models.TriadOU(), 20_000, 0.05, ["u1"], 0.2, [2, 10, 20, 40], 20),
    "ring, wrong": Twin(
        bc.models.Lorenz96TwoLayer(sites=12, dt=0.005),
        bc.models.Lorenz96(sites=12, dt=0.005),
        *(2000, 0.05, SITES[::2], 1, [1, 5, 20], 10, SITES),
    ),
}


def scores(twin: Twin, seed: int) -> dict[str, np.ndarray]:
    """Each source's CRPS (lead, variable), or infinity if it diverges."""
    rows = twin.rows + STARTS * twin.every + max(twin.leads)
    run = bc.simulate(twin.truth, duration=(rows - 1) * twin.step, save_every=twin.step, seed=1000 + seed)
    truth = run.isel(member=0).to_pandas()
    record = truth[twin.observed] + np.random.default_rng(seed).normal(0, twin.error, (rows, len(twin.observed)))
    training, whole = (bc.Observations(part, twin.error) for part in (record.iloc[: twin.rows], record))
    results = {}
    for source in SOURCES:
        forecaster = bc.Forecaster(twin.model, twin.leads, variables=twin.variables, source=source, seed=seed)
        try:
            forecast = forecaster.fit(training).hindcast(whole, record.index[twin.rows - 1 :: twin.every][:STARTS])
            results[source] = bc.verify(forecast, truth)["crps"].values
        except bc.DivergenceError:
            results[source] = np.array(np.inf)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="the start of a twin's name")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    given, behind = parser.parse_args(), []
    warnings.simplefilter("ignore", UserWarning)  # that the wrong models do not fit
    print(f"| Twin | Rows | {' | '.join(SOURCES[1:])} | Blend over the best | In the worst seed |\n" + "|---" * 7 + "|")
    for name in (name for name in TWINS if name.startswith(tuple(given.names or [""]))):
        runs = [scores(TWINS[name], given.first_seed + seed) for seed in range(given.seeds)]
        ratios = pd.DataFrame([{key: np.mean(run[key] / run["blend"]) for key in SOURCES[1:]} for run in runs])
        behind.append(1 / ratios.mean().min())
        cells = " | ".join(f"{value:.3f}" if value < 10 else "over 10" for value in ratios.mean())
        print(
            f"| {name} | {TWINS[name].rows:,} | {cells} | {behind[-1]:.3f} | {1 / ratios.min(axis=1).min():.3f} |",
            flush=True,
        )
    print(f"On average, the blend's CRPS is {np.mean(behind):.3f} of its best source's.")
