"""Forecasts of a periodic 12 × 16 field, from a model that lacks its advection.

    python benchmarks/fields.py [--seeds 3] [--first-seed 0] [--sources blend network autoregression]

Each figure is a CRPS against the truth, over that of the perfect model's own ensemble from the same starts.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bamcafe_ext as bc

DRIFT = "0.5*(u[1, 0] + u[-1, 0] + u[0, 1] + u[0, -1] - 4*u) - speed*(u[0, 1] - u[0, -1]) - 0.1*u"
PERFECT = bc.Equations({"u": DRIFT}, {"u": 1}, {"speed": 0.8}, sites=(12, 16), dt=0.05, spin_up=30)
WRONG = PERFECT.replace(speed=0)
ROWS, SCORED_ROWS, STEP, ERROR, LEADS = 1300, 200, 0.5, 0.3, [1, 2, 4]


def ratios(seed: int, sources: list[str], **settings: Any) -> pd.DataFrame:
    """(system, lead), and the CPU seconds of each fit."""
    truth = bc.simulate(PERFECT, duration=(ROWS - 1) * STEP, save_every=STEP, seed=1000 + seed)
    truth = truth.isel(member=0).to_pandas()
    record = truth + np.random.default_rng(seed).normal(0, ERROR, truth.shape)
    training, starts = record.iloc[:-SCORED_ROWS], record.index[-SCORED_ROWS : -LEADS[-1] : 2]
    systems = {"perfect model": (PERFECT, "physics"), "wrong model": (WRONG, "physics")}
    scores, seconds = {}, {}
    for name, (model, source) in (systems | {source: (WRONG, source) for source in sources}).items():
        began = time.process_time()
        # A model's own ensemble learns nothing, so its filter needs only to settle.
        rows, own = (training.iloc[-20:], settings | {"lag": 0}) if source == "physics" else (training, settings)
        forecaster = bc.Forecaster(model, LEADS, source=source, seed=seed, **own).fit(bc.Observations(rows, ERROR))
        seconds[name] = time.process_time() - began
        forecast = forecaster.hindcast(bc.Observations(record.iloc[-SCORED_ROWS:], ERROR), starts)
        scores[name] = bc.verify(forecast, truth)["crps"].mean("variable").to_pandas()
    table = pd.DataFrame(scores).T
    return (table / table.loc["perfect model"]).assign(fit=pd.Series(seconds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--sources", nargs="*", default=["blend"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # that the wrong model does not fit
    runs = pd.concat([ratios(given.first_seed + seed, given.sources) for seed in range(given.seeds)])
    print(f"| System | {' | '.join(f'Lead {lead}' for lead in LEADS)} | Worst seed at lead 2 | Fit (CPU s) |")
    print("|---" * (len(LEADS) + 3) + "|")
    for name, own in runs.groupby(level=0, sort=False):
        cells = " | ".join(f"{value:.3f}" for value in own[LEADS].mean())
        print(f"| {name} | {cells} | {own[2].max():.3f} | {own['fit'].mean():.0f} |")
