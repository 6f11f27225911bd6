"""How often healthy runs give a warning: right models of ten kinds, with varied ensembles, errors and seeds.

python benchmarks/alarms.py [--runs 100] [--first-seed 0]
"""

import argparse
import warnings

import numpy as np

import bamcafe_ext as bc

LORENZ = {"x": "10*(y - x)", "y": "28*x - y - x*z", "z": "x*y - 8/3*z"}
PREDATORS = {"prey": "prey*(1 - prey/4 - hunters)", "hunters": "hunters*(prey - 1)"}
# The model, the time between rows, every how many variables one is seen, and a typical error.
CASES = [
    (bc.Equations({"x": "-x"}, {"x": 1}, dt=0.1), 0.5, 1, 0.3),
    (bc.Equations({"x": "x - x**3"}, {"x": 0.6}, dt=0.05), 0.5, 1, 0.3),
    (bc.models.RechargeOscillator(), 1, 2, 0.1),
    (bc.models.Triad(dt=0.005), 0.05, 3, 0.2),
    (bc.Equations(LORENZ, scheme="rk4"), 0.15, 1, 1.4),
    (bc.Equations(LORENZ, dict.fromkeys(LORENZ, 1)), 0.05, 2, 1),
    (bc.models.Lorenz96(sites=20, dt=0.005), 0.05, 2, 1),
    (bc.Equations({"u": "(u[1] - u[-2])*u[-1] - u + 8"}, sites=20, dt=0.05, scheme="rk4"), 0.1, 1, 1),
    (
        bc.Equations(PREDATORS, {x: f"0.1*{x}" for x in PREDATORS}, initial=dict.fromkeys(PREDATORS, (1, 0.1))),
        0.5,
        2,
        0.1,
    ),
    (bc.Equations({"x": "-0.2*x"}, {"x": 0.4}, observe={"n": "poisson(3*exp(x))"}, dt=0.25), 1, 0, 0),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    given, alarms = parser.parse_args(), 0
    for seed in range(given.first_seed, given.first_seed + given.runs):
        (model, interval, apart, error), rng = CASES[seed % len(CASES)], np.random.default_rng(seed)
        with warnings.catch_warnings(record=True, action="always") as heard:
            run = bc.simulate(model, duration=rng.integers(100, 1000) * interval, save_every=interval, seed=seed)
            table, error = run.isel(member=0).to_pandas(), error * rng.uniform(0.5, 1.5)
            seen = table.iloc[:, ::apart] if apart else table[["n"]]
            obs = bc.Observations(seen + rng.normal(0, error, seen.shape), error or None)
            bc.smooth(model, obs, members=int(rng.choice([30, 100, 300])), seed=seed)
        alarms += bool(heard)
        for warning in heard:
            print(f"Seed {seed}: {warning.message}")
    print(f"{alarms} of {given.runs} healthy runs gave a warning.")
